//! Loss scaling: deltas are multiplied by a factor that the optimizer divides out again.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::network::Network;
use super::pass::Pass;
use crate::format::power_of_two;
use crate::support::error::Stop;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LossScalingMode {
    #[default]
    Off,
    Constant,
    /// Halve the scale and skip the step when a gradient is not finite; double it after a run of good steps.
    Dynamic,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LossScaling {
    pub mode: LossScalingMode,
    /// Small beside other frameworks' defaults, because deltas here are not divided by the batch size.
    pub scale: f64,
    pub interval: u64,
}

impl Default for LossScaling {
    fn default() -> Self {
        Self { mode: LossScalingMode::Off, scale: 128.0, interval: 2000 }
    }
}

/// What dynamic scaling has learnt. Checkpoints hold it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct LossScaler {
    /// Of the scale since the start; negative if it has been halved more often.
    doublings: i32,
    /// Steps with finite gradients since the scale last changed.
    good_steps: u64,
    pub skipped_steps: u64,
}

/// The scale stays within this many doublings of its start.
const MAX_DOUBLINGS: i32 = 40;

impl LossScaler {
    pub fn scale(&self, settings: &LossScaling) -> f64 {
        if settings.mode == LossScalingMode::Off {
            1.0
        } else {
            settings.scale * power_of_two(self.doublings)
        }
    }

    /// Whether the optimizer should take the network's gradients. If not, they are dropped. The pass must
    /// have been flushed since they were stored.
    pub fn admit(&mut self, settings: &LossScaling, pass: &Pass, network: &mut Network) -> Result<bool> {
        let is_admitted = self.judge(settings, !pass.sites.take_should_skip_step())?;
        if !is_admitted {
            network.parameters_mut().for_each(|parameter| parameter.gradient = None);
        }
        Ok(is_admitted)
    }

    /// Whether the optimizer should take a step's gradients. A dynamic scale learns from them.
    pub fn judge(&mut self, settings: &LossScaling, are_gradients_finite: bool) -> Result<bool> {
        if settings.mode != LossScalingMode::Dynamic {
            return Ok(true);
        }
        if are_gradients_finite {
            self.good_steps = (self.good_steps + 1) % settings.interval;
            self.doublings = MAX_DOUBLINGS.min(self.doublings + i32::from(self.good_steps == 0));
            return Ok(true);
        }
        *self = Self { doublings: self.doublings - 1, good_steps: 0, skipped_steps: self.skipped_steps + 1 };
        match self.doublings < -MAX_DOUBLINGS {
            true => Err(Stop::Diverged("gradients are not finite at any loss scale".into()).into()),
            false => Ok(false),
        }
    }
}
