//! The pre-activation bottleneck ResNet of depth 9n + 2.

use std::sync::Arc;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};
use toml::Table;

use super::model::{Definition, Examples, MAX_WIDTH, Model, ModelKind, Objective};
use crate::data::View;
use crate::engine::Activation::Relu;
use crate::engine::Window;
use crate::nn::Init::Kaiming;
use crate::nn::{Graph, GraphBuilder, Shape, ValueId};
use crate::support::ranges::{positive, within};

pub const KIND: ModelKind = ModelKind {
    name: "resnet",
    recipe: include_str!("../../configs/resnet.toml"),
    about: "Train a ResNet on CIFAR-10",
    examples: "\
Examples:
  flextrain resnet --format flex16+5                         the paper's run
  flextrain resnet --data synthetic --depth 11 --epochs 4    a small one that needs no data
  flextrain resnet --depth 20 --epochs 2 --set optimizer.drops=1 --out runs/short
  flextrain resnet --out runs/short --resume --epochs 3      go on for one more epoch",
    own_keys: &["depth", "resnet"],
    optional_keys: &["input", "classes"],
    file: None,
    pretrained: None,
    flags: &[],
    benchmark_settings: "",
    define,
};

const VIEW: View = View::Cifar;

const MAX_DEPTH: usize = 100_001;

#[derive(Serialize, Deserialize)]
struct Resnet {
    depth: usize,
    resnet: Settings,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    /// The channels inside the first stage's blocks. Each later stage doubles them.
    width: usize,
    norm_epsilon: f64,
    calibration_share: f64,
}

fn define(definition: Definition) -> Result<Arc<dyn Model>> {
    let model: Resnet = definition.settings.try_into()?;
    let depth = model.depth;
    within("depth", depth, 11, MAX_DEPTH)?;
    let below = depth - (depth - 2) % 9;
    ensure!(depth == below, "`depth` is {depth}, but must be 9n + 2, such as {below} or {}", below + 9);
    within("resnet.width", model.resnet.width, 1, MAX_WIDTH)?;
    positive("resnet.norm_epsilon", model.resnet.norm_epsilon)?;
    within("resnet.calibration_share", model.resnet.calibration_share, 0.0, 1.0)?;
    ensure!(definition.batch_size > 1, "`batch_size` is 1, but batch norm on the logits needs at least 2");
    Ok(Arc::new(model))
}

impl Resnet {
    /// Batch norm and ReLU.
    fn normalize(&self, graph: &mut GraphBuilder, name: &str, x: ValueId) -> Result<ValueId> {
        let x = graph.batch_norm(name, x, self.resnet.norm_epsilon as f32)?;
        graph.activate(x, Relu)
    }

    /// `stage` and `block` count from 1.
    fn block(&self, graph: &mut GraphBuilder, input: ValueId, stage: usize, block: usize) -> Result<ValueId> {
        let name = |layer: &str| format!("stage{stage}.block{block}.{layer}");
        let width = self.resnet.width << (stage - 1);
        let stride = if stage > 1 && block == 1 { 2 } else { 1 };
        let entry = Window::square(1, stride, 0);

        // The stem has normalized the very first block's input already.
        let x = if stage == 1 && block == 1 { input } else { self.normalize(graph, &name("bn1"), input)? };
        let shortcut =
            if block == 1 { graph.conv(&name("projection"), x, entry, 4 * width, &Kaiming)? } else { input };
        let x = graph.conv(&name("conv1"), x, entry, width, &Kaiming)?;
        let x = self.normalize(graph, &name("bn2"), x)?;
        let x = graph.conv(&name("conv2"), x, Window::square(3, 1, 1), width, &Kaiming)?;
        let x = self.normalize(graph, &name("bn3"), x)?;
        let x = graph.conv(&name("conv3"), x, Window::POINT, 4 * width, &Kaiming)?;
        graph.add(&name("sum"), x, shortcut)
    }
}

impl Model for Resnet {
    fn settings(&self) -> Result<Table> {
        Ok(Table::try_from(self)?)
    }

    fn objective(&self) -> Objective {
        Objective::Classify { calibration_share: self.resnet.calibration_share }
    }

    fn examples(&self) -> Examples {
        Examples::Images(VIEW)
    }

    fn usual_classes(&self) -> usize {
        10
    }

    fn title(&self) -> Option<String> {
        Some(format!("resnet-{}", self.depth))
    }

    fn graphs(&self, classes: usize) -> Result<Vec<Graph>> {
        let mut graph = GraphBuilder::new(Shape::image(VIEW.side()));
        let x = graph.conv(
            "stem.conv",
            GraphBuilder::INPUT,
            Window::square(3, 1, 1),
            self.resnet.width,
            &Kaiming,
        )?;
        let mut x = self.normalize(&mut graph, "stem.bn", x)?;
        for stage in 1..=3 {
            for block in 1..=self.depth / 9 {
                x = self.block(&mut graph, x, stage, block)?;
            }
        }
        let x = self.normalize(&mut graph, "head.bn", x)?;
        let x = graph.global_average("head.pool", x)?;
        let x = graph.linear("head.linear", x, classes, &Kaiming)?;
        let logits = graph.batch_norm("head.logits", x, self.resnet.norm_epsilon as f32)?;
        Ok(vec![graph.finish(logits)?])
    }
}
