//! From a config to its model's architectures.

use std::fmt;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::Config;
use crate::data::{Request, View};
use crate::models::{alexnet, mlp, resnet, wgan};
use crate::nn::Architecture;
use crate::quant::{Role, Watch};
use crate::support::name_of;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Model {
    Resnet,
    Alexnet,
    Wgan,
    Mlp,
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&name_of(self))
    }
}

impl Model {
    pub fn view(self) -> View {
        match self {
            Self::Resnet => View::Cifar,
            Self::Alexnet => View::ImageNet,
            Self::Wgan => View::Square(wgan::SIDE),
            Self::Mlp => View::Plain,
        }
    }

    /// Of the paper's data set.
    pub fn classes(self) -> usize {
        if self == Self::Alexnet { 1000 } else { 10 }
    }
}

impl Config {
    /// A classifier, or the generator and the critic.
    pub fn architectures(&self, classes: usize) -> Result<Vec<Architecture>> {
        let side = self.model.view().side();
        let built = match self.model {
            Model::Resnet => self
                .resnet
                .as_ref()
                .zip(self.depth)
                .map(|(net, depth)| Ok(vec![resnet::build(net, depth, side, classes)?])),
            Model::Alexnet => self.alexnet.as_ref().map(|net| Ok(vec![alexnet::build(net, side, classes)?])),
            Model::Wgan => self.wgan.as_ref().map(|net| Ok(vec![net.generator()?, net.critic()?])),
            Model::Mlp => self.mlp.as_ref().map(|net| Ok(vec![mlp::build(net, side, classes)])),
        };
        built.context("the model's own settings are missing")?
    }

    /// The layers that the training loop adds around the networks, with their roles.
    pub fn outer_layers(&self) -> Vec<(&'static str, Role)> {
        let noise = (self.model == Model::Wgan).then_some(("noise", Role::Activation));
        [("input", Role::Activation), ("loss", Role::Delta)].into_iter().chain(noise).collect()
    }

    /// Each layer, the outer ones first, with the tensors that it may store.
    pub fn sites<'a>(&self, architectures: &'a [Architecture]) -> Vec<(&'a str, Vec<String>)> {
        let only = |role| vec![if role == Role::Delta { "delta" } else { "output" }.to_owned()];
        let mut sites: Vec<_> =
            self.outer_layers().into_iter().map(|(layer, role)| (layer, only(role))).collect();
        for (position, architecture) in architectures.iter().enumerate() {
            // The second network is the critic.
            let parts = &["", ".gradient", ".state", ".clipped"][..3 + position];
            for (index, layer) in architecture.layers.iter().enumerate() {
                let own = architecture
                    .blueprints(index)
                    .into_iter()
                    .flat_map(|own| parts.iter().map(move |part| format!("{}{part}", own.tensor)));
                // Only the critic passes an error back to its input.
                let delta = (layer.input > 0 || position == 1).then(|| "delta".into());
                sites.push((&layer.name, ["output".into()].into_iter().chain(delta).chain(own).collect()));
            }
        }
        sites
    }

    pub fn request(&self) -> Request {
        let Self { train_limit, eval_limit, .. } = *self;
        Request { train_limit, eval_limit, ..Request::new(&self.data, self.model.view()) }
    }

    pub fn watch(&self, architectures: &[Architecture]) -> Watch {
        let histograms = self.log.histograms.clone().unwrap_or_else(|| {
            let roles = architectures.last().into_iter().flat_map(Architecture::roles);
            let layers: Vec<_> = roles.filter(|tensor| tensor.1 == Role::Weight).collect();
            let middle = layers[(layers.len() - 1) / 2].0;
            vec![format!("{middle}.weight"), format!("{middle}.output")]
        });
        Watch { count_every: self.log.count_every, trace: self.log.trace.clone(), histograms }
    }
}
