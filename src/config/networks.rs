//! From a config to its networks, their sites and their data.

use anyhow::{Result, ensure};

use super::Config;
use crate::data::{Dataset, Request, View};
use crate::format::{Accumulator, Adder};
use crate::models::Objective;
use crate::nn::{Architecture, Shape};
use crate::quant::{LogOptions, ProductLayer, Role};
use crate::support::error::usage;

/// The tensors that one layer may store.
pub struct SiteList<'a> {
    pub layer: &'a str,
    /// The shape of its output. The layers that a task adds around the networks have none of their own.
    pub shape: Option<Shape>,
    /// The last parts of the sites' names, with their roles.
    pub tensors: Vec<(String, Role)>,
}

/// A critic differs from other networks in passing a delta back to its input, and in being clipped.
fn sites_of<'a>(config: &Config, architecture: &'a Architecture, is_critic: bool) -> Vec<SiteList<'a>> {
    let clipped = is_critic.then_some(("clipped", Role::Weight));
    let mut lists = Vec::new();
    for sites in architecture.sites(is_critic) {
        let mut tensors = vec![("output".to_owned(), Role::Activation)];
        tensors.extend(sites.deltas.into_iter().map(|delta| (delta, Role::Delta)));
        for parameter in sites.parameters {
            tensors.push((parameter.tensor.into(), parameter.role));
            let slots = config.optimizer_of(parameter).slots().iter().map(|&slot| (slot, Role::State));
            let parts = [("gradient", Role::Gradient)].into_iter().chain(slots).chain(clipped);
            tensors.extend(
                parts.map(|(part, role)| {
                    (format!("{}.{part}", parameter.tensor), parameter.role_of_part(role))
                }),
            );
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
            lists.push(SiteList { layer, shape: None, tensors: vec![(tensor.into(), role)] });
        }
        for (position, architecture) in architectures.iter().enumerate() {
            let is_critic = self.model.objective().is_adversarial() && position == 1;
            lists.extend(sites_of(self, architecture, is_critic));
        }
        lists
    }

    /// The layers that have products, in all networks.
    pub fn product_layers<'a>(&self, architectures: &'a [Architecture]) -> Vec<ProductLayer<'a>> {
        let rules = self.rules();
        match architectures {
            [generator, critic] => {
                let critic_input = critic.layers.first().map_or("loss", |layer| &layer.name);
                let mut layers = generator.product_layers(&rules, ["noise", critic_input], false);
                layers.extend(critic.product_layers(&rules, ["input", "loss"], true));
                layers
            }
            _ => architectures
                .iter()
                .flat_map(|net| net.product_layers(&rules, ["input", "loss"], false))
                .collect(),
        }
    }

    /// The name of every site, cast operands included.
    pub(super) fn site_names(&self, architectures: &[Architecture]) -> Vec<String> {
        let mut names = Vec::new();
        for list in self.sites(architectures) {
            names.extend(list.tensors.iter().map(|(tensor, _)| format!("{}.{tensor}", list.layer)));
        }
        let operands = self.rules().cast_operands(&self.product_layers(architectures));
        names
            .extend(operands.iter().map(|operand| format!("{}.{}", operand.layer, operand.id.tensor_name())));
        names
    }

    /// Whether any product has a row in accumulators.csv.
    pub fn logs_integer_sums(&self, architectures: &[Architecture]) -> Result<bool> {
        let is_logged = |&(accumulator, has_integers): &(Accumulator, bool)| match accumulator.adder {
            Adder::Integer { .. } => true,
            _ => has_integers && self.log.accumulator_bits,
        };
        Ok(self.rules().accumulators(&self.product_layers(architectures))?.iter().any(is_logged))
    }

    /// Whether training images are cropped and flipped at random, where the model's view does so.
    pub(super) fn augments(&self) -> bool {
        self.input.as_ref().and_then(|input| input.augment).unwrap_or(true)
    }

    pub fn image_request(&self, view: View) -> Request {
        Request {
            train_limit: self.train_limit,
            eval_limit: self.eval_limit,
            eval_split: self.eval_split.clone(),
            augment: self.augments(),
            classes: self.class_list(),
            network_classes: self.model.file().map(|file| file.classes()).unwrap_or_default(),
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
        let roles = architectures.last().into_iter().flat_map(Architecture::roles);
        self.watch_layers(&Vec::from_iter(
            roles.filter(|&(_, role)| role == Role::Weight).map(|(layer, _)| layer),
        ))
    }

    /// What to record of a network in which these `layers` have weights.
    pub fn watch_layers(&self, layers: &[&str]) -> LogOptions {
        let histograms = self.log.histograms.clone().unwrap_or_else(|| LogOptions::usual_histograms(layers));
        LogOptions {
            count_every: self.log.count_every,
            trace: self.log.trace.clone(),
            histograms,
            accumulator_bits: self.log.accumulator_bits,
        }
    }
}
