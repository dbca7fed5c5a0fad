//! What happens to a kernel's result on its way into memory.

use anyhow::{Context, Result, ensure};

use super::activation::Activation;
use super::sums::{ChannelSums, Reduction};
use super::tensor::QTensor;
use crate::quant::{StoreReport, StoreRequest};

/// In order: add the bias, add a tensor, multiply by a derivative, apply the activation, store, reduce.
#[derive(Clone, Copy)]
pub struct Epilogue<'a> {
    /// One for each channel.
    pub bias: Option<&'a QTensor>,
    /// A tensor of the result's shape: a shortcut, or another part of a delta.
    pub add: Option<&'a QTensor>,
    /// Multiply by the derivative of this activation, where its output was this tensor.
    pub derivative: Option<(Activation, &'a QTensor)>,
    /// One that [fits an epilogue](Activation::fits_epilogue), as must the one in `derivative`.
    pub activation: Activation,
    /// The format, scale and rounding of the result.
    pub store: StoreRequest,
    /// Sums to take for each channel, over the values as they were stored.
    pub reduction: Option<Reduction<'a>>,
    /// If only pointwise convolutions will read the result, their output channels in all. It changes no bit.
    pub pointwise_outputs: Option<usize>,
}

impl<'a> Epilogue<'a> {
    /// An epilogue that does nothing but store.
    pub fn only(store: StoreRequest) -> Self {
        Self {
            bias: None,
            derivative: None,
            add: None,
            activation: Activation::Identity,
            store,
            reduction: None,
            pointwise_outputs: None,
        }
    }

    /// The activation's output that the derivative is told from.
    pub(super) fn activated(&self) -> Option<&'a QTensor> {
        self.derivative.map(|(_, output)| output)
    }

    /// The tensor that the reduction multiplies the stored values by.
    pub(super) fn reduction_factor(&self) -> Option<&'a QTensor> {
        self.reduction?.factor()
    }

    /// Refuses an operand that does not fit a result of this shape, and an activation that fits no epilogue.
    pub(super) fn check(&self, shape: [usize; 4]) -> Result<()> {
        let len: usize = shape.iter().product();
        let operands = [self.add, self.activated(), self.reduction_factor()];
        ensure!(
            operands.iter().flatten().all(|operand| operand.len() == len),
            "an operand is not of shape {shape:?}"
        );
        let differentiated = self.derivative.map(|(activation, _)| activation);
        for activation in std::iter::once(self.activation).chain(differentiated) {
            ensure!(
                activation.fits_epilogue(),
                "{activation:?} does not fit an epilogue, and needs its own kernel"
            );
        }
        Ok(())
    }
}

impl Default for Epilogue<'_> {
    fn default() -> Self {
        Self::only(StoreRequest::EXACT)
    }
}

/// The answer of a kernel on the host.
pub struct KernelOutput {
    /// Absent after a measuring pass.
    pub stored: Option<QTensor>,
    /// The extremes of the result, and its counts if they were asked for.
    pub report: StoreReport,
    /// Present if the epilogue had a reduction.
    pub sums: Option<ChannelSums>,
}

impl KernelOutput {
    pub fn tensor(self) -> Result<QTensor> {
        self.stored.context("a measuring pass stores nothing")
    }
}
