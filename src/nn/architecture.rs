//! A network's layers and parameters, before it has any tensors.

use std::collections::HashMap;

use super::fusion::{Layer, TensorIndex, fuse};
use super::graph::Graph;
use super::operation::Fusible;
use super::parameter_spec::{Buffer, Init, ParameterSpec};
use super::shape::Shape;
use crate::engine::Activation;
use crate::quant::Role;

/// The tensor in a site's name for the delta that a layer passes to its shortcut.
pub(super) const SHORTCUT_DELTA: &str = "shortcut_delta";

/// The tensor in a site's name for the delta that a layer passes to this one of its inputs, counted from 0.
pub(super) fn input_delta_name(input: usize) -> String {
    if input == 0 { "delta".into() } else { format!("delta{}", input + 1) }
}

#[derive(Clone)]
pub struct Architecture {
    pub input: Shape,
    pub layers: Vec<Layer>,
    pub parameters: Vec<ParameterSpec>,
    /// With their first values.
    pub(super) buffers: Vec<Buffer>,
    /// For each tensor, the layers that read it, in order. One that reads it twice is there twice.
    pub(super) readers: Vec<Vec<usize>>,
    /// For each tensor, whether any parameter lies upstream of it, so that training needs its delta.
    pub(super) follows_parameters: Vec<bool>,
}

/// The tensors that one layer may store, as the last parts of their sites' names.
pub struct LayerSites<'a> {
    pub layer: &'a Layer,
    pub deltas: Vec<String>,
    pub parameters: Vec<&'a ParameterSpec>,
}

impl Architecture {
    pub fn new(graph: Graph) -> Self {
        let layers = fuse(&graph);
        let mut readers = vec![Vec::new(); layers.len() + 1];
        let mut follows_parameters = vec![false];
        for (index, layer) in layers.iter().enumerate() {
            layer.reads().for_each(|tensor| readers[tensor].push(index));
            let follows =
                layer.operation.has_parameters() || layer.reads().any(|tensor| follows_parameters[tensor]);
            follows_parameters.push(follows);
        }
        let Graph { shapes, parameters, buffers, .. } = graph;
        Self { input: shapes[0], layers, parameters, buffers, readers, follows_parameters }
    }

    /// Starts given parameters at zero instead, for a network whose values will come from a checkpoint. The
    /// file that gave them may be gone.
    pub fn forget_given_values(&mut self) {
        let given = self.parameters.iter_mut().filter(|spec| matches!(spec.init, Init::Given(_)));
        given.for_each(|spec| spec.init = Init::Constant(0.0));
    }

    pub fn output(&self) -> Shape {
        self.layers.last().map_or(self.input, |layer| layer.shape)
    }

    /// The activation that made the output, whose derivative belongs in the output's delta.
    pub fn output_activation(&self) -> Activation {
        self.activation_of(self.layers.len())
    }

    /// The activation that was fused into the layer that stores this tensor.
    pub(super) fn activation_of(&self, tensor: TensorIndex) -> Activation {
        tensor.checked_sub(1).map_or(Activation::Identity, |layer| self.layers[layer].activation)
    }

    pub fn parameter_count(&self) -> u64 {
        self.parameters.iter().map(ParameterSpec::count).fold(0, u64::saturating_add)
    }

    pub fn needs_calibration(&self) -> bool {
        self.layers.iter().any(|layer| layer.operation.needs_calibration())
    }

    /// Each layer's sites. The network's input has a delta only `with_input_delta`.
    pub fn sites(&self, with_input_delta: bool) -> Vec<LayerSites<'_>> {
        let mut parameters: HashMap<&str, Vec<&ParameterSpec>> = HashMap::new();
        self.parameters.iter().for_each(|spec| parameters.entry(&spec.layer).or_default().push(spec));
        let sites = |(index, layer): (usize, &'_ Layer)| {
            let has_delta = |tensor: TensorIndex| with_input_delta || self.follows_parameters[tensor];
            let stores_unchanged = |tensor| has_delta(tensor) && !self.can_share_delta(index, tensor);
            let is_sum = layer.operation.fusible() == Fusible::Sum;
            let inputs = layer.inputs.iter().enumerate();
            let stored = inputs
                .filter(|&(_, &tensor)| if is_sum { stores_unchanged(tensor) } else { has_delta(tensor) });
            let shortcut =
                layer.shortcut.filter(|&tensor| stores_unchanged(tensor)).map(|_| SHORTCUT_DELTA.into());
            LayerSites {
                layer: &self.layers[index],
                deltas: stored.map(|(input, _)| input_delta_name(input)).chain(shortcut).collect(),
                parameters: parameters.remove(layer.name.as_str()).unwrap_or_default(),
            }
        };
        self.layers.iter().enumerate().map(sites).collect()
    }

    /// Whether a layer that passes its own delta on to `tensor` can do so without storing it again: there is
    /// no earlier share to add, and no derivative that is left for this layer to apply.
    pub(super) fn can_share_delta(&self, layer: usize, tensor: TensorIndex) -> bool {
        match self.readers[tensor][..] {
            [_] => self.activation_of(tensor) == Activation::Identity,
            [.., before, last] => last == layer && before != layer,
            [] => false,
        }
    }

    /// Each layer with each role that its tensors have.
    pub fn roles(&self) -> impl Iterator<Item = (&str, Role)> {
        self.sites(false).into_iter().flat_map(|LayerSites { layer, parameters, .. }| {
            let of_parameters: &[Role] = match parameters.first().map(|spec| spec.role) {
                None => &[],
                Some(Role::Norm) => &[Role::Norm],
                Some(_) => &[Role::Weight, Role::Gradient, Role::State],
            };
            [Role::Activation, Role::Delta]
                .iter()
                .chain(of_parameters)
                .map(|&role| (layer.name.as_str(), role))
        })
    }
}
