//! The tuned engine: threads, vector instructions chosen at run time, 16-bit storage, and integer
//! multiplies when both operands are int16 mantissas.
//!
//! Every kernel has the same skeleton, and is generic over the instruction set (`simd`):
//!
//! 1. It reads its operands' codes as vectors (`source.rs`).
//! 2. It divides its output among tasks (`partition.rs`).
//! 3. Each task computes float32 results and sends them to its sink (`sink.rs`).
//! 4. The sink applies the epilogue (`stages.rs`), which rounds (`round.rs`), takes the channel sums
//!    (`channel_sums.rs`, `float_sums.rs`) and writes the codes (`output.rs`).

mod accumulators;
mod activation;
mod attention;
mod batch_norm;
mod block;
mod blocks;
mod channel_ranges;
mod channel_sums;
mod concat;
mod conv;
mod elementwise;
mod epilogue;
mod float_sums;
mod grouped;
mod halves;
mod layer_norm;
mod loss;
mod memory;
mod output;
mod partition;
mod pool;
mod prefetch;
mod round;
mod rows;
mod simd;
mod sink;
mod source;
mod squares;
mod stages;

use anyhow::{Context, Result};

pub use self::simd::Isa;
use self::simd::{Portable, Simd};
use super::plain::{self, embedding, moves, statistics};
use super::{
    Call, ChannelSums, Elementwise, Engine, Epilogue, KernelOutput, Measure, Op, Output, QTensor, Reading,
    Reduction,
};
use crate::quant::StoreRequest;
use crate::support::{name_of, parallel};

/// The tuned engine for the instruction set `S`.
struct Cpu<S>(S);

/// The tuned engine, if this processor has the instructions.
pub fn engine(isa: Isa) -> Option<Box<dyn Engine>> {
    match isa {
        Isa::Auto => Isa::ALL.into_iter().find_map(engine),
        #[cfg(target_arch = "x86_64")]
        Isa::Avx512 => Some(Box::new(Cpu(simd::Avx512::detect()?))),
        #[cfg(target_arch = "x86_64")]
        Isa::Avx2 => Some(Box::new(Cpu(simd::Avx2::detect()?))),
        #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
        Isa::Neon => Some(Box::new(Cpu(simd::Neon::detect()?))),
        Isa::Portable => Some(Box::new(Cpu(Portable))),
        _ => None,
    }
}

impl<S: Simd> Engine for Cpu<S> {
    fn describe(&self) -> String {
        format!("cpu ({})", name_of(&S::ISA))
    }

    fn peak(&self, integer: bool) -> Option<f64> {
        Some(rayon::broadcast(|_| conv::peak(self.0, integer)).into_iter().sum())
    }

    /// The kernel runs at once. Calls that come together are mostly too small to share, so threads take whole ones.
    fn launch(&self, calls: &[Call]) -> Result<Vec<Output>> {
        let run_call = |index: usize| run(self.0, calls[index].0, &calls[index].1);
        if calls.len() > 1 && is_worth_sharing(calls) {
            parallel::collect(calls.len(), &run_call).into_iter().collect()
        } else {
            (0..calls.len()).map(run_call).collect()
        }
    }
}

/// Moving tiny tensors and their reports between two threads' caches takes longer than their kernels do.
fn is_worth_sharing(calls: &[Call]) -> bool {
    const FEWEST_BYTES: usize = 1 << 12;
    calls.iter().any(|(op, epilogue)| op.bytes(epilogue).is_ok_and(|bytes| bytes >= FEWEST_BYTES))
}

fn run<S: Simd>(simd: S, op: Op, epilogue: &Epilogue) -> Result<Output> {
    let map = |map: Elementwise| elementwise::map(simd, map, epilogue);
    let store = |x: &QTensor| copy(simd, x, epilogue);
    Ok(match op {
        Op::Conv { x, filter, window } => match window.groups {
            1 => conv::forward(simd, x, filter, window, epilogue)?.into(),
            _ => grouped::forward(simd, x, filter, window, epilogue)?.into(),
        },
        Op::ConvInputGradient { delta, filter, window, size } => match window.groups {
            1 => conv::input_gradient(simd, delta, filter, window, size, epilogue)?.into(),
            _ => grouped::input_gradient(simd, delta, filter, window, size, epilogue)?.into(),
        },
        Op::ConvFilterGradient { x, delta, window } => match window.groups {
            1 => conv::filter_gradient(simd, x, delta, window, epilogue)?.into(),
            _ => grouped::filter_gradient(simd, x, delta, window, epilogue)?.into(),
        },
        Op::Pool { x, pooling, window } => pool::forward(simd, x, pooling, window, epilogue)?.into(),
        Op::PoolGradient { x, delta, pooling, window } => {
            pool::gradient(simd, x, delta, pooling, window, epilogue)?.into()
        }
        Op::Copy(x) => store(x)?.into(),
        Op::Elementwise(function) => map(function)?.into(),
        Op::Concat(parts) => concat::concat(simd, parts, epilogue)?.into(),
        Op::Slice { x, first, count } => concat::slice(simd, x, first..first + count, epilogue)?.into(),
        Op::Attention(kernel) => attention::run(simd, kernel, epilogue)?.into(),
        Op::LayerNorm(norm) => layer_norm::forward(simd, norm, epilogue)?.into(),
        Op::LayerNormGradient { norm, delta } => {
            layer_norm::input_gradient(simd, norm, delta, epilogue)?.into()
        }
        Op::BatchNorm(norm) => batch_norm::forward(simd, norm, epilogue)?.into(),
        Op::BatchNormGradient { norm, delta, sums } => {
            let (gain, affine) = &plain::batch_norm::backward(norm, sums)?;
            map(Elementwise::NormalizeBackward { delta, gain, x: norm.x, affine })?.into()
        }
        Op::PerChannel(vectors) => store(&plain::batch_norm::add_vectors(vectors)?)?.into(),
        Op::Embedding { ids, tokens, positions } => {
            store(&embedding::look_up(ids, tokens, positions)?)?.into()
        }
        Op::EmbeddingGradient { ids, delta, entries } => {
            store(&embedding::table_gradient(ids, delta, entries)?)?.into()
        }
        Op::LogSoftmax(logits) => loss::log_softmax(simd, logits, epilogue)?.into(),
        Op::CrossEntropyGradient { log_probabilities, labels, scale } => {
            loss::gradient(simd, log_probabilities, labels, scale, epilogue)?.into()
        }
        Op::Hadamard { x, axis } => blocks::hadamard(simd, x, axis, epilogue)?.into(),

        Op::CrossEntropy { log_probabilities, labels } => loss::losses(log_probabilities, labels)?.into(),
        Op::LayerNormParameterGradients { norm, delta } => {
            layer_norm::parameter_gradients(simd, norm, delta)?.into()
        }
        Op::Permute { x, axes } => moves::permute(x, axes).into(),
        Op::Repeat { x, size } => moves::repeat(x, size)?.into(),
        Op::Cast(cast) => blocks::cast(simd, cast)?.into(),
        Op::MatMul(matmul) => accumulators::matmul(simd, matmul)?.into(),
        Op::ChannelSums { x, reduction } => reduce(simd, x, reduction)?.into(),
        Op::GivenSums(sums) => sums.clone().into(),
        Op::Measure(wanted) => measure(simd, wanted)?.into(),
    })
}

fn copy<S: Simd>(simd: S, x: &QTensor, epilogue: &Epilogue) -> Result<KernelOutput> {
    elementwise::map(simd, Elementwise::Sum(&[(1.0, x)]), epilogue)
}

fn reduce<S: Simd>(simd: S, x: &QTensor, reduction: Reduction) -> Result<ChannelSums> {
    if !reduction.is_exact(x.format) {
        return Ok(ChannelSums::Float(float_sums::complete(simd, x, reduction, Default::default())));
    }
    // Storing `x` as it is already stored gives its mantissas back.
    let store = StoreRequest { measure_only: true, ..StoreRequest::nearest(x.format, x.shift) };
    copy(simd, x, &Epilogue { reduction: Some(reduction), ..Epilogue::only(store) })?
        .sums
        .context("a kernel took no sums")
}

fn measure<S: Simd>(simd: S, wanted: Measure) -> Result<Reading> {
    Ok(match wanted {
        Measure::FilterGradientSums { x, delta, window } => Reading::Integers(match window.groups {
            1 => conv::filter_gradient_sums(simd, x, delta, window)?,
            _ => grouped::filter_gradient_sums(simd, x, delta, window)?,
        }),
        Measure::SumOfSquares(x) => Reading::Floats(vec![squares::sum_of_squares(simd, x)]),
        Measure::Noise { unrounded, stored } => {
            Reading::Floats(statistics::noise(unrounded, stored, &|unrounded, stored| {
                let difference = Elementwise::Sum(&[(1.0, stored), (-1.0, unrounded)]);
                let errors = elementwise::map(simd, difference, &Epilogue::default())?.tensor()?;
                Ok([unrounded, &errors].map(|x| squares::sum_of_squares(simd, x)))
            })?)
        }
        Measure::CountEqual(a, b) => Reading::Integers(vec![elementwise::count_equal(simd, a, b) as i64]),
        Measure::Histogram { x, len } => Reading::Integers(statistics::histogram(x, len)),
        Measure::Samples { tensors, count } => Reading::Samples(statistics::samples(tensors, count)),
    })
}
