//! What the report uses of run.json. Earlier releases wrote fewer fields.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Deserialize;

use crate::support::text;

#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, PartialOrd, Ord)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Finished,
    Diverged,
    Interrupted,
    /// Also what a killed run is left as.
    #[default]
    Running,
    Failed,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Self::Finished => "finished",
            Self::Diverged => "diverged",
            Self::Interrupted => "interrupted",
            Self::Running => "running",
            Self::Failed => "failed",
        }
    }

    pub fn is_unfinished(self) -> bool {
        matches!(self, Self::Interrupted | Self::Running)
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Record {
    pub status: Status,
    #[serde(deserialize_with = "without_secrets")]
    pub message: Option<String>,
    pub warnings: Vec<String>,
    pub data: Option<Data>,
    /// The digest of a network or of weights from elsewhere.
    pub weights: Option<String>,
    pub start: Option<Start>,
    arithmetic_version: u32,
    earlier_arithmetic: Vec<EarlierSteps>,
    /// The steps after which an evaluation met NaN or infinity, or saturated.
    pub diverged_evaluations: Vec<f64>,
    pub untrained_loss: Option<f64>,
    pub step: Option<f64>,
    pub steps_per_epoch: Option<f64>,
    pub images_per_second: Option<f64>,
}

/// The message of a run that an earlier release stored can quote a mirror's password.
fn without_secrets<'de, D: serde::Deserializer<'de>>(message: D) -> Result<Option<String>, D::Error> {
    Ok(Option::<String>::deserialize(message)?.as_deref().map(crate::support::secrets::hidden))
}

#[derive(Deserialize)]
pub struct Data {
    pub description: Option<String>,
    pub synthetic: Option<bool>,
    pub fingerprint: Option<String>,
    pub train_images: Option<u64>,
    pub val_images: Option<u64>,
}

/// The checkpoint that a branch began with.
#[derive(Deserialize)]
pub struct Start {
    pub digest: String,
    pub step: f64,
}

#[derive(Deserialize)]
struct EarlierSteps {
    version: u32,
    last_step: u64,
}

impl Record {
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join("run.json");
        if !path.exists() {
            return Ok(Self::default());
        }
        serde_json::from_str(&text::read(&path)?).with_context(|| {
            format!("{} is damaged; restore it, or delete it to plot the run as unfinished", path.display())
        })
    }

    /// Such as "1", or "0 to step 120 then 1" for a run that another release took over.
    pub fn arithmetic(&self) -> String {
        let part = |steps: &EarlierSteps| format!("{} to step {} then ", steps.version, steps.last_step);
        format!("{}{}", String::from_iter(self.earlier_arithmetic.iter().map(part)), self.arithmetic_version)
    }
}
