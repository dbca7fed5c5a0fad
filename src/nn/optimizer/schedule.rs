//! The learning rate at each step. It never depends on how long the run is.

use std::f64::consts::PI;

use super::settings::Optimizer;

/// Where in a run an update falls, which is all that a schedule may depend on.
#[derive(Clone, Copy)]
pub struct SchedulePosition {
    /// The number of the step, from 0. A GAN's steps are its generator's.
    pub step: u64,
    /// The number of the batch, from 0.
    pub batch: u64,
    pub batches_per_epoch: u64,
}

impl SchedulePosition {
    pub(super) fn previous(self) -> Self {
        Self { step: self.step.saturating_sub(1), batch: self.batch.saturating_sub(1), ..self }
    }
}

impl Optimizer {
    pub fn has_drops(&self) -> bool {
        !self.drops.is_empty() || !self.drop_steps.is_empty()
    }

    pub fn rate(&self, position: SchedulePosition) -> f64 {
        let epochs = position.batch as f64 / position.batches_per_epoch as f64;
        let by_epoch = self.drops.iter().filter(|drop| drop.0 <= epochs).count();
        let by_step = self.drop_steps.iter().filter(|&&drop| drop <= position.step).count();
        let dropped = (0..by_epoch + by_step)
            .fold(self.learning_rate, |rate, _| rate * self.drop_factor.unwrap_or(1.0));
        dropped * self.share_at(position.step)
    }

    /// The share of the rate that the warm-up and the cosine allow, as in nanoGPT.
    fn share_at(&self, step: u64) -> f64 {
        let warmup_steps = self.warmup_steps.unwrap_or(0);
        if step < warmup_steps {
            return (step + 1) as f64 / (warmup_steps + 1) as f64;
        }
        let Some(end) = self.cosine_end.filter(|&end| end > 0) else { return 1.0 };
        let final_share = self.final_share.unwrap_or(0.0);
        if step >= end {
            return final_share;
        }
        let angle = PI * (step - warmup_steps) as f64 / (end - warmup_steps) as f64;
        final_share + (1.0 - final_share) * 0.5 * (1.0 + libm::cos(angle))
    }
}
