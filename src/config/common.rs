//! The settings that do not belong to one model.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::device::Device;
use super::presets::{PRESETS, Preset};
use crate::engine::cpu::Isa;
use crate::format::{AnyFormat, Definitions, Rounding};
use crate::metrics::fid;
use crate::models::Input;
use crate::nn::{LossScaling, Optimizer, ParameterSpec};
use crate::quant::{Autoflex, Cast, Delayed, Dfxp, LayerRule, ProductRule, QuantRules, Role, Rule, Scaling};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EngineKind {
    Cpu,
    Candle,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    /// Each site counts its values on one write in so many; 0 for never.
    pub count_every: u64,
    /// Steps between the rows of tensors.csv. Unset, an epoch.
    pub statistics_every: Option<u64>,
    /// Patterns of the sites for trace.csv.
    pub trace: Vec<String>,
    /// Patterns of the sites for histograms.csv. Unset, one layer in the middle of the network.
    pub histograms: Option<Vec<String>>,
    /// The step whose tensors all go to dump-N.safetensors.
    pub dump_step: Option<u64>,
    /// Patterns of the layers that the dump is limited to.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dump_layers: Vec<String>,
    /// Whether accumulators.csv also has the integer products that have no integer accumulator.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub accumulator_bits: bool,
}

impl Default for Log {
    fn default() -> Self {
        Self {
            count_every: 32,
            statistics_every: None,
            trace: Vec::new(),
            histograms: None,
            dump_step: None,
            dump_layers: Vec::new(),
            accumulator_bits: false,
        }
    }
}

/// docs/configs.md describes the keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Common {
    pub name: Option<String>,
    pub variant: Option<String>,

    pub preset: Option<String>,
    /// A block format stands for float32, with that format in `products`.
    pub format: AnyFormat,
    #[serde(default)]
    pub rounding: Rounding,
    #[serde(default)]
    pub scaling: Scaling,
    pub saturate: Option<bool>,
    pub exponent_offset: Option<i32>,
    #[serde(default)]
    pub master_weights: bool,

    #[serde(default)]
    pub seed: u64,
    pub epochs: Option<u64>,
    pub max_steps: Option<u64>,
    pub batch_size: usize,
    pub data: String,
    /// A file that names the class of each of the network's outputs.
    pub classes: Option<PathBuf>,
    pub train_limit: Option<usize>,
    pub eval_limit: Option<usize>,
    /// The split that is scored, if it is not the usual one.
    pub eval_split: Option<String>,
    pub eval_every: Option<u64>,

    pub engine: EngineKind,
    pub device: Device,
    #[serde(default)]
    pub isa: Isa,
    pub threads: Option<usize>,
    pub checkpoint_minutes: f64,
    /// The epochs, counted from 1, at whose end a copy of the checkpoint is kept.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub keep_checkpoints: Vec<u64>,
    /// The checkpoint, or the folder, of a run that this one goes on from.
    pub from: Option<PathBuf>,

    /// For models that take images.
    pub input: Option<Input>,
    pub optimizer: Optimizer,
    /// For biases, if they are not to follow `optimizer`.
    pub bias_optimizer: Option<Optimizer>,
    pub fid: Option<fid::Settings>,

    /// Only those that the other settings name.
    #[serde(default, skip_serializing_if = "Definitions::is_empty")]
    pub formats: Definitions,
    #[serde(default)]
    pub autoflex: Autoflex,
    #[serde(default)]
    pub dfxp: Dfxp,
    #[serde(default)]
    pub delayed: Delayed,
    #[serde(default)]
    pub loss_scaling: LossScaling,
    #[serde(default)]
    pub log: Log,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub roles: BTreeMap<Role, Rule>,
    #[serde(default, skip_serializing_if = "ProductRule::is_empty")]
    pub products: ProductRule,
    #[serde(default, skip_serializing_if = "Vec::is_empty", with = "layer_rules")]
    pub layers: Vec<LayerRule>,
}

/// Layer rules as a table from pattern to rule, whose order matters.
mod layer_rules {
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    use crate::quant::LayerRule;

    pub fn serialize<S: Serializer>(rules: &[LayerRule], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(rules.iter().map(|layer| (&layer.pattern, &layer.rule)))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<LayerRule>, D::Error> {
        let rule = |(pattern, rule): (String, toml::Value)| {
            Ok(LayerRule {
                pattern,
                rule: rule.try_into().map_err(|error| D::Error::custom(error.message()))?,
            })
        };
        toml::Table::deserialize(deserializer)?.into_iter().map(rule).collect()
    }
}

impl Common {
    pub fn optimizer_of(&self, parameter: &ParameterSpec) -> &Optimizer {
        self.bias_optimizer.as_ref().filter(|_| parameter.tensor == "bias").unwrap_or(&self.optimizer)
    }

    pub fn preset(&self) -> Option<&'static Preset> {
        PRESETS.iter().find(|preset| self.preset.as_deref() == Some(preset.name))
    }

    pub fn rules(&self) -> QuantRules {
        let run = Rule {
            format: Some(self.format.stored()),
            rounding: Some(self.rounding),
            scaling: Some(self.scaling),
            saturate: self.saturate,
            exponent_offset: self.exponent_offset,
            ..Rule::default()
        };
        let of_blocks = self.format.block().map(|_| Cast::To(self.format));
        let products = ProductRule { format: self.products.format.or(of_blocks), ..self.products.clone() };
        let Self { autoflex, dfxp, delayed, .. } = *self;
        QuantRules {
            run,
            roles: self.roles.clone(),
            layers: self.layers.clone(),
            products,
            autoflex,
            dfxp,
            delayed,
        }
    }
}
