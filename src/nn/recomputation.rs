//! Batch norms' outputs, which the backward pass makes again instead of keeping them.
//!
//! They are half of a ResNet's activations, and one cheap kernel gives the same codes from the batch norm's input,
//! which is kept anyway. No site sees the second write, so no result changes.

use anyhow::{Context, Result};

use super::architecture::Architecture;
use super::forward::kept;
use super::fusion::TensorIndex;
use super::operation::{ForwardCall, Multiplies, Normalization};
use super::parameter::ParameterStore;
use super::pass::{Pass, Reduced};
use crate::engine::{Epilogue, Moments};
use crate::quant::StoreRequest;

/// A tensor of fewer values than this, 2 MiB in 16 bits, saves too little memory to be worth a second kernel.
const FEWEST_VALUES: usize = 1 << 20;

impl Architecture {
    /// Whether training drops this tensor after the forward pass, when a batch has so many images.
    pub(super) fn is_recomputed(&self, tensor: TensorIndex, images: usize) -> bool {
        let Some(layer) = tensor.checked_sub(1).map(|index| &self.layers[index]) else { return false };
        // Only a layer with a filter is sure not to need its input before its own turn in the backward pass.
        let is_filtered = |&reader: &usize| {
            let reader = &self.layers[reader];
            matches!(reader.operation.multiplies(), Multiplies::Filter(_)) && reader.shortcut != Some(tensor)
        };
        layer.operation.reduces_input()
            && layer.shortcut.is_none()
            && layer.shape.values().saturating_mul(images) >= FEWEST_VALUES
            && !self.readers[tensor].is_empty()
            && self.readers[tensor].iter().all(is_filtered)
    }

    /// The number of values that training keeps of a batch of so many images.
    pub fn kept_values(&self, images: usize) -> f64 {
        let shapes = std::iter::once(self.input).chain(self.layers.iter().map(|layer| layer.shape));
        let kept_shapes = shapes.enumerate().filter(|&(tensor, _)| !self.is_recomputed(tensor, images));
        kept_shapes.map(|(_, shape)| shape.values() as f64 * images as f64).sum()
    }
}

/// What the forward pass left with which to make its dropped tensors again.
pub(super) struct Recomputation<'a> {
    pub architecture: &'a Architecture,
    pub pass: &'a Pass<'a>,
    /// For each layer, as are the requests with which their outputs were stored.
    pub statistics: &'a [Option<Moments>],
    pub requests: &'a [StoreRequest],
}

impl Recomputation<'_> {
    /// Puts `tensor` back among `tensors` if it was dropped.
    pub fn restore(
        &self,
        tensor: TensorIndex,
        tensors: &mut [Option<Reduced>],
        store: &ParameterStore,
    ) -> Result<()> {
        if tensors[tensor].is_some() {
            return Ok(());
        }
        let index = tensor.checked_sub(1).context("the forward pass has not kept its input")?;
        let layer = &self.architecture.layers[index];
        let statistics = self.statistics[index].as_ref().context("the forward pass kept no statistics")?;
        let call = ForwardCall {
            pass: self.pass,
            multiplier: layer.multiplier(self.pass),
            inputs: vec![kept(tensors, layer.inputs[0])?],
            store,
            normalization: Normalization::Repeat(statistics),
            noise_key: None,
            past: None,
        };
        let request = StoreRequest { count: false, ..self.requests[index] };
        let epilogue = Epilogue { activation: layer.activation, ..Epilogue::only(request) };
        let output = (layer.operation.forward(call)?.kernel)(&epilogue)?.tensor()?;
        tensors[tensor] = Some(Reduced { tensor: output, sums: None });
        Ok(())
    }
}
