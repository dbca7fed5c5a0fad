//! AlexNet with one tower and no response normalization.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use toml::Table;

use super::model::{Definition, Examples, MAX_WIDTH, Model, ModelKind, Objective};
use crate::data::View;
use crate::engine::Activation::Relu;
use crate::engine::{Pooling, Window};
use crate::nn::operations::DropoutScaling;
use crate::nn::{Graph, GraphBuilder, Init, Shape, ValueId};
use crate::support::ranges::{not_negative, within};

pub const KIND: ModelKind = ModelKind {
    name: "alexnet",
    recipe: include_str!("../../configs/alexnet.toml"),
    about: "Train AlexNet on ImageNet",
    examples: "\
Examples:
  flextrain alexnet --data /datasets/imagenet --format float16
  flextrain alexnet --data synthetic --batch-size 32 --max-steps 20",
    own_keys: &["alexnet"],
    optional_keys: &["input", "bias_optimizer", "classes"],
    file: None,
    pretrained: None,
    flags: &[],
    benchmark_settings: "",
    define,
};

const VIEW: View = View::ImageNet;

/// Each convolution's window, and whether a pool follows it.
const CONVOLUTIONS: [(Window, bool); 5] = [
    (Window::square(11, 4, 3), true),
    (Window::square(5, 1, 2), true),
    (Window::square(3, 1, 1), false),
    (Window::square(3, 1, 1), false),
    (Window::square(3, 1, 1), true),
];

#[derive(Serialize, Deserialize)]
struct Alexnet {
    alexnet: Settings,
}

/// Lists run from conv1 to fc8, whose outputs are the classes.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    outputs: [usize; 7],
    weight_deviations: [f64; 8],
    biases: [f64; 8],
    /// The share of values that dropout keeps.
    keep: f64,
}

fn define(definition: Definition) -> Result<Arc<dyn Model>> {
    let model: Alexnet = definition.settings.try_into()?;
    let Settings { outputs, weight_deviations, biases, keep } = model.alexnet;
    outputs.iter().try_for_each(|&outputs| within("alexnet.outputs", outputs, 1, MAX_WIDTH))?;
    weight_deviations
        .iter()
        .try_for_each(|&deviation| not_negative("alexnet.weight_deviations", deviation))?;
    biases.iter().try_for_each(|&bias| within("alexnet.biases", bias, -1e6, 1e6))?;
    within("alexnet.keep", keep, 0.0, 1.0)?;
    Ok(Arc::new(model))
}

impl Settings {
    /// `layer` counts from 1, here and below.
    fn weight_init(&self, layer: usize) -> Init {
        Init::Normal(self.weight_deviations[layer - 1] as f32)
    }

    fn bias_init(&self, layer: usize) -> Init {
        Init::Constant(self.biases[layer - 1] as f32)
    }

    fn conv(&self, graph: &mut GraphBuilder, x: ValueId, layer: usize, window: Window) -> Result<ValueId> {
        let name = format!("conv{layer}");
        let outputs = self.outputs[layer - 1];
        let filter = graph.filter(&name, x, window, outputs, &self.weight_init(layer));
        let bias = graph.bias(&name, outputs, &self.bias_init(layer));
        graph.conv_with(&name, x, window, filter, Some(bias))
    }

    fn linear(&self, graph: &mut GraphBuilder, x: ValueId, layer: usize, outputs: usize) -> Result<ValueId> {
        let name = format!("fc{layer}");
        let weights = graph.linear_weights(&name, x, outputs, &self.weight_init(layer));
        let bias = graph.bias(&name, outputs, &self.bias_init(layer));
        graph.linear_with(&name, x, weights, Some(bias))
    }
}

impl Model for Alexnet {
    fn settings(&self) -> Result<Table> {
        Ok(Table::try_from(self)?)
    }

    fn objective(&self) -> Objective {
        Objective::CLASSIFY
    }

    fn examples(&self) -> Examples {
        Examples::Images(VIEW)
    }

    fn usual_classes(&self) -> usize {
        1000
    }

    fn graphs(&self, classes: usize) -> Result<Vec<Graph>> {
        let settings = &self.alexnet;
        let mut graph = GraphBuilder::new(Shape::image(VIEW.side()));
        let mut x = GraphBuilder::INPUT;
        for (layer, (window, is_pooled)) in (1..).zip(CONVOLUTIONS) {
            x = settings.conv(&mut graph, x, layer, window)?;
            x = graph.activate(x, Relu)?;
            if is_pooled {
                x = graph.pool(&format!("pool{layer}"), x, Pooling::Max, Window::square(3, 2, 0))?;
            }
        }
        for layer in [6, 7] {
            x = settings.linear(&mut graph, x, layer, settings.outputs[layer - 1])?;
            x = graph.activate(x, Relu)?;
            x = graph.dropout(
                &format!("dropout{layer}"),
                x,
                settings.keep as f32,
                DropoutScaling::InEvaluation,
            )?;
        }
        let logits = settings.linear(&mut graph, x, 8, classes)?;
        Ok(vec![graph.finish(logits)?])
    }
}
