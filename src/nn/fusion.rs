//! Fusing a graph's nodes into layers.
//!
//! A kernel's epilogue can add a tensor and then apply an activation before anything is rounded. So
//! `relu(batch_norm(x) + shortcut)` is three nodes but one layer, which stores one tensor under the batch
//! norm's name. A node joins the layer before it only if nothing else reads that layer's output.

use std::sync::Arc;

use super::graph::{Graph, Node};
use super::operation::{Fusible, Multiplies, Operation};
use super::pass::Pass;
use super::products::Multiplier;
use super::shape::Shape;
use crate::engine::Activation;
use crate::quant::LayerKind;

/// A stored tensor: 0 is the network's input, and i + 1 is the output of layer i.
pub type TensorIndex = usize;

/// One kernel, and what was fused onto it.
#[derive(Clone)]
pub struct Layer {
    pub name: String,
    pub shape: Shape,
    pub(super) operation: Arc<dyn Operation>,
    pub(super) inputs: Vec<TensorIndex>,
    /// Is added to the operation's result.
    pub(super) shortcut: Option<TensorIndex>,
    /// Comes last.
    pub(super) activation: Activation,
    /// How the rules treat its products, if it has any.
    pub(super) kind: LayerKind,
}

impl Layer {
    pub(super) fn multiplier<'a>(&'a self, pass: &'a Pass<'a>) -> Multiplier<'a> {
        Multiplier { pass, layer: &self.name, layer_kind: self.kind }
    }

    /// All tensors that the layer reads, in the order in which the backward pass gives them their deltas.
    pub(super) fn reads(&self) -> impl Iterator<Item = TensorIndex> {
        self.shortcut.into_iter().chain(self.inputs.iter().copied())
    }
}

/// Whether the activation's derivative can be told from its stored output, since its input is never stored.
fn can_be_fused(activation: Activation) -> bool {
    match activation {
        // A negative slope would hide the input's sign.
        Activation::LeakyRelu(slope) => slope >= 0.0,
        // Other bounds might be rounded in the stored output, which would then look unclipped.
        Activation::Clip { .. } => activation == Activation::RELU6,
        _ => activation.fits_epilogue(),
    }
}

pub fn fuse(graph: &Graph) -> Vec<Layer> {
    let mut readers = vec![0; graph.shapes.len()];
    graph.nodes.iter().flat_map(|node| &node.inputs).for_each(|input| readers[input.0] += 1);

    let mut layers: Vec<Layer> = Vec::new();
    // For each of the graph's values so far, the tensor that holds it.
    let mut tensors: Vec<TensorIndex> = vec![0];
    for (node, &shape) in graph.nodes.iter().zip(&graph.shapes[1..]) {
        let inputs: Vec<TensorIndex> = node.inputs.iter().map(|input| tensors[input.0]).collect();
        // Only the input that is computed last can take the node, since the others must be there by then.
        let latest = node.inputs.iter().max_by_key(|input| tensors[input.0]);
        let host = latest.filter(|input| input.0 > 0 && readers[input.0] == 1).map(|input| tensors[input.0]);
        match host {
            Some(host) if try_to_join(&mut layers[host - 1], node, &inputs) => tensors.push(host),
            _ => {
                let Node { name, operation, .. } = node.clone();
                layers.push(Layer {
                    name,
                    shape,
                    operation,
                    inputs,
                    shortcut: None,
                    activation: Activation::Identity,
                    kind: LayerKind::Inner,
                });
                tensors.push(layers.len());
            }
        }
    }
    set_layer_kinds(&mut layers);
    layers
}

/// Marks attention's products, and the first and the last layer with weights.
fn set_layer_kinds(layers: &mut [Layer]) {
    let has_weights =
        |layer: &Layer| matches!(layer.operation.multiplies(), Multiplies::Table | Multiplies::Filter(_));
    let ends = [layers.iter().position(has_weights), layers.iter().rposition(has_weights)];
    for (index, layer) in layers.iter_mut().enumerate() {
        if layer.operation.multiplies() == Multiplies::Inputs {
            layer.kind = LayerKind::Attention;
        } else if ends.contains(&Some(index)) {
            layer.kind = LayerKind::FirstOrLast;
        }
    }
}

/// Fuses `node`, which reads `inputs`, onto the layer that gives the latest of them, if its epilogue has room.
fn try_to_join(layer: &mut Layer, node: &Node, inputs: &[TensorIndex]) -> bool {
    if layer.activation != Activation::Identity || layer.operation.needs_output() {
        return false;
    }
    match node.operation.fusible() {
        Fusible::Sum if layer.shortcut.is_none() => layer.shortcut = inputs.iter().copied().min(),
        Fusible::Activation(activation) if can_be_fused(activation) => layer.activation = activation,
        _ => return false,
    }
    true
}
