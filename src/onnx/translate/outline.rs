//! What can be told about a graph without any shapes, and so even beyond a node that is refused.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, bail, ensure};

use crate::onnx::constants::FOLDED_OPERATIONS;
use crate::onnx::order::in_order;
use crate::onnx::printable::printable;
use crate::onnx::proto::{GraphProto, NodeProto, ValueInfoProto};

/// The operations whose first input may depend on the images, and no other.
#[rustfmt::skip]
const UNARY_OPERATIONS: &[&str] = &[
    "Conv", "Gemm", "MatMul", "BatchNormalization", "Dropout",
    "MaxPool", "AveragePool", "GlobalAveragePool", "GlobalMaxPool", "ReduceMean", "ReduceMax", "Pad",
    "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Expand", "Identity", "Cast", "Div", "Neg",
    "Relu", "LeakyRelu", "Clip", "Sigmoid", "HardSigmoid", "Tanh", "HardSwish", "Swish", "Gelu", "Erf", "Pow",
];

/// The operations in which any input may depend on the images.
const JOINING_OPERATIONS: &[&str] = &["Add", "Sum", "Sub", "Mul", "Max", "Min", "Concat", "CastLike"];

/// The operations that may stand between a final softmax and the output.
const AFTER_SOFTMAX: &[&str] = &["Log", "Identity", "Cast", "Reshape", "Flatten", "Squeeze"];

pub struct Outline<'a> {
    pub graph: &'a GraphProto,
    pub image: &'a ValueInfoProto,
    pub output: &'a str,
    /// The nodes that the output depends on, in order.
    pub nodes: Vec<&'a NodeProto>,
    /// For each value, how many inputs of those nodes it is. The graph's output counts as one.
    readers: HashMap<&'a str, usize>,
    from_images: HashSet<&'a str>,
    /// The outputs of a softmax at the graph's end and of the nodes after it.
    final_softmax: HashSet<&'a str>,
}

impl<'a> Outline<'a> {
    pub fn of(graph: &'a GraphProto, image: &'a ValueInfoProto) -> Result<Self> {
        let [output] = &graph.output[..] else {
            bail!("it has {} outputs; export a network that returns only its logits", graph.output.len())
        };
        let output = output.name.as_str();
        let mut readers = HashMap::from([(output, 1)]);
        let mut nodes = Vec::new();
        for node in in_order(&graph.node)?.into_iter().rev() {
            if node.output.iter().any(|name| readers.contains_key(name.as_str())) {
                let inputs = node.input.iter().filter(|name| !name.is_empty());
                inputs.for_each(|name| *readers.entry(name).or_default() += 1);
                nodes.push(node);
            }
        }
        nodes.reverse();

        let mut defined: HashSet<&str> =
            graph.initializer.iter().map(|tensor| tensor.name.as_str()).collect();
        defined.insert(&image.name);
        let mut from_images = HashSet::from([image.name.as_str()]);
        for node in &nodes {
            let outputs = node.output.iter().map(String::as_str).filter(|name| !name.is_empty());
            for name in outputs.clone() {
                ensure!(
                    defined.insert(name),
                    "two of its values are called {}; export it again",
                    printable(name)
                );
            }
            if node.data_inputs().iter().any(|name| from_images.contains(name.as_str())) {
                from_images.extend(outputs);
            }
        }
        let final_softmax = final_softmax(&nodes, output);
        Ok(Self { graph, image, output, nodes, readers, from_images, final_softmax })
    }

    pub fn depends_on_images(&self, value: &str) -> bool {
        self.from_images.contains(value)
    }

    pub fn ends_with_softmax(&self) -> bool {
        !self.final_softmax.is_empty()
    }

    pub fn has_one_reader(&self, value: &str) -> bool {
        self.readers.get(value) == Some(&1)
    }

    /// Refuses a node that is unsupported whatever its shapes are.
    pub fn screen(&self, node: &NodeProto) -> Result<()> {
        let operation = node.op_type.as_str();
        let domain = node.domain.as_str();
        ensure!(matches!(domain, "" | "ai.onnx"), "the domain {} is not supported", printable(domain));
        ensure!(!node.output_name().is_empty(), "it has no first output");
        let is_unary = UNARY_OPERATIONS.contains(&operation);
        if FOLDED_OPERATIONS.contains(&operation) && !self.depends_on_images(node.output_name()) {
            return Ok(());
        }
        match operation {
            "Softmax" | "LogSoftmax" | "Log" => {
                ensure!(
                    self.final_softmax.contains(node.output_name()),
                    "it is supported only in a final softmax"
                );
            }
            "Bernoulli" | "RandomUniformLike" | "RandomUniform" => {
                bail!(
                    "of random operations only Dropout with inplace=False is supported; put any other in \
                     evaluation mode to export"
                )
            }
            _ if JOINING_OPERATIONS.contains(&operation) => {}
            _ if is_unary => {
                let mut others = node.input.iter().skip(1);
                ensure!(
                    !others.any(|name| self.depends_on_images(name)),
                    "only its first input may come from the images"
                );
            }
            _ if FOLDED_OPERATIONS.contains(&operation) => bail!("it is supported only on constants"),
            _ => bail!("the operation is not supported"),
        }
        let pads_with_constant = node.text("mode").is_none_or(|mode| mode == b"constant");
        ensure!(operation != "Pad" || pads_with_constant, "only padding with a constant is supported");
        ensure!(
            node.integers("kernel_shape").is_none_or(|sizes| sizes.len() == 2),
            "only 2D windows are supported"
        );
        Ok(())
    }
}

fn final_softmax<'a>(nodes: &[&'a NodeProto], mut value: &'a str) -> HashSet<&'a str> {
    let mut passed = HashSet::new();
    let mut logarithms = 0;
    for node in nodes.iter().rev() {
        if node.output_name() != value {
            continue;
        }
        passed.insert(value);
        logarithms += usize::from(matches!(node.op_type.as_str(), "Log" | "LogSoftmax"));
        match node.op_type.as_str() {
            "Softmax" | "LogSoftmax" if logarithms <= 1 => return passed,
            operation if AFTER_SOFTMAX.contains(&operation) => value = node.input_name(0).unwrap_or_default(),
            _ => break,
        }
    }
    HashSet::new()
}
