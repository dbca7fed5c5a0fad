//! The forward pass.

use anyhow::{Context, Result};

use super::fusion::{Layer, TensorIndex};
use super::network::Network;
use super::operation::{Forward, ForwardCall, Normalization};
use super::pass::{Pass, Reduced};
use super::past::Past;
use crate::engine::{Epilogue, Moments, QTensor, Reduction};
use crate::quant::{Role, StoreRequest};
use crate::support::seed;

#[derive(Clone, Copy)]
pub enum Mode<'a> {
    /// Uses the batch's statistics and dropout, and keeps what the backward pass needs. `noise` seeds the dropout.
    Train { noise: u64 },
    /// Uses the batch's statistics, and keeps only them and the output.
    Sample,
    /// Uses running statistics, or else these, one for each layer. Keeps only the output.
    Evaluate(&'a [Option<Moments>]),
    /// Evaluates one token of a text, after those that each layer's past has seen.
    Continue(&'a [Past]),
}

/// What a forward pass leaves behind.
pub struct Tape {
    pub output: QTensor,
    /// For each layer. Only batch norms have any.
    pub statistics: Vec<Option<Moments>>,
    /// Each tensor before the output, if the pass was for training and the tensor is not recomputed.
    pub(super) tensors: Vec<Option<Reduced>>,
    /// How each layer's output was stored.
    pub(super) requests: Vec<StoreRequest>,
    pub(super) noise: Option<u64>,
}

/// The key of one layer's random choices in a pass.
pub(super) fn noise_key(noise: Option<u64>, layer: &Layer) -> Option<u64> {
    noise.map(|noise| seed::key(noise, &layer.name, 0))
}

pub(super) fn kept(tensors: &[Option<Reduced>], index: TensorIndex) -> Result<&Reduced> {
    tensors[index].as_ref().context("the forward pass has not kept a tensor that is needed")
}

impl Network {
    pub fn forward(&self, pass: &Pass, input: QTensor, mode: Mode) -> Result<Tape> {
        let noise = if let Mode::Train { noise } = mode { Some(noise) } else { None };
        let keeps_tensors = matches!(mode, Mode::Train { .. });
        let [images, ..] = input.shape();
        let mut tensors = vec![Some(Reduced { tensor: input, sums: None })];
        let mut all_statistics = Vec::new();
        let mut requests = Vec::new();
        for (index, layer) in self.architecture.layers.iter().enumerate() {
            let normalization = match mode {
                Mode::Evaluate(calibrated) => {
                    Normalization::Fixed(calibrated.get(index).and_then(Option::as_ref))
                }
                Mode::Continue(_) => Normalization::Fixed(None),
                Mode::Train { .. } | Mode::Sample => Normalization::Batch,
            };
            let call = ForwardCall {
                pass,
                multiplier: layer.multiplier(pass),
                inputs: layer.inputs.iter().map(|&input| kept(&tensors, input)).collect::<Result<_>>()?,
                store: &self.store,
                normalization,
                noise_key: noise_key(noise, layer),
                past: if let Mode::Continue(pasts) = mode { pasts.get(index) } else { None },
            };
            let Forward { kernel, statistics } = layer.operation.forward(call)?;

            let shortcut = layer.shortcut.map(|shortcut| kept(&tensors, shortcut)).transpose()?;
            let is_reduced = matches!(normalization, Normalization::Batch) && self.is_normalized(index + 1);
            let epilogue = Epilogue {
                add: shortcut.map(|shortcut| &shortcut.tensor),
                activation: layer.activation,
                reduction: is_reduced.then_some(Reduction::Squares),
                pointwise_outputs: self.pointwise_outputs(index + 1),
                ..Epilogue::default()
            };
            let site = pass.site(&layer.name, "output", Role::Activation);
            let (output, request) = pass.store_repeatably(site, epilogue, &kernel)?;
            drop(kernel);
            tensors.push(Some(output));
            all_statistics.push(statistics);
            requests.push(request);

            for tensor in layer.reads() {
                let is_done_with = self.architecture.readers[tensor].last() == Some(&index);
                // A dump holds the tensor anyway, and a deferred one takes no memory.
                let is_free =
                    pass.dump.is_some() || kept(&tensors, tensor).is_ok_and(|own| own.tensor.is_deferred());
                let is_recomputed = !is_free && self.architecture.is_recomputed(tensor, images);
                if is_done_with && (!keeps_tensors || is_recomputed) {
                    tensors[tensor] = None;
                }
            }
        }
        let output = tensors.pop().flatten().context("a network has no output")?.tensor;
        Ok(Tape { output, statistics: all_statistics, tensors, requests, noise })
    }

    /// As [`Epilogue::pointwise_outputs`].
    fn pointwise_outputs(&self, tensor: TensorIndex) -> Option<usize> {
        let outputs = self.architecture.readers[tensor].iter().map(|&reader| {
            let reader = &self.architecture.layers[reader];
            reader.operation.pointwise_outputs().filter(|_| reader.shortcut != Some(tensor))
        });
        outputs.sum::<Option<usize>>().filter(|&outputs| outputs > 0)
    }

    /// Whether some layer needs this tensor's sums.
    fn is_normalized(&self, tensor: TensorIndex) -> bool {
        let mut readers =
            self.architecture.readers[tensor].iter().map(|&reader| &self.architecture.layers[reader]);
        readers.any(|layer| layer.inputs.contains(&tensor) && layer.operation.reduces_input())
    }
}
