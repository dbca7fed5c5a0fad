//! The kernels that every model is made of, and the two engines that provide them.
//!
//! Activations and deltas are `[images, height, width, channels]`, and filters are
//! `[height, width, inputs of one group, outputs]`. A delta is the loss's gradient with respect to an
//! activation.
//!
//! A kernel changes none of its operands: it computes in float32 or better and hands its result to an
//! [`Epilogue`], which rounds it once.

mod activation;
mod attention;
pub mod candle;
pub mod compared;
pub mod cpu;
mod epilogue;
mod layer_norm;
mod products;
mod sums;
mod tensor;
#[cfg(test)]
pub mod tests;
pub mod timed;
mod window;

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use candle_core::Device;

pub use activation::Activation;
pub use attention::{Attention, Heads, WeightedSum};
pub use epilogue::{Epilogue, KernelOutput};
pub use layer_norm::{LayerNorm, LayerNormGradients};
pub use products::{
    BlockCast, Blocks, CastOutput, Contraction, Direction, HADAMARD_LENGTH, HADAMARD_SIGNS, MatMul,
    MatMulOutput, Operand, SummedAxis,
};
pub use sums::{ChannelSums, ExactSums, FloatSums, Reduction, scale_sum};
pub use tensor::QTensor;
pub use window::Window;

/// Names the bits that the tuned engine computes: two builds with one version give the same bytes on any
/// processor. Changing a pinned result (see `selftest`) takes a new version. Version 0 stands for the
/// arithmetic that had no number, whose sums depended on the processor.
pub const ARITHMETIC_VERSION: u32 = 1;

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

/// An affine function for each channel: gain · (x − centre) + offset.
#[derive(Clone, Debug)]
pub struct Affine {
    pub centre: Vec<f32>,
    pub gain: Vec<f32>,
    pub offset: Vec<f32>,
}

/// A kernel that treats each position alone. Its operands have one shape.
#[derive(Clone, Copy)]
pub enum Elementwise<'a> {
    /// Σ factor · tensor, added from left to right.
    Sum(&'a [(f32, &'a QTensor)]),
    /// The affine function `lines` of x: batch norm, and the scaling of input.
    Normalize { x: &'a QTensor, affine: &'a Affine },
    /// gain · delta + affine(x), with a gain for each channel: batch norm's input gradient.
    NormalizeBackward { delta: &'a QTensor, gain: &'a [f32], x: &'a QTensor, affine: &'a Affine },
    /// decay · state + (1 − decay) · (factor · gradient)². No state counts as zero.
    MeanSquare { state: Option<&'a QTensor>, decay: f32, gradient: &'a QTensor, factor: f32 },
    /// weight + factor · gradient / (√(state + ε) + ε).
    RmsStep { weight: &'a QTensor, gradient: &'a QTensor, factor: f32, state: &'a QTensor, epsilon: f32 },
    /// √(decay · state² + (1 − decay) · (factor · gradient)²). No state counts as zero.
    RootMeanSquare { state: Option<&'a QTensor>, decay: f32, gradient: &'a QTensor, factor: f32 },
    /// weight_factor · weight + factor · first_moment / (root_factor · r + ε), where r is the second moment if
    /// that `is_root`, and otherwise its square root.
    AdamStep {
        weight: &'a QTensor,
        weight_factor: f32,
        first_moment: &'a QTensor,
        factor: f32,
        second_moment: &'a QTensor,
        is_root: bool,
        root_factor: f32,
        epsilon: f32,
    },
    /// gain · x where the noise of `key` is under `keep`, and 0 elsewhere.
    Dropout { x: &'a QTensor, keep: f32, gain: f32, key: u64 },
    /// a · b.
    Product { a: &'a QTensor, b: &'a QTensor },
    /// function(x).
    Activate { x: &'a QTensor, function: Activation },
    /// delta · function′(x), where x is the function's input.
    ActivateBackward { delta: &'a QTensor, x: &'a QTensor, function: Activation },
}

impl<'a> Elementwise<'a> {
    /// What timings and comparisons call this kernel.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Sum(_) => "weighted sum",
            Self::Normalize { .. } => "normalize",
            Self::NormalizeBackward { .. } => "normalize gradient",
            Self::MeanSquare { .. } => "mean square",
            Self::RmsStep { .. } => "RMSProp step",
            Self::RootMeanSquare { .. } => "root mean square",
            Self::AdamStep { .. } => "Adam step",
            Self::Dropout { .. } => "dropout",
            Self::Product { .. } => "product",
            Self::Activate { .. } => "activation",
            Self::ActivateBackward { .. } => "activation gradient",
        }
    }

    /// The shape of the operands and the result.
    pub fn shape(&self) -> Result<[usize; 4]> {
        let operands = self.operands();
        let shape = operands.first().context("a sum needs at least one term")?.shape()?;
        ensure!(
            operands.iter().all(|operand| operand.codes.dims() == shape),
            "an operand is not of shape {shape:?}"
        );
        Ok(shape)
    }

    /// The tensors that the kernel reads. The tuned engine and `Compared` rely on this order.
    pub fn operands(&self) -> Vec<&'a QTensor> {
        match *self {
            Self::Sum(terms) => terms.iter().map(|&(_, term)| term).collect(),
            Self::Normalize { x, .. } | Self::Dropout { x, .. } | Self::Activate { x, .. } => vec![x],
            Self::Product { a, b } => vec![a, b],
            Self::NormalizeBackward { delta, x, .. } | Self::ActivateBackward { delta, x, .. } => {
                vec![delta, x]
            }
            Self::MeanSquare { state, gradient, .. } | Self::RootMeanSquare { state, gradient, .. } => {
                std::iter::once(gradient).chain(state).collect()
            }
            Self::RmsStep { weight, gradient, state, .. } => vec![weight, gradient, state],
            Self::AdamStep { weight, first_moment, second_moment, .. } => {
                vec![weight, first_moment, second_moment]
            }
        }
    }
}

/// The shape of the result of [`Engine::concat`].
fn concat_shape(parts: &[&QTensor]) -> Result<[usize; 4]> {
    let first @ [images, height, width, _] =
        parts.first().context("there are no tensors to join")?.shape()?;
    let mut channels = 0;
    for part in parts {
        let shape @ [.., part_channels] = part.shape()?;
        ensure!(
            part_channels > 0 && shape == [images, height, width, part_channels],
            "tensors of shapes {first:?} and {shape:?} cannot be joined along their channels"
        );
        channels += part_channels;
    }
    Ok([images, height, width, channels])
}

/// The shape of the result of [`Engine::slice`].
fn slice_shape(x: &QTensor, channels: &Range<usize>) -> Result<[usize; 4]> {
    let [images, height, width, available] = x.shape()?;
    ensure!(
        !channels.is_empty() && channels.end <= available,
        "the channels {channels:?} cannot be taken from a tensor that has {available}"
    );
    Ok([images, height, width, channels.len()])
}

/// One implementation of every kernel. `rows` and `columns` are the height and width of a window's output.
pub trait Engine: Send + Sync {
    /// The engine and what it runs on, for a run's record.
    fn describe(&self) -> String;

    /// Where operands must be, and where results are.
    fn device(&self) -> &Device;

    /// The measured limit of all threads, in multiply-adds per second, if the engine knows how to find it.
    fn peak(&self, _integer: bool) -> Option<f64> {
        None
    }

    /// `x` is `[images, height, width, inputs]`, and the result `[images, rows, columns, outputs]`.
    fn conv(
        &self,
        x: &QTensor,
        filter: &QTensor,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput>;

    /// The gradient for an input of height and width `size`, which is also a deconvolution. `delta` is
    /// `[images, rows, columns, outputs]`, and the result `[images, size[0], size[1], inputs]`.
    fn conv_input_gradient(
        &self,
        delta: &QTensor,
        filter: &QTensor,
        window: Window,
        size: [usize; 2],
        epilogue: &Epilogue,
    ) -> Result<KernelOutput>;

    /// The gradient for the filter, in its shape, summed over the batch.
    fn conv_filter_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput>;

    /// The same gradient as exact sums of products of mantissas, for adding to those of another part of the batch.
    /// Both formats must [have exact sums](crate::format::Format::has_exact_sums).
    fn conv_filter_gradient_sums(&self, x: &QTensor, delta: &QTensor, window: Window) -> Result<Vec<i64>>;

    /// `x` is `[images, height, width, channels]`, and the result `[images, rows, columns, channels]`.
    fn pool(
        &self,
        x: &QTensor,
        pooling: Pooling,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput>;

    /// `delta` has the shape of the pool's output, and the result that of its input `x`.
    fn pool_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        pooling: Pooling,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput>;

    fn elementwise(&self, map: Elementwise, epilogue: &Epilogue) -> Result<KernelOutput>;

    /// Joins tensors along their channels.
    fn concat(&self, parts: &[&QTensor], epilogue: &Epilogue) -> Result<KernelOutput>;

    /// Takes some of a tensor's channels.
    fn slice(&self, x: &QTensor, channels: Range<usize>, epilogue: &Epilogue) -> Result<KernelOutput>;

    /// One kernel of causal attention. [`Attention::shape`] gives the shape of its result.
    fn attention(&self, kernel: Attention, epilogue: &Epilogue) -> Result<KernelOutput>;

    /// Normalizes each token over its channels.
    fn layer_norm(&self, norm: LayerNorm, epilogue: &Epilogue) -> Result<KernelOutput>;

    /// The gradient for `norm.x`. It computes each token's statistics again.
    fn layer_norm_input_gradient(
        &self,
        norm: LayerNorm,
        delta: &QTensor,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput>;

    /// The gradients for the gain and the offset, whether or not `norm` has an offset.
    fn layer_norm_parameter_gradients(&self, norm: LayerNorm, delta: &QTensor) -> Result<LayerNormGradients>;

    /// Rounds a tensor to a block format.
    fn cast(&self, cast: BlockCast) -> Result<CastOutput>;

    /// The Hadamard transform of each whole run of [`HADAMARD_LENGTH`] values along `axis`. The values of a shorter
    /// last run stay as they are.
    fn hadamard(&self, x: &QTensor, axis: SummedAxis, epilogue: &Epilogue) -> Result<KernelOutput>;

    /// A product whose sums are taken term by term, in a model of an accumulator.
    fn matmul(&self, matmul: MatMul) -> Result<MatMulOutput>;

    /// The sum of the squares of the values. For flex it is the exact sum, rounded once.
    fn sum_of_squares(&self, x: &QTensor) -> Result<f64>;

    /// At how many positions two tensors hold the same value.
    fn count_equal(&self, a: &QTensor, b: &QTensor) -> Result<u64>;

    /// Takes `x` through an epilogue, and so stores it again.
    fn copy(&self, x: &QTensor, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.elementwise(Elementwise::Sum(&[(1.0, x)]), epilogue)
    }
}
