//! run.json: a run's status, and all that differs between two equal runs. Earlier releases wrote fewer fields.

use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::arithmetic::Arithmetic;
use super::divergence::Culprit;
use super::provenance::Provenance;
use super::tasks::TaskData;
use crate::support::error::Stop;
use crate::support::{files, machine, ranks, secrets, text};

pub const FILE: &str = "run.json";

/// In order from best to worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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

    pub fn after(outcome: &Result<()>) -> Self {
        match outcome.as_ref().map_err(|error| error.downcast_ref()) {
            Ok(()) => Self::Finished,
            Err(Some(Stop::Diverged(_))) => Self::Diverged,
            Err(Some(Stop::Interrupted(_))) => Self::Interrupted,
            Err(_) => Self::Failed,
        }
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Machine {
    cpu: String,
    /// Of each rank.
    threads: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    ranks: Option<usize>,
    os: String,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Data {
    pub description: Option<String>,
    pub synthetic: Option<bool>,
    pub fingerprint: Option<String>,
    /// A window of text counts as an image, here and in the record.
    pub train_images: Option<u64>,
    pub val_images: Option<u64>,
    /// Training images that could not be decoded.
    unreadable: usize,
}

impl Data {
    pub fn of(data: &TaskData, unreadable: usize) -> Self {
        Self {
            description: Some(data.description().into()),
            synthetic: Some(data.is_synthetic()),
            fingerprint: Some(data.fingerprint().into()),
            train_images: Some(data.training_count() as u64),
            val_images: Some(data.validation_count() as u64),
            unreadable,
        }
    }
}

/// The message of a run that an earlier release stored can quote a mirror's password.
fn without_secrets<'de, D: serde::Deserializer<'de>>(message: D) -> Result<Option<String>, D::Error> {
    Ok(Option::<String>::deserialize(message)?.as_deref().map(secrets::hidden))
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub status: Status,
    #[serde(deserialize_with = "without_secrets")]
    pub message: Option<String>,
    /// Whether the folder holds an evaluation of a network, and no training.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_evaluation: bool,
    /// Where a run that diverged first went wrong.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub divergence: Option<Culprit>,
    /// What the user should know of a result that is right all the same.
    pub warnings: Vec<String>,
    /// The steps whose evaluation diverged.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub diverged_evaluations: Vec<u64>,
    /// The loss of a network that gives all classes or tokens the same probability.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub untrained_loss: Option<f64>,
    #[serde(flatten)]
    pub provenance: Provenance,
    pub version: String,
    #[serde(flatten)]
    pub arithmetic: Arithmetic,
    pub engine: String,
    pub machine: Machine,
    pub data: Option<Data>,
    pub parameters: u64,
    /// What a step reads and writes, as `flextrain cost` counts it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bits_moved: Option<u64>,
    pub step: u64,
    pub steps_per_epoch: Option<u64>,
    /// Steps that dynamic loss scaling skipped.
    pub skipped_steps: u64,
    /// Seconds since 1970.
    pub started: Option<u64>,
    pub updated: u64,
    /// In all, over every resumption.
    pub seconds: f64,
    /// With loading and logging, but without evaluations and checkpoints.
    pub training_seconds: f64,
    pub training_images: u64,
    pub images_per_second: Option<f64>,
    pub peak_rss_mib: Option<u64>,
}

impl Record {
    /// The folder's, if it has one. A damaged one is an error.
    pub fn load(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(FILE);
        if !path.exists() {
            return Ok(None);
        }
        serde_json::from_str(&text::read(&path)?).map(Some).with_context(|| {
            format!("{} is damaged; restore it, or delete it to plot the run as unfinished", path.display())
        })
    }

    /// Nothing in it is needed to resume, so here a damaged one counts as absent.
    pub fn read(folder: &Path) -> Option<Self> {
        Self::load(folder).ok()?
    }

    /// Adds the warnings that it does not hold yet.
    pub fn add_warnings(&mut self, warnings: Vec<String>) {
        for warning in warnings {
            if !self.warnings.contains(&warning) {
                self.warnings.push(warning);
            }
        }
    }

    pub fn write(&mut self, folder: &Path) -> Result<()> {
        self.version = env!("CARGO_PKG_VERSION").into();
        self.machine = Machine {
            cpu: machine::processor(),
            threads: rayon::current_num_threads(),
            ranks: Some(ranks::world().count()).filter(|&count| count > 1),
            os: std::env::consts::OS.into(),
        };
        self.updated = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
        self.started.get_or_insert(self.updated);
        self.images_per_second =
            (self.training_images > 0).then(|| self.training_images as f64 / self.training_seconds);
        self.peak_rss_mib = self.peak_rss_mib.max(machine::peak_rss_mib());
        files::replace(&folder.join(FILE), serde_json::to_string_pretty(self)? + "\n")
    }
}
