//! The two-layer perceptron of the paper's Autoflex figure.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use toml::Table;

use super::model::{Definition, Examples, MAX_WIDTH, Model, ModelKind, Objective};
use crate::data::View;
use crate::engine::Activation::Relu;
use crate::nn::{Graph, GraphBuilder, Init, Shape};
use crate::support::ranges::{not_negative, within};

pub const KIND: ModelKind = ModelKind {
    name: "mlp",
    recipe: include_str!("../../configs/mlp.toml"),
    about: "Train the perceptron of the paper's Autoflex figure",
    examples: "\
Examples:
  flextrain mlp --trace 'fc1.*'                  record Autoflex at work
  flextrain mlp --data synthetic --format flex8+5",
    own_keys: &["mlp"],
    optional_keys: &["input", "classes"],
    file: None,
    pretrained: None,
    flags: &[],
    benchmark_settings: "",
    define,
};

const VIEW: View = View::Plain;

#[derive(Serialize, Deserialize)]
struct Mlp {
    mlp: Settings,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    hidden: usize,
    /// Weights start uniform in ± this.
    weight_range: f64,
}

fn define(definition: Definition) -> Result<Arc<dyn Model>> {
    let model: Mlp = definition.settings.try_into()?;
    within("mlp.hidden", model.mlp.hidden, 1, MAX_WIDTH)?;
    not_negative("mlp.weight_range", model.mlp.weight_range)?;
    Ok(Arc::new(model))
}

impl Model for Mlp {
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
        10
    }

    fn graphs(&self, classes: usize) -> Result<Vec<Graph>> {
        let init = Init::Uniform(self.mlp.weight_range as f32);
        let mut graph = GraphBuilder::new(Shape::image(VIEW.side()));
        let x = graph.linear("fc1", GraphBuilder::INPUT, self.mlp.hidden, &init)?;
        let x = graph.activate(x, Relu)?;
        let logits = graph.linear("fc2", x, classes, &init)?;
        Ok(vec![graph.finish(logits)?])
    }
}
