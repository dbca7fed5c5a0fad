//! From a file's nodes to steps.
//!
//! The nodes are taken in order. One whose inputs are all constant is computed at once, and any other adds steps.
//! A node that is refused does not end the walk, so that one error can name them all.

mod elementwise;
mod layout;
mod outline;
mod parameters;
mod refusals;
mod shapes;
mod weighted;
mod windows;

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

pub use self::outline::Outline;
use self::refusals::Refusals;
use super::constants::{Budget, Constant, Operands, dims, fold};
use super::exporter::{Exporter, module_of};
use super::input::ImageInput;
use super::options::Options;
use super::patterns::find_activations;
use super::printable::printable;
use super::proto::{NodeProto, TensorProto};
use super::steps::{Kind, ScalarAffine, Step, StepId, Steps};
use crate::engine::Activation;
use crate::nn::Shape;

/// Stands in for a batch size that the file leaves open. It is a prime that no layer is likely to have as a
/// size, so a reshape that mixes images cannot pass for one that keeps them apart.
const OPEN_BATCH: usize = 7919;

/// The graph's own limit on the values of one image, which here keeps sizes from overflowing.
const MAX_VALUES: usize = 1 << 31;

/// A tensor that depends on the images.
#[derive(Clone)]
struct Features {
    step: StepId,
    /// As the file sees them, with the batch first. The step holds the same values, but maybe
    /// in another shape, since a reshape becomes a step only when something needs it to.
    dims: Vec<usize>,
    /// Whether the file has the step's values pixel by pixel, in place of channel by channel.
    is_interleaved: bool,
}

impl Features {
    fn new(step: StepId, dims: Vec<usize>) -> Self {
        Self { step, dims, is_interleaved: false }
    }
}

#[derive(Clone)]
enum Value {
    Constant(Constant),
    Features(Features),
    /// Comes from a node that was refused.
    Unknown,
}

pub struct Translation<'a> {
    pub steps: Steps<'a>,
    /// See [`super::Imported::obstacles`].
    pub obstacles: Vec<String>,
}

struct Translator<'a> {
    exporter: &'a Exporter<'a>,
    outline: &'a Outline<'a>,
    initializers: HashMap<&'a str, &'a TensorProto>,
    values: HashMap<&'a str, Value>,
    steps: Vec<Step<'a>>,
    /// The module of the node that is being translated.
    module: String,
    /// For each step, whether it or any before it on its path has parameters.
    follows_parameters: Vec<bool>,
    /// The initializers so far that training changes.
    uses: Uses,
    budget: Budget,
    obstacles: Vec<String>,
}

/// What the initializers so far have become. A key is equal for two uses only if they share one parameter.
#[derive(Default)]
struct Uses {
    first_keys: HashMap<Arc<str>, String>,
    /// By the names that the tensors had in the network, as far as the file shows their modules.
    first_keys_in_modules: HashMap<String, String>,
}

/// A node on its way to becoming steps.
#[derive(Clone)]
struct Call<'a> {
    node: &'a NodeProto,
    operands: Operands<'a>,
    /// None for an input that is left out, or that is constant.
    features: Vec<Option<Features>>,
}

impl Call<'_> {
    fn input(&self, index: usize) -> Result<&Features> {
        let features = self.features.get(index).and_then(Option::as_ref);
        features.with_context(|| format!("its input {} must come from the images", index + 1))
    }
}

pub fn translate<'a>(
    outline: &'a Outline<'a>,
    input: ImageInput,
    exporter: &'a Exporter<'a>,
    options: &Options,
) -> Result<Translation<'a>> {
    let shape = Shape::new([options.side; 2], input.channels);
    ensure!((1..=MAX_VALUES).contains(&shape.values()), "its input cannot be {shape}");
    let batch = outline.image.sizes().first().copied().flatten().unwrap_or(OPEN_BATCH);
    let image = Features::new(0, vec![batch, shape.channels, shape.height, shape.width]);
    dims::count(&image.dims)?;
    let mut translator = Translator {
        exporter,
        outline,
        initializers: outline.graph.initializer.iter().map(|tensor| (tensor.name.as_str(), tensor)).collect(),
        values: HashMap::new(),
        steps: vec![Step { kind: Kind::Image, inputs: Vec::new(), shape, node: None, module: String::new() }],
        module: String::new(),
        follows_parameters: vec![false],
        uses: Uses::default(),
        budget: Budget::default(),
        obstacles: Vec::new(),
    };
    let image = if input.is_channels_last { translator.channels_last(&image) } else { image };
    translator.values.insert(&outline.image.name, Value::Features(image));

    let mut refusals = Refusals::default();
    for &node in &outline.nodes {
        let value =
            outline.screen(node).and_then(|()| translator.translate_node(node)).unwrap_or_else(|error| {
                refusals.add(node, &error);
                Value::Unknown
            });
        if matches!(value, Value::Unknown) {
            translator.values.extend(node.output.iter().map(|name| (name.as_str(), Value::Unknown)));
        }
        translator.values.insert(node.output_name(), value);
    }
    find_activations(&mut translator.steps);
    refusals.add_leftovers(&translator.steps, &translator.loose_ends());
    refusals.into_result()?;

    let output = translator.logits(options.drops_sigmoid)?;
    Ok(Translation { steps: Steps { list: translator.steps, output }, obstacles: translator.obstacles })
}

impl<'a> Translator<'a> {
    fn value(&self, name: &str) -> Result<Value> {
        if let Some(value) = self.values.get(name) {
            return Ok(value.clone());
        }
        let Some(tensor) = self.initializers.get(name) else {
            bail!(
                "it reads {}, which is neither an initializer nor the first output of an earlier node",
                printable(name)
            )
        };
        let constant =
            Constant::stored(tensor).with_context(|| format!("in the tensor {}", printable(name)))?;
        Ok(Value::Constant(constant.named(name)))
    }

    fn translate_node(&mut self, node: &'a NodeProto) -> Result<Value> {
        let mut call =
            Call { node, operands: Operands { node, constants: Vec::new() }, features: Vec::new() };
        for index in 0..node.input.len() {
            let (constant, features) =
                match node.input_name(index).map(|name| self.value(name)).transpose()? {
                    Some(Value::Constant(constant)) => (Some(constant), None),
                    Some(Value::Features(features)) => (None, Some(features)),
                    Some(Value::Unknown) => return Ok(Value::Unknown),
                    None => (None, None),
                };
            call.operands.constants.push(constant);
            call.features.push(features);
        }
        if self.outline.depends_on_images(node.output_name()) {
            self.module = module_of(node);
            let features = self.add_steps(&call)?;
            self.check_constants(&call);
            return Ok(Value::Features(features));
        }
        let mut constant = match call.input(0) {
            // Only Shape and Size make a constant from the images.
            Ok(x) => call.operands.measure(&x.dims, &self.budget)?,
            Err(_) => fold(&call.operands, &self.budget)?,
        };
        if constant.name.is_none() && !constant.is_integer {
            let inputs = call.operands.constants.iter().take(node.data_inputs().len());
            constant.source = inputs.flatten().find_map(|input| self.parameter_behind(input));
        }
        Ok(Value::Constant(constant))
    }

    fn add_steps(&mut self, call: &Call<'a>) -> Result<Features> {
        match call.node.op_type.as_str() {
            "Conv" => self.conv(call),
            "Gemm" | "MatMul" => self.linear(call),
            "BatchNormalization" => self.batch_norm(call),
            "MaxPool" | "AveragePool" => self.pool(call),
            "GlobalAveragePool" | "GlobalMaxPool" | "ReduceMean" | "ReduceMax" => self.global_pool(call),
            "Pad" => self.pad(call),
            "Reshape" | "Flatten" | "Squeeze" | "Unsqueeze" => self.rearrange(call),
            "Concat" => self.concat(call),
            "Expand" => self.expand(call),
            "Transpose" => self.transpose(call),
            "Sum" if call.features.len() != 2 => self.sum(call),
            "Add" | "Sum" | "Sub" | "Mul" | "Div" => self.arithmetic(call),
            "Softmax" | "LogSoftmax" => self.drop_softmax(call),
            _ => self.unary(call),
        }
    }

    fn push(&mut self, node: &'a NodeProto, kind: Kind, inputs: &[StepId], shape: Shape) -> Result<StepId> {
        ensure!((1..=MAX_VALUES).contains(&shape.values()), "its output would be {shape} for each image");
        let follows_parameters =
            kind.has_parameters() || inputs.iter().any(|&input| self.follows_parameters[input]);
        self.follows_parameters.push(follows_parameters);
        self.steps.push(Step {
            kind,
            inputs: inputs.into(),
            shape,
            node: Some(node),
            module: self.module.clone(),
        });
        Ok(self.steps.len() - 1)
    }

    /// Adds a step that treats every value alike, and so works in whatever shape `x` is held.
    fn push_uniform(&mut self, node: &'a NodeProto, kind: Kind, x: &Features) -> Result<Features> {
        let step = self.push(node, kind, &[x.step], self.steps[x.step].shape)?;
        Ok(Features { step, ..x.clone() })
    }

    /// The steps that are needed even if no other step reads them: the output, and the inputs of the nodes whose
    /// results are unknown. A Pad among those is left out, since the node might have taken it over.
    fn loose_ends(&self) -> Vec<StepId> {
        let is_unknown =
            |node: &&&NodeProto| matches!(self.values.get(node.output_name()), Some(Value::Unknown));
        let inputs = self.outline.nodes.iter().filter(is_unknown).flat_map(|node| &node.input);
        let step_of = |name: &str| match self.values.get(name) {
            Some(Value::Features(features)) => Some(features.step),
            _ => None,
        };
        let is_no_pad = |&step: &StepId| !matches!(self.steps[step].kind, Kind::Pad(_));
        let steps = inputs.filter_map(|name| step_of(name)).filter(is_no_pad);
        steps.chain(step_of(self.outline.output)).collect()
    }

    /// The step that gives the graph's output as a vector.
    fn logits(&mut self, drops_sigmoid: bool) -> Result<StepId> {
        let (Some(Value::Features(output)), Some(last)) =
            (self.values.get(self.outline.output), self.outline.nodes.last())
        else {
            bail!("its output is not computed from its input")
        };
        let mut output = output.clone();
        let values = output.dims[1..].iter().product();
        ensure!(
            output.dims[1] == values || self.steps[output.step].shape.size() == [1, 1],
            "its output is {:?} for each image, but a classifier's is one number for each class; export the \
             network with its pooling and its last layer",
            &output.dims[1..]
        );
        output.dims = vec![output.dims[0], values];
        let step = &self.steps[output.step];
        match step.kind {
            _ if self.outline.ends_with_softmax() => {}
            Kind::Activation(Activation::Sigmoid) if drops_sigmoid => {
                output.step = step.inputs[0];
                if values == 1 {
                    return self.two_classes(last, &output);
                }
            }
            Kind::Activation(Activation::Sigmoid) => self.obstacles.push(
                "it ends with a sigmoid, and the loss would take its probabilities for logits; train on what comes \
                 before it with --set onnx.drop_sigmoid=true"
                    .into(),
            ),
            Kind::Activation(_) => self.obstacles.push(
                "it ends with an activation, which would limit the logits that the loss takes; export the network \
                 without it"
                    .into(),
            ),
            _ => {}
        }
        self.settle(last, &output)
    }

    /// The logits 0 and x, whose softmax gives the second class the probability sigmoid(x).
    fn two_classes(&mut self, node: &'a NodeProto, x: &Features) -> Result<StepId> {
        self.module.clear();
        let zero = self.push_uniform(node, Kind::ScalarAffine(ScalarAffine { gain: 0.0, offset: 0.0 }), x)?;
        self.push(node, Kind::Concat, &[zero.step, x.step], Shape::vector(2))
    }
}
