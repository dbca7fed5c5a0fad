//! The Wasserstein GAN's generator and critic, for 64×64 images.

use std::sync::Arc;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use toml::Table;

use super::model::{Adversarial, Definition, Examples, MAX_WIDTH, Model, ModelKind, Objective};
use crate::data::View;
use crate::engine::{Activation, Window};
use crate::nn::{Graph, GraphBuilder, Init, Shape, ValueId};
use crate::support::ranges::{count, not_negative, positive, within};

pub const KIND: ModelKind = ModelKind {
    name: "wgan",
    recipe: include_str!("../../configs/wgan.toml"),
    about: "Train a Wasserstein GAN on LSUN bedrooms or any other images",
    examples: "\
Examples:
  flextrain wgan --data bedroom_train_lmdb --format flex16+5
  flextrain wgan --data cifar10 --set wgan.width=16 --set wgan.extra_layers=0 --epochs 5
  flextrain wgan --data synthetic --max-steps 1 --set wgan.long_critic_steps=5 --no-fid",
    own_keys: &["wgan"],
    optional_keys: &["input", "fid"],
    file: None,
    pretrained: None,
    flags: &[],
    benchmark_settings: "wgan = { long_first = 0, long_every = 0 }",
    define,
};

const SIDE: usize = 64;
/// Halves the height and width in a convolution, and doubles them in a deconvolution.
const HALVING: Window = Window::square(4, 2, 1);
/// Lies between a 4×4 feature map and a vector.
const WHOLE: Window = Window::square(4, 1, 0);

#[derive(Serialize, Deserialize)]
struct Wgan {
    wgan: Settings,
}

/// The last five are those of [`Adversarial`].
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    width: usize,
    extra_layers: usize,
    noise_size: usize,
    weight_deviation: f64,
    leak: f64,
    norm_epsilon: f64,
    clip: f64,
    critic_steps: u64,
    long_critic_steps: u64,
    long_first: u64,
    long_every: u64,
}

fn define(definition: Definition) -> Result<Arc<dyn Model>> {
    let model: Wgan = definition.settings.try_into()?;
    let settings = &model.wgan;
    within("wgan.width", settings.width, 1, MAX_WIDTH)?;
    within("wgan.noise_size", settings.noise_size, 1, MAX_WIDTH)?;
    within("wgan.extra_layers", settings.extra_layers, 0, 10_000)?;
    not_negative("wgan.weight_deviation", settings.weight_deviation)?;
    within("wgan.leak", settings.leak, 0.0, 1.0)?;
    positive("wgan.norm_epsilon", settings.norm_epsilon)?;
    positive("wgan.clip", settings.clip)?;
    count("wgan.critic_steps", settings.critic_steps)?;
    count("wgan.long_critic_steps", settings.long_critic_steps)?;
    Ok(Arc::new(model))
}

impl Settings {
    fn init(&self) -> Init {
        Init::Normal(self.weight_deviation as f32)
    }

    fn leaky_relu(&self) -> Activation {
        Activation::LeakyRelu(self.leak as f32)
    }

    /// Follows the layer `name`, which gives `x`, with batch norm and leaky ReLU.
    fn normalize(&self, graph: &mut GraphBuilder, name: &str, x: ValueId) -> Result<ValueId> {
        let x = graph.batch_norm(&format!("{name}.bn"), x, self.norm_epsilon as f32)?;
        graph.activate(x, self.leaky_relu())
    }

    /// Convolutions that keep the shape, at the larger end of the network `owner`.
    fn extra_layers(&self, graph: &mut GraphBuilder, owner: &str, mut x: ValueId) -> Result<ValueId> {
        for number in 1..=self.extra_layers {
            let name = format!("{owner}.extra{number}");
            x = graph.conv(&name, x, Window::square(3, 1, 1), self.width, &self.init())?;
            x = self.normalize(graph, &name, x)?;
        }
        Ok(x)
    }

    fn generator(&self) -> Result<Graph> {
        let mut graph = GraphBuilder::new(Shape::vector(self.noise_size));
        let mut x = GraphBuilder::INPUT;
        for (number, window, widths) in [(1, WHOLE, 8), (2, HALVING, 4), (3, HALVING, 2), (4, HALVING, 1)] {
            let name = format!("generator.deconv{number}");
            x = graph.deconv(&name, x, window, widths * self.width, &self.init())?;
            x = self.normalize(&mut graph, &name, x)?;
        }
        let x = self.extra_layers(&mut graph, "generator", x)?;
        let x = graph.deconv("generator.deconv5", x, HALVING, 3, &self.init())?;
        let image = graph.activate(x, Activation::Tanh)?;
        graph.finish(image)
    }

    fn critic(&self) -> Result<Graph> {
        let mut graph = GraphBuilder::new(Shape::image(SIDE));
        let x = graph.conv("critic.conv1", GraphBuilder::INPUT, HALVING, self.width, &self.init())?;
        let x = graph.activate(x, self.leaky_relu())?;
        let mut x = self.extra_layers(&mut graph, "critic", x)?;
        for (number, widths) in [(2, 2), (3, 4), (4, 8)] {
            let name = format!("critic.conv{number}");
            x = graph.conv(&name, x, HALVING, widths * self.width, &self.init())?;
            x = self.normalize(&mut graph, &name, x)?;
        }
        let score = graph.conv("critic.conv5", x, WHOLE, 1, &self.init())?;
        graph.finish(score)
    }
}

impl Model for Wgan {
    fn settings(&self) -> Result<Table> {
        Ok(Table::try_from(self)?)
    }

    fn objective(&self) -> Objective {
        let Settings { clip, critic_steps, long_critic_steps, long_first, long_every, .. } = self.wgan;
        Objective::Generate(Adversarial {
            clip: clip as f32,
            critic_steps,
            long_critic_steps,
            long_first,
            long_every,
        })
    }

    fn examples(&self) -> Examples {
        Examples::Images(View::Square(SIDE))
    }

    fn usual_classes(&self) -> usize {
        0
    }

    fn graphs(&self, _classes: usize) -> Result<Vec<Graph>> {
        Ok(vec![self.wgan.generator()?, self.wgan.critic()?])
    }
}
