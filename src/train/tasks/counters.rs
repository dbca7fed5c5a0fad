//! A run's place in its schedule, and the update that depends on it.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::data::Unreadable;
use crate::metrics::wasserstein::TrailingMedian;
use crate::nn::{LossScaler, Network, Pass, SchedulePosition};
use crate::support::error::Stop;

/// How far a run has come. With the tensors and the sites, it is all that a resume needs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    /// Training batches taken; for a GAN, critic steps.
    pub batches: u64,
    /// Optimizer steps; for a GAN, generator steps.
    pub step: u64,
    /// Batches taken since the last step.
    pub since_step: u64,
    /// The index, from 0, of the last batch's epoch.
    pub epoch: u64,
    /// Of this epoch's training losses.
    pub loss_sum: f64,
    pub loss_count: u64,
    pub wasserstein: TrailingMedian,
    pub loss_scaler: LossScaler,
    /// At the last scheduled evaluation.
    pub evaluated_batches: Option<u64>,
    pub evaluated_step: Option<u64>,
    pub unreadable: Unreadable,
    /// As the last batch was told. It follows from the data, so no checkpoint holds it.
    #[serde(skip)]
    batches_per_epoch: u64,
}

impl Counters {
    /// Counts the next batch.
    pub fn begin_batch(&mut self, batches_per_epoch: u64) {
        if self.batches.is_multiple_of(batches_per_epoch) {
            self.loss_sum = 0.0;
            self.loss_count = 0;
        }
        self.batches_per_epoch = batches_per_epoch;
        self.epoch = self.batches / batches_per_epoch;
        self.batches += 1;
        self.since_step += 1;
    }

    /// Of the batch that was begun last.
    pub fn position(&self) -> SchedulePosition {
        SchedulePosition { batch: self.batches - 1, batches_per_epoch: self.batches_per_epoch }
    }

    pub fn end_step(&mut self) {
        self.step += 1;
        self.since_step = 0;
    }

    /// Applies the network's gradients, unless loss scaling skips the step. `loss` must then be finite.
    pub fn optimize(&mut self, config: &Config, pass: &Pass, network: &mut Network, loss: f64) -> Result<()> {
        let divisor = config.batch_size as f64 * self.loss_scaler.scale(&config.loss_scaling);
        if !self.loss_scaler.admit(&config.loss_scaling, network)? {
            return Ok(());
        }
        if !loss.is_finite() {
            return Err(Stop::Diverged(format!("the loss is {loss}")).into());
        }
        network.each_parameter(|parameter| {
            let optimizer = config.bias_optimizer.as_ref().filter(|_| parameter.spec.tensor == "bias");
            optimizer.unwrap_or(&config.optimizer).step(pass, parameter, self.position(), divisor)
        })
    }
}
