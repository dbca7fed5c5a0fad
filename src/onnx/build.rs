//! From steps to a graph, with the file's weights or with new ones.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::constants::{Budget, Constant};
use super::input::Pixels;
use super::names::name_steps;
use super::options::Options;
use super::steps::{BatchNorm, ChannelValues, Kind, Step, StepId, Steps, Weights, needed_for};
use crate::engine::Window;
use crate::nn::operations::{BatchNormSpec, Coefficient, DropoutScaling, RunningStatistics};
use crate::nn::{Graph, GraphBuilder, Init, ParameterId, ParameterSpec, Shape, ValueId};
use crate::quant::Role;

pub struct Imported {
    /// From an image to a vector of logits.
    pub graph: Graph,
    pub outputs_in_file: usize,
    pub pixels: Pixels,
    /// Why training this graph would not be training the network that was exported, each with its remedy.
    pub obstacles: Vec<String>,
    /// The name of the layer that was replaced to give `Options::classes` outputs.
    pub new_last_layer: Option<String>,
}

/// The last layer with weights, when it is to get another number of outputs.
#[derive(Clone, Copy)]
struct NewLastLayer {
    step: StepId,
    outputs: usize,
}

/// What must be equal for two layers to share a filter.
#[derive(Clone, PartialEq, Eq, Hash)]
struct FilterKey {
    tie_key: String,
    shape: [usize; 4],
}

struct Builder {
    graph: GraphBuilder,
    from_scratch: bool,
    new_last_layer: Option<NewLastLayer>,
    filters: HashMap<FilterKey, ParameterId>,
    /// By their filters and their names. Only layers that share a filter share a bias.
    biases: HashMap<(FilterKey, Option<Arc<str>>), ParameterId>,
    budget: Budget,
}

/// The result has no obstacles yet.
pub fn build(steps: &Steps, options: &Options) -> Result<Imported> {
    let needed = needed_for(&steps.list, &[steps.output]);
    let mut names = name_steps(&steps.list, &needed);
    let outputs_in_file = steps.list[steps.output].shape.channels;
    let new_last_layer = match options.classes.filter(|&classes| classes != outputs_in_file) {
        Some(outputs) => {
            let step = last_layer(steps, &names).with_context(|| {
                format!(
                    "its {outputs_in_file} outputs cannot be replaced by {outputs}; export the network with \
                     {outputs} outputs"
                )
            })?;
            Some(NewLastLayer { step, outputs })
        }
        None => None,
    };

    let mut builder = Builder {
        graph: GraphBuilder::new(steps.list[0].shape),
        from_scratch: options.from_scratch,
        new_last_layer,
        filters: HashMap::new(),
        biases: HashMap::new(),
        budget: Budget::default(),
    };
    let mut values = vec![GraphBuilder::INPUT; steps.list.len()];
    for id in needed {
        let step = &steps.list[id];
        let inputs = Vec::from_iter(step.inputs.iter().map(|&input| values[input]));
        values[id] = builder.add_step(id, step, &names[&id], &inputs)?;
    }
    Ok(Imported {
        graph: builder.graph.finish(values[steps.output])?,
        outputs_in_file,
        pixels: Pixels::of(steps),
        obstacles: Vec::new(),
        new_last_layer: new_last_layer.and_then(|layer| names.remove(&layer.step)),
    })
}

/// The last layer with weights, if all that follows it would work with any number of channels.
fn last_layer(steps: &Steps, names: &HashMap<StepId, String>) -> Result<StepId> {
    let mut id = steps.output;
    loop {
        let step = &steps.list[id];
        match step.kind {
            Kind::Linear(_) | Kind::Conv(Window { groups: 1, .. }, _) => return Ok(id),
            Kind::Activation(_) | Kind::Pool(..) | Kind::Dropout { .. } | Kind::ScalarAffine(_) => {
                id = step.inputs[0]
            }
            Kind::Image => bail!("it has no layer with weights"),
            _ => bail!("it ends with {}, and not with a linear layer or a plain convolution", names[&id]),
        }
    }
}

fn given(constant: &Constant) -> Init {
    let constant = constant.clone();
    Init::Given(Arc::new(move || Ok(constant.decode())))
}

/// A linear layer's matrix for an input that it reads pixel by pixel, reordered to read it channel by channel.
fn deinterleaved(matrix: &Constant, input: Shape) -> Init {
    let matrix = matrix.clone();
    let pixels = input.height * input.width;
    Init::Given(Arc::new(move || {
        let values = matrix.decode();
        let columns = (0..input.values()).map(|column| column % pixels * input.channels + column / pixels);
        Ok(values.chunks(input.values()).flat_map(|row| columns.clone().map(|column| row[column])).collect())
    }))
}

impl Builder {
    fn add_step(&mut self, id: StepId, step: &Step, name: &str, inputs: &[ValueId]) -> Result<ValueId> {
        let x = inputs[0];
        let input_shape = self.graph.shape(x);
        match &step.kind {
            Kind::Conv(window, weights) => self.add_weighted(id, name, x, Some(*window), weights),
            Kind::Linear(weights) => self.add_weighted(id, name, x, None, weights),
            Kind::BatchNorm(norm) => {
                let spec = self.batch_norm_spec(norm);
                self.graph.batch_norm_with(name, x, spec)
            }
            Kind::Activation(function) => self.graph.activation(name, x, *function),
            Kind::Pool(pooling, window) => self.graph.pool(name, x, *pooling, *window),
            Kind::ScalarAffine(affine) => {
                let gain = self.uniform(affine.gain, input_shape.channels)?;
                let offset = self.uniform(affine.offset, input_shape.channels)?;
                self.graph.channel_affine(name, x, gain, offset)
            }
            Kind::ChannelGain(gain) => {
                let gain = self.coefficient(name, "weight", gain);
                let offset = self.uniform(0.0, input_shape.channels)?;
                self.graph.channel_affine(name, x, gain, offset)
            }
            Kind::ChannelOffset(offset) => {
                let gain = self.uniform(1.0, input_shape.channels)?;
                let offset = self.coefficient(name, "bias", offset);
                self.graph.channel_affine(name, x, gain, offset)
            }
            Kind::Add => self.graph.add(name, x, inputs[1]),
            Kind::Multiply => self.graph.multiply(name, x, inputs[1]),
            Kind::Concat => self.graph.concat(name, inputs),
            Kind::Broadcast => self.graph.broadcast(name, x, step.shape.size()),
            Kind::Reshape => self.graph.reshape(name, x, step.shape),
            Kind::Dropout { keep } => self.graph.dropout(name, x, *keep, DropoutScaling::InTraining),
            Kind::Image | Kind::Pad(_) | Kind::Erf | Kind::Cube => bail!("{name} cannot stand alone"),
        }
    }

    /// A convolution, or without a window a linear layer.
    fn add_weighted(
        &mut self,
        id: StepId,
        name: &str,
        x: ValueId,
        conv_window: Option<Window>,
        weights: &Weights,
    ) -> Result<ValueId> {
        let input = self.graph.shape(x);
        let window = conv_window.unwrap_or(Window::whole(input.size()));
        let replacement = self.new_last_layer.filter(|layer| layer.step == id);
        let outputs = replacement.map_or(weights.outputs, |layer| layer.outputs);
        ensure!(outputs > 0, "{name} would have no outputs");
        let group_inputs = input.channels / window.groups;
        let shape = [window.size[0], window.size[1], group_inputs, outputs];

        // PyTorch's kaiming_uniform with a = √5 comes to the bound that it also gives to biases.
        let fresh = Init::Uniform(((window.taps() * group_inputs) as f32).sqrt().recip());
        let is_fresh = self.from_scratch || replacement.is_some();
        let init = |constant: &Constant| if is_fresh { fresh.clone() } else { given(constant) };

        let rank = if conv_window.is_some() { 4 } else { 2 };
        let tie_key = weights.tie_key.clone().filter(|_| replacement.is_none());
        let key = FilterKey { tie_key: tie_key.unwrap_or_else(|| name.into()), shape };
        let filter = *self.filters.entry(key.clone()).or_insert_with(|| {
            let init = match weights.reads_interleaved && !is_fresh {
                true => deinterleaved(&weights.filter, input),
                false => init(&weights.filter),
            };
            self.graph.parameter(ParameterSpec { rank, ..ParameterSpec::filter(name, shape, init) })
        });
        let bias = weights.bias.as_ref().map(|bias| {
            let entry = self.biases.entry((key, bias.name.clone()));
            *entry.or_insert_with(|| self.graph.bias(name, outputs, &init(bias)))
        });
        self.graph.conv_with(name, x, window, filter, bias)
    }

    fn batch_norm_spec(&self, norm: &BatchNorm) -> BatchNormSpec {
        let start = |values: &[f32], default: f32| match self.from_scratch {
            true => vec![default; values.len()],
            false => values.to_vec(),
        };
        let running = RunningStatistics {
            mean: start(&norm.mean, 0.0),
            variance: start(&norm.variance, 1.0),
            momentum: norm.momentum,
        };
        BatchNormSpec {
            epsilon: norm.epsilon,
            gamma: Init::values(start(&norm.gamma, 1.0)),
            beta: Init::values(start(&norm.beta, 0.0)),
            is_trained: norm.is_trained,
            running: Some(running),
        }
    }

    fn uniform(&self, value: f32, channels: usize) -> Result<Coefficient> {
        self.budget.spend(channels)?;
        Ok(Coefficient::Fixed(vec![value; channels]))
    }

    /// PyTorch has no default for a bare parameter, so even a run from scratch starts it from the file's values.
    fn coefficient(&mut self, layer: &str, tensor: &'static str, source: &ChannelValues) -> Coefficient {
        let values = source.values.clone();
        if !source.is_trained {
            return Coefficient::Fixed(values);
        }
        let spec = ParameterSpec::vector(layer, tensor, Role::Weight, values.len(), Init::values(values));
        Coefficient::Trained(self.graph.parameter(spec))
    }
}
