//! A network as a graph of plain operations, which is checked as it is built.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::operation::Operation;
use super::parameter_spec::{Buffer, BufferId, ParameterId, ParameterSpec};
use super::shape::Shape;

/// The kernels index one image's values with 32 bits.
const MAX_VALUES: usize = 1 << 31;

/// A tensor of the forward pass: 0 is the graph's input, and i + 1 is the output of node i.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ValueId(pub(super) usize);

#[derive(Clone)]
pub(super) struct Node {
    pub name: String,
    pub operation: Arc<dyn Operation>,
    pub inputs: Vec<ValueId>,
}

/// Each node comes after those that it reads, and the last one gives the output.
#[derive(Clone)]
pub struct Graph {
    pub(super) nodes: Vec<Node>,
    /// For each value.
    pub(super) shapes: Vec<Shape>,
    pub(super) parameters: Vec<ParameterSpec>,
    pub(super) buffers: Vec<Buffer>,
}

/// Each file in `operations` gives this a method that adds its operation.
#[derive(Clone)]
pub struct GraphBuilder {
    graph: Graph,
    names: HashSet<String>,
}

impl GraphBuilder {
    pub const INPUT: ValueId = ValueId(0);

    pub fn new(input: Shape) -> Self {
        let graph =
            Graph { nodes: Vec::new(), shapes: vec![input], parameters: Vec::new(), buffers: Vec::new() };
        Self { graph, names: HashSet::new() }
    }

    pub fn shape(&self, value: ValueId) -> Shape {
        self.graph.shapes[value.0]
    }

    pub fn parameter(&mut self, spec: ParameterSpec) -> ParameterId {
        self.graph.parameters.push(spec);
        ParameterId(self.graph.parameters.len() - 1)
    }

    pub(super) fn spec(&self, parameter: ParameterId) -> &ParameterSpec {
        &self.graph.parameters[parameter.0]
    }

    pub(super) fn buffer(&mut self, name: String, values: Vec<f32>) -> BufferId {
        self.graph.buffers.push(Buffer { name, values });
        BufferId(self.graph.buffers.len() - 1)
    }

    /// Adds a node under a name of its own, and returns its output.
    pub(super) fn node(
        &mut self,
        name: &str,
        operation: impl Operation + 'static,
        inputs: &[ValueId],
    ) -> Result<ValueId> {
        let input_shapes: Vec<Shape> = inputs.iter().map(|&input| self.shape(input)).collect();
        let shape = operation.output_shape(&input_shapes).with_context(|| format!("in {name}"))?;
        ensure!(
            (1..=MAX_VALUES).contains(&shape.values()),
            "the output of {name} would be {shape}, but must have from 1 to {MAX_VALUES} values for each image"
        );
        ensure!(self.names.insert(name.into()), "two nodes are called {name}");
        self.graph.nodes.push(Node {
            name: name.into(),
            operation: Arc::new(operation),
            inputs: inputs.into(),
        });
        self.graph.shapes.push(shape);
        Ok(ValueId(self.graph.nodes.len()))
    }

    /// A name for a node that only follows `value`, such as its activation.
    pub(super) fn name_after(&self, value: ValueId, word: &str) -> String {
        let source = value.0.checked_sub(1).map_or("input", |node| &self.graph.nodes[node].name);
        format!("{source}.{word}")
    }

    /// Checks that every node leads to `output`.
    pub fn finish(self, output: ValueId) -> Result<Graph> {
        let graph = self.graph;
        ensure!(output != Self::INPUT, "a network needs at least one operation");
        let mut is_used = vec![false; graph.shapes.len()];
        is_used[output.0] = true;
        for (index, node) in graph.nodes.iter().enumerate().rev() {
            if !is_used[index + 1] {
                bail!("nothing reads the output of {}", node.name);
            }
            node.inputs.iter().for_each(|input| is_used[input.0] = true);
        }
        let mut names = HashSet::new();
        if let Some(twin) = graph.parameters.iter().find(|parameter| !names.insert(parameter.name())) {
            bail!("two parameters are called {}", twin.name());
        }
        Ok(graph)
    }
}
