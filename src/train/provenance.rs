//! Where a run's first weights came from, so that only runs with the same start are compared.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::config::Config;

/// The checkpoint that a branch began at.
#[derive(Clone, Serialize, Deserialize)]
pub struct Start {
    pub digest: String,
    pub step: u64,
}

/// Checkpoints and run.json both hold this. It is empty for a built-in network that starts from its seed.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Provenance {
    /// The digest of a network that was made elsewhere, with its weights.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weights: Option<String>,
    /// The name of those weights on the hub, with their commit.
    #[serde(skip_serializing_if = "Option::is_none")]
    weights_name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub start: Option<Start>,
}

impl Provenance {
    pub fn of_new_run(config: &Config) -> Result<Self> {
        let Some(origin) = config.model.origin()? else { return Ok(Self::default()) };
        Ok(Self { weights: Some(origin.digest), weights_name: origin.pinned_name, start: None })
    }

    /// That of a branch which begins at this run's checkpoint of this `digest` and `step`.
    pub fn branched_at(&self, digest: String, step: u64) -> Self {
        Self { start: Some(Start { digest, step }), ..self.clone() }
    }
}
