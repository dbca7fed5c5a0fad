//! From ops to jobs. An op's *plan* checks its shapes, finds memory for its results, and fills in its kernels' records.

mod accumulators;
mod casts;
mod channels;
mod conv;
mod maps;
mod measures;
mod on_load;
mod planner;
mod products;
mod store;
mod tiles;
mod transformer;
mod views;

use anyhow::Result;

use self::conv::Convolution;
pub use self::planner::Planner;
pub use self::planner::{checked_len, floats_in};
use crate::engine::plain::moves;
use crate::engine::{Epilogue, Measure, Op, Output, Sums};

/// Whether the op's records say what each of their fields follows, so that a recording can replay them.
fn notes_its_variables(op: Op) -> bool {
    match op {
        Op::Measure(wanted) => matches!(wanted, Measure::Samples { .. }),
        _ => !matches!(op, Op::Cast(_) | Op::MatMul(_) | Op::Hadamard { .. } | Op::GivenSums(_)),
    }
}

impl Planner {
    pub fn plan(&mut self, op: Op, epilogue: &Epilogue) -> Result<Output> {
        let shape = op.shape()?.unwrap_or_default();
        let is_statistic = matches!(op, Op::Measure(Measure::Noise { .. } | Measure::Histogram { .. }));
        let may_wait = is_statistic || epilogue.store.is_sample;
        if may_wait || !notes_its_variables(op) {
            self.queue.recorder = None;
        }
        self.queue.planned.ops += 1;
        self.with_op(op.name(), may_wait, |planner| planner.add_jobs(op, shape, epilogue))
    }

    fn add_jobs(&mut self, op: Op, shape: [usize; 4], epilogue: &Epilogue) -> Result<Output> {
        let only_sums = |sums: Sums| Output { sums: Some(sums), ..Output::default() };
        match op {
            Op::Conv { x, filter, window } => self.conv(
                Convolution::new(x.shape(), shape[3], window)?.check(Some(filter), None)?,
                x,
                filter,
                epilogue,
            ),
            Op::ConvInputGradient { delta, filter, window, .. } => {
                let conv =
                    Convolution::new(shape, delta.shape()[3], window)?.check(Some(filter), Some(delta))?;
                self.input_gradient(conv, delta, filter, epilogue)
            }
            Op::ConvFilterGradient { x, delta, window } => self.filter_gradient(
                Convolution::new(x.shape(), shape[3], window)?.check(None, Some(delta))?,
                x,
                delta,
                epilogue,
            ),
            Op::Pool { x, pooling, window } => self.pool(x, None, pooling, window, epilogue),
            Op::PoolGradient { x, delta, pooling, window } => {
                self.pool(x, Some(delta), pooling, window, epilogue)
            }
            Op::Copy(x) => self.copy(x, epilogue),
            Op::Elementwise(map) => self.elementwise(map, epilogue),
            Op::Concat(parts) => self.concat(parts, shape, epilogue),
            Op::Slice { x, first, .. } => self.slice(x, first, shape, epilogue),
            Op::Attention(kernel) => self.attention(kernel, epilogue),
            Op::LayerNorm(norm) => self.layer_norm(norm, None, epilogue),
            Op::LayerNormGradient { norm, delta } => self.layer_norm(norm, Some(delta), epilogue),
            Op::BatchNorm(norm) if on_load::may_defer(norm.x, epilogue) => self.defer(norm, epilogue),
            Op::BatchNorm(norm) => self.batch_norm(norm, None, epilogue),
            Op::BatchNormGradient { norm, delta, sums } => {
                self.batch_norm(norm, Some((delta, sums)), epilogue)
            }
            Op::PerChannel(vectors) => self.add_vectors(vectors, epilogue),
            Op::Embedding { ids, tokens, positions } => self.embedding(ids, [tokens, positions], epilogue),
            Op::EmbeddingGradient { ids, delta, entries } => {
                self.embedding_gradient(ids, delta, entries, epilogue)
            }
            Op::LogSoftmax(logits) => self.log_softmax(logits, epilogue),
            Op::CrossEntropyGradient { log_probabilities, labels, scale } => {
                self.cross_entropy(log_probabilities, labels, Some(scale), epilogue)
            }
            Op::Hadamard { x, axis } => self.hadamard(x, axis, epilogue),

            Op::CrossEntropy { log_probabilities, labels } => Ok(self
                .cross_entropy(log_probabilities, labels, None, &Epilogue::default())?
                .tensor()?
                .into()),
            Op::LayerNormParameterGradients { norm, delta } => {
                self.layer_norm_parameter_gradients(norm, delta)
            }
            Op::Permute { x, axes } => self.strided(x, shape, moves::permuted_strides(x, axes)),
            Op::Repeat { x, .. } => self.strided(x, shape, moves::repeated_strides(x)?),
            Op::Cast(cast) => self.cast(cast),
            Op::MatMul(matmul) => self.matmul(matmul),
            Op::ChannelSums { x, reduction } => self.channel_sums(x, reduction).map(only_sums),
            Op::GivenSums(sums) => self.given_sums(sums).map(only_sums),
            Op::Measure(wanted) => self.measure(wanted),
        }
    }
}
