//! The kernels from candle's and candle-nn's operations: short and slow, and the oracle for the tuned engine.
//!
//! Everything is computed in float32, with codes rounded to the format. The exception is a product of flex
//! mantissas, which is summed in float64 so that it is exact.

mod activation;
mod attention;
mod conv;
mod elementwise;
mod epilogue;
mod layer_norm;
mod loss;
mod matmul;
mod patches;
mod pool;
mod round;
mod tensors;

use anyhow::Result;
use candle_core::{DType, Tensor};

use self::epilogue::{finish, reduce};
use self::tensors::CHANNEL_AXIS;
use super::matmul::HostMatMul;
use super::plain::{batch_norm, embedding, moves, statistics};
use super::{Call, Elementwise, Engine, Epilogue, Measure, Op, Output, QTensor, Reading};
use crate::format::Format;
use crate::support::parallel;

pub struct Candle;

impl Engine for Candle {
    fn describe(&self) -> String {
        "candle (cpu)".into()
    }

    fn launch(&self, calls: &[Call]) -> Result<Vec<Output>> {
        parallel::collect(calls.len(), &|index| run(calls[index].0, &calls[index].1)).into_iter().collect()
    }
}

fn run(op: Op, epilogue: &Epilogue) -> Result<Output> {
    op.shape()?;
    let result = match op {
        Op::Conv { x, filter, window } => conv::forward(x, filter, window)?,
        Op::ConvInputGradient { delta, filter, window, size } => {
            conv::input_gradient(delta, filter, window, size)?
        }
        Op::ConvFilterGradient { x, delta, window } => conv::filter_gradient(x, delta, window)?,
        Op::Pool { x, pooling, window } => pool::forward(x, pooling, window)?,
        Op::PoolGradient { x, delta, pooling, window } => pool::gradient(x, delta, pooling, window)?,
        Op::Copy(x) => x.values()?,
        Op::Elementwise(map) => elementwise::map(map)?,
        Op::Concat(parts) => {
            Tensor::cat(&parts.iter().map(|part| part.values()).collect::<Result<Vec<_>>>()?, CHANNEL_AXIS)?
        }
        Op::Slice { x, first, count } => x.values()?.narrow(CHANNEL_AXIS, first, count)?,
        Op::Attention(kernel) => attention::run(kernel)?,
        Op::LayerNorm(norm) => layer_norm::forward(norm)?,
        Op::LayerNormGradient { norm, delta } => layer_norm::input_gradient(norm, delta)?,
        Op::BatchNorm(norm) => {
            elementwise::map(Elementwise::Normalize { x: norm.x, affine: &batch_norm::forward(norm) })?
        }
        Op::BatchNormGradient { norm, delta, sums } => {
            let (gain, affine) = &batch_norm::backward(norm, sums)?;
            elementwise::map(Elementwise::NormalizeBackward { delta, gain, x: norm.x, affine })?
        }
        Op::PerChannel(vectors) => batch_norm::add_vectors(vectors)?.values()?,
        Op::Embedding { ids, tokens, positions } => embedding::look_up(ids, tokens, positions)?.values()?,
        Op::EmbeddingGradient { ids, delta, entries } => {
            embedding::table_gradient(ids, delta, entries)?.values()?
        }
        Op::LogSoftmax(logits) => loss::log_softmax(logits)?,
        Op::CrossEntropyGradient { log_probabilities, labels, scale } => {
            loss::gradient(log_probabilities, labels, scale)?
        }
        Op::Hadamard { x, axis } => matmul::hadamard(x, axis)?,

        Op::CrossEntropy { log_probabilities, labels } => {
            return Ok(loss::losses(log_probabilities, labels)?.into());
        }
        Op::LayerNormParameterGradients { norm, delta } => {
            return Ok(layer_norm::parameter_gradients(norm, delta)?.into());
        }
        Op::Permute { x, axes } => return Ok(moves::permute(x, axes).into()),
        Op::Repeat { x, size } => return Ok(moves::repeat(x, size)?.into()),
        Op::Cast(cast) => return Ok(matmul::cast(cast)?.into()),
        Op::MatMul(matmul) => return Ok(HostMatMul::new(matmul)?.run_plainly()?.into()),
        Op::ChannelSums { x, reduction } => return Ok(reduce(x, reduction)?.into()),
        Op::GivenSums(sums) => return Ok(sums.clone().into()),
        Op::Measure(wanted) => return Ok(measure(wanted)?.into()),
    };
    Ok(finish(result.contiguous()?, epilogue)?.into())
}

fn measure(wanted: Measure) -> Result<Reading> {
    Ok(match wanted {
        Measure::FilterGradientSums { x, delta, window } => {
            let sums = conv::filter_gradient(x, delta, window)?.flatten_all()?.to_dtype(DType::F64)?;
            let scale = x.scale() * delta.scale();
            Reading::Integers(sums.to_vec1()?.into_iter().map(|sum: f64| (sum / scale) as i64).collect())
        }
        Measure::SumOfSquares(x) => Reading::Floats(vec![sum_of_squares(x)]),
        Measure::Noise { unrounded, stored } => {
            Reading::Floats(statistics::noise(unrounded, stored, &|unrounded, stored| {
                let errors = QTensor::exact((stored.values()? - unrounded.values()?)?)?;
                Ok([unrounded, &errors].map(sum_of_squares))
            })?)
        }
        Measure::CountEqual(a, b) => {
            Reading::Integers(vec![round::count(&a.values()?.eq(&b.values()?)?)? as i64])
        }
        Measure::Histogram { x, len } => Reading::Integers(statistics::histogram(x, len)),
        Measure::Samples { tensors, count } => Reading::Samples(statistics::samples(tensors, count)),
    })
}

/// candle has no 128-bit integers, which the exact sum needs.
fn sum_of_squares(x: &QTensor) -> f64 {
    let codes = x.codes_to_vec();
    let sum = match x.format {
        Format::Flex(_) => codes.iter().map(|&code| (code as i128).pow(2)).sum::<i128>() as f64,
        _ => codes.iter().map(|&code| f64::from(code) * f64::from(code)).sum(),
    };
    sum * x.scale() * x.scale()
}
