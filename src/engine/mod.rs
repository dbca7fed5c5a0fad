//! The kernels that every model is made of, and the two engines that provide them.
//!
//! Activations and deltas are `[images, height, width, channels]`, and filters are
//! `[height, width, inputs, outputs]`. A kernel changes nothing: it computes in float32 or better and
//! hands its result to [`Finish`], which rounds it once.

pub mod candle;
pub mod cpu;
mod finish;
mod stored;
#[cfg(test)]
pub mod tests;
pub mod timed;
mod window;

use anyhow::Result;
use candle_core::Device;

pub use finish::{Activation, ChannelSums, Finish, Gather, Written};
pub use stored::Stored;
pub use window::Window;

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
    /// Σ factor · tensor, over one to three terms.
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
