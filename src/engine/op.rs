//! The one list of everything that an engine computes.

use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::attention::Attention;
use super::batch_norm::{BatchNorm, ChannelVector};
use super::elementwise::Elementwise;
use super::layer_norm::LayerNorm;
use super::matmul::{BlockCast, MatMul, SummedAxis};
use super::sums::{ChannelSums, Reduction, Sums};
use super::tensor::QTensor;
use super::window::Window;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pooling {
    /// Of equal maxima, the first in row order takes the delta. A window with a NaN gives NaN, and passes no
    /// delta on.
    Max,
    /// Padding is left out of the divisor.
    Average,
    /// The divisor counts padding as far as `Window::pad` on every side, but no further `Window::pad_after`.
    AverageWithPadding,
}

/// One kernel with its operands. Tokens and labels are whole numbers in float32 tensors.
#[derive(Clone, Copy)]
pub enum Op<'a> {
    Conv {
        x: &'a QTensor,
        filter: &'a QTensor,
        window: Window,
    },
    /// The gradient for an input of height and width `size`, which is also a deconvolution.
    ConvInputGradient {
        delta: &'a QTensor,
        filter: &'a QTensor,
        window: Window,
        size: [usize; 2],
    },
    /// The gradient for the filter, summed over the batch.
    ConvFilterGradient {
        x: &'a QTensor,
        delta: &'a QTensor,
        window: Window,
    },
    Pool {
        x: &'a QTensor,
        pooling: Pooling,
        window: Window,
    },
    /// `delta` has the shape of the pool's output, and the result that of its input `x`.
    PoolGradient {
        x: &'a QTensor,
        delta: &'a QTensor,
        pooling: Pooling,
        window: Window,
    },
    /// A tensor as it is.
    Copy(&'a QTensor),
    Elementwise(Elementwise<'a>),
    /// Joins tensors along their channels.
    Concat(&'a [&'a QTensor]),
    /// Takes `count` channels, from `first` on.
    Slice {
        x: &'a QTensor,
        first: usize,
        count: usize,
    },
    Attention(Attention<'a>),
    LayerNorm(LayerNorm<'a>),
    /// The gradient for `norm.x`. It computes each token's statistics again.
    LayerNormGradient {
        norm: LayerNorm<'a>,
        delta: &'a QTensor,
    },
    BatchNorm(BatchNorm<'a>),
    /// The gradient for `norm.x`. `sums` are those of `delta` and of its products with `norm.x`.
    BatchNormGradient {
        norm: BatchNorm<'a>,
        delta: &'a QTensor,
        sums: &'a Sums,
    },
    /// The sum of these vectors, from first to last.
    PerChannel(&'a [ChannelVector]),
    /// Each token's entry in `tokens` plus its place's in `positions`. A table is `[1, 1, channels, entries]`.
    Embedding {
        ids: &'a QTensor,
        tokens: &'a QTensor,
        positions: &'a QTensor,
    },
    /// The gradient for a table of so many entries. Without `ids`, it is the table of positions.
    EmbeddingGradient {
        ids: Option<&'a QTensor>,
        delta: &'a QTensor,
        entries: usize,
    },
    /// The logarithm of the softmax over each pixel's channels.
    LogSoftmax(&'a QTensor),
    /// `scale` times each row's own gradient p − t.
    CrossEntropyGradient {
        log_probabilities: &'a QTensor,
        labels: &'a QTensor,
        scale: f32,
    },
    /// The Hadamard transform of each whole run of [`HADAMARD_LENGTH`](super::HADAMARD_LENGTH) values along `axis`.
    /// The values of a shorter last run stay as they are.
    Hadamard {
        x: &'a QTensor,
        axis: SummedAxis,
    },

    // The ops from here on have no epilogue.
    /// Each row's loss, in float32.
    CrossEntropy {
        log_probabilities: &'a QTensor,
        labels: &'a QTensor,
    },
    /// The gradients for the gain and the offset, in float32, whether or not `norm` has an offset.
    LayerNormParameterGradients {
        norm: LayerNorm<'a>,
        delta: &'a QTensor,
    },
    /// Axis i of the result is axis `axes[i]` of `x`. No code changes.
    Permute {
        x: &'a QTensor,
        axes: [usize; 4],
    },
    /// Repeats each image's one pixel to this height and width. No code changes.
    Repeat {
        x: &'a QTensor,
        size: [usize; 2],
    },
    /// Rounds a tensor to a block format. [`Output::operand`](super::Output::operand) takes the result.
    Cast(BlockCast<'a>),
    /// A product in float32, whose sums are taken term by term in a model of an accumulator.
    MatMul(MatMul<'a>),
    /// The sums that an epilogue with this reduction would have taken as it stored `x`.
    ChannelSums {
        x: &'a QTensor,
        reduction: Reduction<'a>,
    },
    /// Sums that the host has added up over the ranks.
    GivenSums(&'a ChannelSums),
    Measure(Measure<'a>),
}

/// An op whose only result is a [`Reading`](super::Reading) for the host.
#[derive(Clone, Copy)]
pub enum Measure<'a> {
    /// A filter's gradient as exact sums of products of mantissas, for adding to those of another part of the batch.
    /// Both formats must [have exact sums](crate::format::Format::has_exact_sums).
    FilterGradientSums { x: &'a QTensor, delta: &'a QTensor, window: Window },
    /// The sum of the squares of the values. For flex it is the exact sum, rounded once.
    SumOfSquares(&'a QTensor),
    /// For each image, the sum of the squares of `unrounded`, and then of its errors as `stored`.
    Noise { unrounded: &'a QTensor, stored: &'a QTensor },
    /// At how many positions two tensors hold the same value.
    CountEqual(&'a QTensor, &'a QTensor),
    /// The [bins](crate::quant::bins_of) of the first `len` values.
    Histogram { x: &'a QTensor, len: usize },
    /// At most `count` values of each of these tensors of one shape in turn, from the same positions all over them.
    Samples { tensors: &'a [&'a QTensor], count: usize },
}

impl<'a> Op<'a> {
    /// Whether the result goes through an epilogue, and comes with a store's report.
    pub fn has_epilogue(&self) -> bool {
        !matches!(
            self,
            Self::CrossEntropy { .. }
                | Self::LayerNormParameterGradients { .. }
                | Self::Permute { .. }
                | Self::Repeat { .. }
                | Self::Cast(_)
                | Self::MatMul(_)
                | Self::ChannelSums { .. }
                | Self::GivenSums(_)
                | Self::Measure(_)
        )
    }

    /// What timings and comparisons call this kernel.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Conv { .. } => "convolution",
            Self::ConvInputGradient { .. } => "input gradient",
            Self::ConvFilterGradient { .. } | Self::Measure(Measure::FilterGradientSums { .. }) => {
                "filter gradient"
            }
            Self::Pool { .. } => "pool",
            Self::PoolGradient { .. } => "pool gradient",
            Self::Copy(_) => "copy",
            Self::Elementwise(map) => map.name(),
            Self::Concat(_) => "concat",
            Self::Slice { .. } => "slice",
            Self::Attention(kernel) => kernel.name(),
            Self::LayerNorm(_) => "layer norm",
            Self::LayerNormGradient { .. } => "layer norm gradient",
            Self::LayerNormParameterGradients { .. } => "layer norm parameter gradients",
            Self::BatchNorm(_) => "batch norm",
            Self::BatchNormGradient { .. } => "batch norm gradient",
            Self::PerChannel(_) => "channel vector",
            Self::Embedding { .. } => "embedding",
            Self::EmbeddingGradient { .. } => "embedding gradient",
            Self::LogSoftmax(_) | Self::CrossEntropy { .. } | Self::CrossEntropyGradient { .. } => "loss",
            Self::Hadamard { .. } => "Hadamard transform",
            Self::Permute { .. } | Self::Repeat { .. } => "move",
            Self::Cast(_) => "block cast",
            Self::MatMul(_) => "accumulator model",
            Self::ChannelSums { .. } | Self::GivenSums(_) => "channel sums",
            Self::Measure(Measure::SumOfSquares(_)) => "sum of squares",
            Self::Measure(_) => "statistics",
        }
    }

    /// The shape of the first result, if the op makes a tensor. It is an error if the operands do not fit.
    pub fn shape(&self) -> Result<Option<[usize; 4]>> {
        let slid = |x: &QTensor, window: Window, channels| -> Result<_> {
            let [images, height, width, _] = x.shape();
            let [rows, columns] = window.output([height, width])?;
            Ok([images, rows, columns, channels])
        };
        Ok(Some(match *self {
            Self::Conv { x, filter, window } => slid(x, window, filter.shape()[3])?,
            Self::ConvInputGradient { delta, filter, window, size: [height, width] } => {
                [delta.shape()[0], height, width, filter.shape()[2] * window.groups]
            }
            Self::ConvFilterGradient { x, delta, window } => {
                window.filter_shape(x.shape()[3], delta.shape()[3])
            }
            Self::Pool { x, window, .. } => slid(x, window, x.shape()[3])?,
            Self::PoolGradient { x, .. } | Self::Copy(x) | Self::LogSoftmax(x) | Self::Hadamard { x, .. } => {
                x.shape()
            }
            Self::Elementwise(map) => map.shape()?,
            Self::Concat(parts) => concat_shape(parts)?,
            Self::Slice { x, first, count } => slice_shape(x, &(first..first + count))?,
            Self::Attention(kernel) => kernel.shape()?,
            Self::LayerNorm(norm) => norm.shape()?,
            Self::LayerNormGradient { norm, delta } => norm.shape_with(delta)?,
            Self::LayerNormParameterGradients { norm, .. } => norm.gain.shape(),
            Self::BatchNorm(norm) | Self::BatchNormGradient { norm, .. } => norm.x.shape(),
            Self::PerChannel(vectors) => {
                [1, 1, 1, vectors.first().context("there are no vectors to add")?.channels()]
            }
            Self::Embedding { ids, tokens, .. } => [ids.shape()[0], 1, ids.shape()[2], tokens.shape()[2]],
            Self::EmbeddingGradient { delta, entries, .. } => [1, 1, delta.shape()[3], entries],
            Self::CrossEntropyGradient { log_probabilities, .. } => log_probabilities.shape(),
            Self::CrossEntropy { labels, .. } => labels.shape(),
            Self::Permute { x, axes } => axes.map(|axis| x.shape()[axis]),
            Self::Repeat { x, size: [height, width] } => [x.shape()[0], height, width, x.shape()[3]],
            Self::Cast(cast) => cast.x.shape(),
            Self::MatMul(matmul) => matmul.contraction.shape,
            Self::ChannelSums { .. } | Self::GivenSums(_) | Self::Measure(_) => return Ok(None),
        }))
    }

    /// The tensors that the kernel reads, but for those with one value for each channel.
    pub fn operands(&self) -> Vec<&'a QTensor> {
        match *self {
            Self::Conv { x, filter, .. } | Self::ConvInputGradient { delta: x, filter, .. } => {
                vec![x, filter]
            }
            Self::ConvFilterGradient { x, delta, .. }
            | Self::PoolGradient { x, delta, .. }
            | Self::LayerNormGradient { norm: LayerNorm { x, .. }, delta }
            | Self::LayerNormParameterGradients { norm: LayerNorm { x, .. }, delta }
            | Self::BatchNormGradient { norm: BatchNorm { x, .. }, delta, .. }
            | Self::Measure(Measure::FilterGradientSums { x, delta, .. }) => vec![x, delta],
            Self::Pool { x, .. }
            | Self::Copy(x)
            | Self::Slice { x, .. }
            | Self::LayerNorm(LayerNorm { x, .. })
            | Self::BatchNorm(BatchNorm { x, .. })
            | Self::LogSoftmax(x)
            | Self::Hadamard { x, .. }
            | Self::Permute { x, .. }
            | Self::Repeat { x, .. }
            | Self::Cast(BlockCast { x, .. })
            | Self::Measure(Measure::SumOfSquares(x) | Measure::Histogram { x, .. }) => vec![x],
            Self::Elementwise(map) => map.operands(),
            Self::Concat(tensors) | Self::Measure(Measure::Samples { tensors, .. }) => tensors.to_vec(),
            Self::Attention(kernel) => kernel.operands(),
            Self::Embedding { ids, tokens, positions } => vec![ids, tokens, positions],
            Self::EmbeddingGradient { ids, delta, .. } => ids.into_iter().chain([delta]).collect(),
            Self::CrossEntropy { log_probabilities, labels }
            | Self::CrossEntropyGradient { log_probabilities, labels, .. } => vec![log_probabilities, labels],
            Self::MatMul(MatMul { operands: [left, right], start, .. }) => {
                [left.tensors(), right.tensors(), Vec::from_iter(start)].concat()
            }
            Self::ChannelSums { x, reduction } => [x].into_iter().chain(reduction.factor()).collect(),
            Self::Measure(Measure::Noise { unrounded: a, stored: b } | Measure::CountEqual(a, b)) => {
                vec![a, b]
            }
            Self::PerChannel(_) | Self::GivenSums(_) => Vec::new(),
        }
    }
}

/// The shape of the result of [`Op::Concat`].
pub(super) fn concat_shape(parts: &[&QTensor]) -> Result<[usize; 4]> {
    let first @ [images, height, width, _] = parts.first().context("there are no tensors to join")?.shape();
    let mut channels = 0;
    for part in parts {
        let shape @ [.., part_channels] = part.shape();
        ensure!(
            part_channels > 0 && shape == [images, height, width, part_channels],
            "tensors of shapes {first:?} and {shape:?} cannot be joined along their channels"
        );
        channels += part_channels;
    }
    Ok([images, height, width, channels])
}

/// The shape of the result of [`Op::Slice`].
pub(super) fn slice_shape(x: &QTensor, channels: &Range<usize>) -> Result<[usize; 4]> {
    let [images, height, width, available] = x.shape();
    ensure!(
        !channels.is_empty() && channels.end <= available,
        "the channels {channels:?} cannot be taken from a tensor that has {available}"
    );
    Ok([images, height, width, channels.len()])
}
