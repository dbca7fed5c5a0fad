//! Which versions of the arithmetic a run was computed in.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::engine::ARITHMETIC_VERSION;

/// Steps that an earlier version of the arithmetic computed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct EarlierSteps {
    version: u32,
    last_step: u64,
}

/// Checkpoints and run.json both hold this. The default is what a run that recorded nothing had.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Arithmetic {
    #[serde(rename = "arithmetic_version")]
    version: u32,
    #[serde(rename = "earlier_arithmetic", skip_serializing_if = "Vec::is_empty")]
    earlier: Vec<EarlierSteps>,
}

impl Arithmetic {
    /// That of a run which this build starts.
    pub fn current() -> Self {
        Self { version: ARITHMETIC_VERSION, earlier: Vec::new() }
    }

    /// The version, if it is not this build's.
    pub fn other_version(&self) -> Option<u32> {
        (self.version != ARITHMETIC_VERSION).then_some(self.version)
    }

    /// That of a run which this build takes over after `last_step`.
    pub fn resumed(mut self, last_step: u64) -> Self {
        self.earlier.extend(self.other_version().map(|version| EarlierSteps { version, last_step }));
        Self { version: ARITHMETIC_VERSION, ..self }
    }
}

/// Such as "1", or "0 to step 120 then 1" for a run that another release took over.
impl fmt::Display for Arithmetic {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for EarlierSteps { version, last_step } in &self.earlier {
            write!(out, "{version} to step {last_step} then ")?;
        }
        write!(out, "{}", self.version)
    }
}
