//! Which of a network's layers have products, and where their operands are stored.

use super::architecture::Architecture;
use super::fusion::TensorIndex;
use super::operation::{Fusible, Multiplies};
use crate::quant::{Choice, ProductKind, ProductLayer, QuantRules, Role};

impl Architecture {
    /// The layer whose site holds the whole delta of `tensor`. That is its first reader, which runs last, unless
    /// that reader only passes its own delta on.
    fn delta_writer(&self, mut tensor: TensorIndex) -> Option<&str> {
        loop {
            let reader = *self.readers[tensor].first()?;
            let layer = &self.layers[reader];
            let passes_on = layer.operation.fusible() == Fusible::Sum || !layer.inputs.contains(&tensor);
            if !(passes_on && self.can_share_delta(reader, tensor)) {
                return Some(&layer.name);
            }
            tensor = reader + 1;
        }
    }

    /// The layers that have products. `outer_layers` are those that store the network's input and its output's delta.
    /// The input has a delta of its own only `with_input_delta`.
    pub fn product_layers(
        &self,
        rules: &QuantRules,
        outer_layers: [&str; 2],
        with_input_delta: bool,
    ) -> Vec<ProductLayer<'_>> {
        let [input_writer, output_delta_writer] = outer_layers;
        let activation = |tensor: TensorIndex| -> Choice {
            let writer = tensor.checked_sub(1).map_or(input_writer, |layer| &self.layers[layer].name);
            rules.choose(writer, Role::Activation)
        };
        let mut product_layers = Vec::new();
        for (index, layer) in self.layers.iter().enumerate() {
            let weight = match layer.operation.multiplies() {
                Multiplies::Nothing | Multiplies::Table => continue,
                Multiplies::Filter(filter) => rules.choose(&self.parameters[filter.0].layer, Role::Weight),
                Multiplies::Inputs => activation(layer.inputs[layer.inputs.len() - 1]),
            };
            let input = layer.inputs[0];
            let delta =
                rules.choose(self.delta_writer(index + 1).unwrap_or(output_delta_writer), Role::Delta);
            let has_input_gradient = with_input_delta || self.follows_parameters[input];
            let is_computed =
                |&product: &ProductKind| has_input_gradient || product != ProductKind::InputGradient;
            product_layers.push(ProductLayer {
                name: &layer.name,
                kind: layer.kind,
                products: ProductKind::ALL.into_iter().filter(is_computed).collect(),
                stored: [activation(input), weight, delta],
            });
        }
        product_layers
    }
}
