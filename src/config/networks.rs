//! From a config to its networks, their sites and their data.

use anyhow::{Result, ensure};

use super::Config;
use crate::data::{Dataset, Request, View};
use crate::models::Objective;
use crate::nn::{Architecture, Shape};
use crate::quant::{LogOptions, Role};
use crate::support::error::usage;

/// The tensors that one layer may store.
pub struct SiteList<'a> {
    pub layer: &'a str,
    /// The shape of its output. The layers that a task adds around the networks have none of their own.
    pub shape: Option<Shape>,
    /// The last parts of the sites' names.
    pub tensors: Vec<String>,
}

impl SiteList<'_> {
    pub fn names(&self) -> impl Iterator<Item = String> {
        self.tensors.iter().map(|tensor| format!("{}.{tensor}", self.layer))
    }
}

/// A critic differs from other networks in passing a delta back to its input, and in being clipped.
fn sites_of<'a>(config: &Config, architecture: &'a Architecture, is_critic: bool) -> Vec<SiteList<'a>> {
    let clipped = is_critic.then_some("clipped");
    let mut lists = Vec::new();
    for sites in architecture.sites(is_critic) {
        let mut tensors = vec!["output".to_owned()];
        tensors.extend(sites.deltas);
        for parameter in sites.parameters {
            tensors.push(parameter.tensor.into());
            let slots = config.optimizer_of(parameter).slots().iter().copied();
            let parts = ["gradient"].into_iter().chain(slots).chain(clipped);
            tensors.extend(parts.map(|part| format!("{}.{part}", parameter.tensor)));
        }
        lists.push(SiteList { layer: &sites.layer.name, shape: Some(sites.layer.shape), tensors });
    }
    lists
}

impl Config {
    /// A classifier, or the generator and the critic.
    pub fn architectures(&self, classes: usize) -> Result<Vec<Architecture>> {
        Ok(self.model.graphs(classes)?.into_iter().map(Architecture::new).collect())
    }

    /// The layers that the task adds around the networks, with their roles.
    pub fn outer_layers(&self) -> Vec<(&'static str, Role)> {
        let input = ("input", Role::Activation);
        let loss = ("loss", Role::Delta);
        match self.model.objective() {
            Objective::Classify { .. } => vec![input, loss],
            Objective::Generate(_) => vec![input, loss, ("noise", Role::Activation)],
            // Tokens are numbers, not values to be rounded.
            Objective::PredictTokens(_) => vec![loss],
        }
    }

    /// Each layer's sites, the outer layers first.
    pub fn sites<'a>(&self, architectures: &'a [Architecture]) -> Vec<SiteList<'a>> {
        let mut lists = Vec::new();
        for (layer, role) in self.outer_layers() {
            let tensor = if role == Role::Delta { "delta" } else { "output" };
            lists.push(SiteList { layer, shape: None, tensors: vec![tensor.into()] });
        }
        for (position, architecture) in architectures.iter().enumerate() {
            let is_critic = self.model.objective().is_adversarial() && position == 1;
            lists.extend(sites_of(self, architecture, is_critic));
        }
        lists
    }

    /// Whether training images are cropped and flipped at random, where the model's view does so.
    pub(super) fn augments(&self) -> bool {
        self.input.as_ref().and_then(|input| input.augment).unwrap_or(true)
    }

    pub fn image_request(&self, view: View) -> Request {
        Request {
            train_limit: self.train_limit,
            eval_limit: self.eval_limit,
            augment: self.augments(),
            classes: self.class_list(),
            ..Request::new(self.data.clone(), view)
        }
    }

    /// Refuses a list of classes that does not have a line for each output of a network that was made elsewhere.
    pub fn check_class_list(&self, data: &Dataset) -> Result<()> {
        let Some(list) = self.classes.as_ref().filter(|_| self.model.file().is_some()) else { return Ok(()) };
        let outputs = self.model.usual_classes();
        ensure!(
            data.classes == outputs,
            usage(format!(
                "{} names {} classes, and the network has {outputs} outputs: give it one line for each output, or \
                 leave out --classes to train a new last layer",
                list.display(),
                data.classes
            ))
        );
        Ok(())
    }

    pub fn watch(&self, architectures: &[Architecture]) -> LogOptions {
        let histograms = self.log.histograms.clone().unwrap_or_else(|| {
            let roles = architectures.last().into_iter().flat_map(Architecture::roles);
            let layers =
                Vec::from_iter(roles.filter(|&(_, role)| role == Role::Weight).map(|(layer, _)| layer));
            let middle = layers.get(layers.len().saturating_sub(1) / 2);
            middle
                .into_iter()
                .flat_map(|layer| [format!("{layer}.weight"), format!("{layer}.output")])
                .collect()
        });
        LogOptions { count_every: self.log.count_every, trace: self.log.trace.clone(), histograms }
    }
}
