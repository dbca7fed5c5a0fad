//! The backward pass.
//!
//! A tensor's delta is the sum of one share from each layer that reads it, times the derivative of the
//! activation that was fused into the tensor's own layer. The readers run from the last to the first. Each
//! stores its share with the sum so far added in, and the final one also applies the derivative and takes the
//! channel sums that the tensor's own layer will need.

use anyhow::{Context, Result};

use super::architecture::{Architecture, SHORTCUT_DELTA, input_delta_name};
use super::forward::{Tape, kept, noise_key};
use super::fusion::TensorIndex;
use super::network::Network;
use super::operation::{BackwardCall, InputDelta};
use super::pass::{Pass, Reduced};
use super::recomputation::Recomputation;
use crate::engine::{Activation, Epilogue, QTensor, Reduction};
use crate::quant::{Role, SiteName};

/// What a backward pass is for.
#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    /// Adding to the parameters' gradients, and updating running statistics.
    Gradients,
    /// Only the delta of an input that came out of this activation.
    InputDelta(Activation),
}

/// The deltas of a pass, as far as they have been summed.
struct Deltas<'a> {
    architecture: &'a Architecture,
    pass: &'a Pass<'a>,
    wanted: Wanted,
    /// For each tensor, the sum of the shares so far.
    sums: Vec<Option<Reduced>>,
    /// For each tensor, how many shares are still to come.
    shares_left: Vec<usize>,
}

impl Network {
    /// Passes back the output's `delta`, freeing the tape as it goes. Returns the input's delta if that is wanted.
    ///
    /// `delta` must have the derivative of [`Architecture::output_activation`] in it.
    pub fn backward(
        &mut self,
        pass: &Pass,
        tape: Tape,
        delta: QTensor,
        wanted: Wanted,
    ) -> Result<Option<QTensor>> {
        let Tape { output, statistics, mut tensors, requests, noise } = tape;
        tensors.push(Some(Reduced { tensor: output, sums: None }));
        let architecture = &self.architecture;
        let mut sums = vec![None; architecture.layers.len()];
        sums.push(Some(Reduced { tensor: delta, sums: None }));
        let shares_left = architecture.readers.iter().map(Vec::len).collect();
        let mut deltas = Deltas { architecture, pass, wanted, sums, shares_left };
        let recomputation =
            Recomputation { architecture, pass, statistics: &statistics, requests: &requests };

        for (index, layer) in architecture.layers.iter().enumerate().rev() {
            let output = tensors.pop().flatten().filter(|_| layer.operation.needs_output());
            // A layer has no delta if nothing upstream of it needs one.
            let Some(delta) = deltas.sums[index + 1].take() else { continue };
            for &input in &layer.inputs {
                recomputation.restore(input, &mut tensors, &self.store)?;
            }
            if let Some(shortcut) = layer.shortcut {
                let site = pass.site(&layer.name, SHORTCUT_DELTA, Role::Delta);
                deltas.add_share(shortcut, InputDelta::Unchanged, &delta.tensor, site, &tensors)?;
            }
            let call = BackwardCall {
                pass,
                multiplier: layer.multiplier(pass),
                inputs: layer
                    .inputs
                    .iter()
                    .map(|&input| Ok(&kept(&tensors, input)?.tensor))
                    .collect::<Result<_>>()?,
                output: output.as_ref().map(|output| &output.tensor),
                delta: &delta,
                statistics: statistics[index].as_ref(),
                noise_key: noise_key(noise, layer),
                learns: wanted == Wanted::Gradients,
            };
            let shares = layer.operation.backward(call, &mut self.store)?;
            for (number, (&input, share)) in layer.inputs.iter().zip(shares).enumerate() {
                let tensor_name = input_delta_name(number);
                let site = pass.site(&layer.name, &tensor_name, Role::Delta);
                deltas.add_share(input, share, &delta.tensor, site, &tensors)?;
            }
        }
        let input_delta = deltas.sums[0].take().map(|delta| delta.tensor);
        self.store.store_remaining_gradients(pass)?;
        Ok(input_delta)
    }
}

impl Deltas<'_> {
    /// Adds one reader's share to the delta of `tensor`. `output_delta` is the delta of that reader's own output.
    fn add_share(
        &mut self,
        tensor: TensorIndex,
        share: InputDelta,
        output_delta: &QTensor,
        site: SiteName,
        tensors: &[Option<Reduced>],
    ) -> Result<()> {
        let activation = match self.wanted {
            Wanted::Gradients if !self.architecture.follows_parameters[tensor] => return Ok(()),
            Wanted::InputDelta(activation) if tensor == 0 => activation,
            _ => self.architecture.activation_of(tensor),
        };
        self.shares_left[tensor] -= 1;
        let is_final = self.shares_left[tensor] == 0;
        let earlier = self.sums[tensor].take();
        let is_activated = activation != Activation::Identity;

        let engine = self.pass.engine;
        let kernel = match share {
            InputDelta::Computed(kernel) => kernel,
            InputDelta::Unchanged if earlier.is_none() && !(is_final && is_activated) => {
                self.sums[tensor] = Some(Reduced { tensor: output_delta.clone(), sums: None });
                return Ok(());
            }
            InputDelta::Unchanged => Box::new(|epilogue: &Epilogue| engine.copy(output_delta, epilogue)),
        };
        // A mask is applied to every partial sum too, so that values which it will drop do not set the scale.
        let applies_derivative = is_activated && (is_final || activation.is_mask());
        let output = &kept(tensors, tensor)?.tensor;
        let epilogue = Epilogue {
            add: earlier.as_ref().map(|earlier| &earlier.tensor),
            derivative: applies_derivative.then_some((activation, output)),
            reduction: if is_final { wanted_reduction(self.architecture, tensor, tensors)? } else { None },
            ..Epilogue::default()
        };
        self.sums[tensor] = Some(self.pass.store(site, epilogue, kernel)?);
        Ok(())
    }
}

/// The sums over this tensor's delta that its own layer will need.
fn wanted_reduction<'a>(
    architecture: &'a Architecture,
    tensor: TensorIndex,
    tensors: &'a [Option<Reduced>],
) -> Result<Option<Reduction<'a>>> {
    let Some(index) = tensor.checked_sub(1) else { return Ok(None) };
    let layer = &architecture.layers[index];
    let input = tensors[*layer.inputs.first().context("a layer has no input")?].as_ref();
    Ok(layer.operation.delta_reduction(input.map(|input| &input.tensor)))
}
