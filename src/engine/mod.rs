//! The kernels that every model is made of, and the two engines that provide them.
//!
//! Activations and deltas are `[images, height, width, channels]`, and filters are
//! `[height, width, inputs, outputs]`. A kernel changes nothing: it computes in float32 or better and
//! hands its result to [`Finish`], which rounds it once.

pub mod candle;
pub mod compared;
pub mod cpu;
mod finish;
mod stored;
mod sums;
#[cfg(test)]
pub mod tests;
pub mod timed;
mod window;

use anyhow::{Context, Result, ensure};
use candle_core::Device;

pub use finish::{Activation, Finish, Written};
pub use stored::Stored;
pub use sums::{ChannelSums, ExactSums, FloatSums, Gather, scale_sum};
pub use window::Window;

/// Names the bits that the tuned engine computes: two builds with one version give the same bytes on any
/// processor. Changing a pinned result (see `selftest`) takes a new version. Version 0 stands for the
/// arithmetic that had no number, whose sums depended on the processor.
pub const ARITHMETIC_VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pooling {
    /// Of equal maxima, the first in row order takes the delta.
    Max,
    /// Padding is left out of the divisor.
    Average,
}

/// A straight line for each channel: gain · (x − centre) + offset.
#[derive(Clone, Debug)]
pub struct Lines {
    pub centre: Vec<f32>,
    pub gain: Vec<f32>,
    pub offset: Vec<f32>,
}

/// A kernel that treats each position alone. Its operands have one shape.
#[derive(Clone, Copy)]
pub enum Map<'a> {
    /// Σ factor · tensor, added from left to right.
    Sum(&'a [(f32, &'a Stored)]),
    /// lines(x): batch norm, and the scaling of input.
    Normalize { x: &'a Stored, lines: &'a Lines },
    /// gain · delta + lines(x), with a gain for each channel: batch norm's input gradient.
    NormalizeBackward { delta: &'a Stored, gain: &'a [f32], x: &'a Stored, lines: &'a Lines },
    /// decay · state + (1 − decay) · (factor · gradient)². No state counts as zero.
    MeanSquare { state: Option<&'a Stored>, decay: f32, gradient: &'a Stored, factor: f32 },
    /// weight + factor · gradient / (√(state + ε) + ε).
    RmsStep { weight: &'a Stored, gradient: &'a Stored, factor: f32, state: &'a Stored, epsilon: f32 },
    /// x where the noise of `key` is under `keep`, and 0 elsewhere.
    Dropout { x: &'a Stored, keep: f32, key: u64 },
}

impl<'a> Map<'a> {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Sum(_) => "weighted sum",
            Self::Normalize { .. } => "normalize",
            Self::NormalizeBackward { .. } => "normalize gradient",
            Self::MeanSquare { .. } => "mean square",
            Self::RmsStep { .. } => "RMSProp step",
            Self::Dropout { .. } => "dropout",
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

    pub fn operands(&self) -> Vec<&'a Stored> {
        match *self {
            Self::Sum(terms) => terms.iter().map(|term| term.1).collect(),
            Self::Normalize { x, .. } | Self::Dropout { x, .. } => vec![x],
            Self::NormalizeBackward { delta, x, .. } => vec![delta, x],
            Self::MeanSquare { state, gradient, .. } => std::iter::once(gradient).chain(state).collect(),
            Self::RmsStep { weight, gradient, state, .. } => vec![weight, gradient, state],
        }
    }
}

pub trait Engine: Send + Sync {
    /// The engine and what it runs on, for a run's record.
    fn describe(&self) -> String;

    fn device(&self) -> &Device;

    /// The measured limit of all threads, in multiply-adds per second, if the engine knows how to find it.
    fn peak(&self, _integer: bool) -> Option<f64> {
        None
    }

    fn conv(&self, x: &Stored, filter: &Stored, window: Window, finish: &Finish) -> Result<Written>;

    /// The gradient for an input of height and width `size`; also a deconvolution.
    fn conv_input_gradient(
        &self,
        delta: &Stored,
        filter: &Stored,
        window: Window,
        size: [usize; 2],
        finish: &Finish,
    ) -> Result<Written>;

    /// Summed over the batch.
    fn conv_filter_gradient(
        &self,
        x: &Stored,
        delta: &Stored,
        window: Window,
        finish: &Finish,
    ) -> Result<Written>;

    fn pool(&self, x: &Stored, pooling: Pooling, window: Window, finish: &Finish) -> Result<Written>;

    fn pool_gradient(
        &self,
        x: &Stored,
        delta: &Stored,
        pooling: Pooling,
        window: Window,
        finish: &Finish,
    ) -> Result<Written>;

    fn map(&self, map: Map, finish: &Finish) -> Result<Written>;

    /// At how many positions two tensors hold the same value.
    fn count_equal(&self, a: &Stored, b: &Stored) -> Result<u64>;

    /// Stores `x` again.
    fn copy(&self, x: &Stored, finish: &Finish) -> Result<Written> {
        self.map(Map::Sum(&[(1.0, x)]), finish)
    }
}
