//! An architecture with its parameters, and the order in which its layers run.

use anyhow::{Context, Result, ensure};

use super::architecture::{Architecture, Operation, Value};
use super::batch_norm::{self, Statistics};
use super::layers::{Saved, Summed};
use super::{Parameter, Pass};
use crate::engine::{Activation, Epilogue, QTensor, Reduction};
use crate::support::parallel;

pub struct Network {
    pub architecture: Architecture,
    /// For each layer.
    parameters: Vec<Vec<Parameter>>,
    /// For each value, the layers that read it, in order.
    readers: Vec<Vec<usize>>,
}

#[derive(Clone, Copy)]
pub enum Mode<'a> {
    /// Batch statistics and dropout, keeping what the backward pass needs.
    Train { noise: u64 },
    /// Batch statistics, keeping only them and the output.
    Sample,
    /// These statistics, one for each layer, keeping only the output.
    Evaluate(&'a [Statistics]),
}

/// What a forward pass leaves behind.
pub struct Tape {
    pub output: QTensor,
    /// For each layer; empty but for batch norms.
    pub statistics: Vec<Statistics>,
    values: Vec<Option<QTensor>>,
    noise: Option<u64>,
}

/// What a backward pass is for.
#[derive(Clone, Copy)]
pub enum Backward {
    /// Adding to the parameters' gradients.
    Parameters,
    /// Only the delta of an input that came out of this activation.
    Input(Activation),
}

impl Network {
    pub fn new(architecture: Architecture, pass: &Pass, seed: u64, master_weights: bool) -> Result<Self> {
        let (mut parameters, mut readers) = (Vec::new(), vec![Vec::new(); architecture.shapes.len()]);
        for (index, layer) in architecture.layers.iter().enumerate() {
            let create = |blueprint| Parameter::new(pass, layer, blueprint, seed, master_weights);
            parameters.push(architecture.blueprints(index).iter().map(create).collect::<Result<_>>()?);
            std::iter::once(layer.input).chain(layer.shortcut).for_each(|value| readers[value].push(index));
        }
        Ok(Self { architecture, parameters, readers })
    }

    pub fn parameters(&self) -> impl Iterator<Item = &Parameter> {
        self.parameters.iter().flatten()
    }

    pub fn parameters_mut(&mut self) -> impl Iterator<Item = &mut Parameter> {
        self.parameters.iter_mut().flatten()
    }

    /// Most parameters are too small to share among threads, so the threads take one each.
    pub fn each_parameter(&mut self, action: impl Fn(&mut Parameter) -> Result<()> + Sync) -> Result<()> {
        let mut parameters: Vec<_> = self.parameters_mut().collect();
        parallel::each(&mut parameters, &|parameter| action(parameter)).into_iter().collect()
    }

    /// The activation that made the output, whose derivative belongs in the output's delta.
    pub fn output_activation(&self) -> Activation {
        self.architecture.layers.last().map(|layer| layer.activation).unwrap_or_default()
    }

    fn is_normalized(&self, value: Value) -> bool {
        let mut readers = self.readers[value].iter().map(|&reader| &self.architecture.layers[reader]);
        readers.any(|layer| layer.input == value && matches!(layer.operation, Operation::BatchNorm { .. }))
    }

    pub fn forward(&self, pass: &Pass, input: QTensor, mode: Mode) -> Result<Tape> {
        let layers = &self.architecture.layers;
        let noise = if let Mode::Train { noise } = mode { Some(noise) } else { None };
        let (mut values, mut sums, mut all_statistics) =
            (vec![Some(input)], vec![None], Vec::with_capacity(layers.len()));
        for (index, layer) in layers.iter().enumerate() {
            let x = values[layer.input].as_ref().context("a layer's input is gone")?;
            let statistics = match (layer.operation, mode) {
                (_, Mode::Evaluate(fixed)) => fixed.get(index).cloned().unwrap_or_default(),
                (Operation::BatchNorm { epsilon }, _) => {
                    let sums = sums[layer.input]
                        .take()
                        .map_or_else(|| batch_norm::gather(pass.engine, x, Reduction::Squares), Ok)?;
                    Statistics::of(pass.engine, x, &sums, epsilon)?
                }
                _ => Statistics::default(),
            };
            let gathers = self.is_normalized(index + 1) && !matches!(mode, Mode::Evaluate(_));
            let add = layer.shortcut.and_then(|shortcut| values[shortcut].as_ref());
            let epilogue =
                Epilogue { add, reduction: gathers.then_some(Reduction::Squares), ..Epilogue::default() };
            let (output, gathered) = layer.forward(
                pass,
                &self.parameters[index],
                x,
                Saved { statistics: &statistics, noise },
                epilogue,
            )?;
            values.push(Some(output));
            sums.push(gathered);
            all_statistics.push(statistics);
            for read in std::iter::once(layer.input).chain(layer.shortcut) {
                if noise.is_none() && self.readers[read].last() == Some(&index) {
                    values[read] = None;
                }
            }
        }
        let output = values.pop().flatten().context("a network has no output")?;
        Ok(Tape { output, statistics: all_statistics, values, noise })
    }

    /// Passes back the output's `delta`, freeing the tape as it goes. Returns the input's delta if asked for.
    pub fn backward(
        &mut self,
        pass: &Pass,
        tape: Tape,
        delta: QTensor,
        purpose: Backward,
    ) -> Result<Option<QTensor>> {
        let (layers, Tape { statistics, mut values, noise, .. }) = (&self.architecture.layers, tape);
        let mut deltas: Vec<Option<Summed>> = vec![None; layers.len()];
        deltas.push(Some((delta, None)));
        for (index, layer) in layers.iter().enumerate().rev() {
            let delta = deltas.pop().flatten().context("a layer's output is never read")?;
            values.truncate(index + 1);
            if let Some(shortcut) = layer.shortcut {
                ensure!(
                    deltas[shortcut].replace((delta.0.clone(), None)).is_none(),
                    "a shortcut is read again later"
                );
            }
            let x = values[layer.input].as_ref().context("the forward pass kept no tape")?;
            let (source, earlier) = (layer.input.checked_sub(1), deltas[layer.input].take());
            let activation = match (source, purpose) {
                (Some(source), _) => Some(layers[source].activation),
                (None, Backward::Input(activation)) => Some(activation),
                (None, Backward::Parameters) => None,
            };
            // A value's first reader stores its delta last, so it gathers the sums that the source needs.
            let gather =
                source.filter(|_| self.readers[layer.input].first() == Some(&index)).and_then(|source| {
                    layers[source].wanted_sums(values[layers[source].input].as_ref(), &statistics[source])
                });
            let epilogue = activation.map(|activation| Epilogue {
                derivative: (activation != Activation::Identity).then_some((activation, x)),
                add: earlier.as_ref().map(|earlier| &earlier.0),
                reduction: gather,
                ..Epilogue::default()
            });
            let (saved, learns) =
                (Saved { statistics: &statistics[index], noise }, matches!(purpose, Backward::Parameters));
            deltas[layer.input] =
                layer.backward(pass, &mut self.parameters[index], x, &delta, saved, learns, epilogue)?;
        }
        self.each_parameter(|parameter| {
            let Some(summed) = parameter.summed.take() else { return Ok(()) };
            let exact = QTensor::from_values(summed, parameter.value.shape()?, pass.engine.device())?;
            parameter.add_gradient(pass, |epilogue| pass.engine.copy(&exact, epilogue))
        })?;
        Ok(deltas.pop().flatten().map(|delta| delta.0))
    }
}
