//! A run's place in its schedule, and the update that depends on it.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::config::{Config, Device};
use crate::data::Unreadable;
use crate::engine::{Pending, QTensor};
use crate::metrics::wasserstein::TrailingMedian;
use crate::nn::{
    LossScaler, LossScalingMode, Method, Network, Pass, SchedulePosition, Update, check_loss, gradient_norm,
    queue_gradient_squares, total_loss, upload_labels,
};
use crate::support::error::Stop;
use crate::support::seed;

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
    /// How often AdamW has updated each network, by the name of its first layer.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    adam_updates: BTreeMap<String, u64>,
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

    /// These counters of an `earlier` run, for a new one that goes on from it.
    pub fn for_branch(mut self, config: &Config, earlier: &Config) -> Self {
        self.evaluated_batches = None;
        self.evaluated_step = None;
        if config.loss_scaling != earlier.loss_scaling {
            self.loss_scaler = LossScaler::default();
        }
        if config.optimizer.method != earlier.optimizer.method {
            self.adam_updates.clear();
        }
        self
    }

    /// Of the batch that was begun last.
    pub fn position(&self) -> SchedulePosition {
        SchedulePosition {
            step: self.step,
            batch: self.batches - 1,
            batches_per_epoch: self.batches_per_epoch,
        }
    }

    pub fn end_step(&mut self) {
        self.step += 1;
        self.since_step = 0;
    }

    /// Takes a loss into this epoch's mean, unless it is not finite.
    pub fn add_loss(&mut self, loss: f64) {
        if loss.is_finite() {
            self.loss_sum += loss;
            self.loss_count += 1;
        }
    }

    /// Applies the network's gradients, which are sums over so many `terms`, unless loss scaling skips the step.
    ///
    /// Returns the loss, which `loss_of` makes of the whole batch's values of each of `outputs`. This is where a step
    /// waits for its engine: once for the loss and the gradients' reports, and once for those of the update.
    pub fn optimize<const N: usize>(
        &mut self,
        config: &Config,
        pass: &Pass,
        network: &mut Network,
        terms: usize,
        outputs: [&QTensor; N],
        loss_of: impl FnOnce(&[Vec<f32>]) -> f64,
    ) -> Result<f64> {
        let is_clipped = config.optimizer.norm_limit().is_some();
        let mut wanted = Vec::from(outputs.map(Pending::from));
        if is_clipped {
            wanted.extend(queue_gradient_squares(pass.engine, network)?);
        }
        let mut readings = pass.read(wanted)?;
        let squares = readings.split_off(N);
        let outputs = readings.into_iter().map(|reading| pass.ranks.gather(&reading.tensor()?.values()));
        let loss = loss_of(&outputs.collect::<Result<Vec<_>>>()?);

        let mut divisor = terms as f64 * self.loss_scaler.scale(&config.loss_scaling);
        if !self.loss_scaler.admit(&config.loss_scaling, pass, network)? {
            return Ok(loss);
        }
        check_loss(loss)?;
        if is_clipped {
            let norm = gradient_norm(squares)? / divisor;
            if !norm.is_finite() {
                return Err(Stop::Diverged(format!("the gradients' norm is {norm}")).into());
            }
            divisor *= config.optimizer.clipping_divisor(norm);
        }
        self.update(config, pass, network, divisor)?;
        pass.flush()?;
        Ok(loss)
    }

    /// Queues the update by gradients that are to be divided by `divisor`.
    fn update(&mut self, config: &Config, pass: &Pass, network: &mut Network, divisor: f64) -> Result<()> {
        let update =
            Update { position: self.position(), divisor, number: self.count_adam_update(config, network) };
        network.update(pass, |parameter| config.optimizer_of(parameter), update)
    }

    /// As [`Self::optimize`], for the mean of `losses`, where the update depends on nothing that the step finds out. The
    /// host then plans the update while a device is still busy with the gradients, and waits only once.
    fn optimize_ahead(
        &mut self,
        config: &Config,
        pass: &Pass,
        network: &mut Network,
        losses: &QTensor,
    ) -> Result<f64> {
        let terms = losses.len() as f64;
        pass.expect_finite(losses);
        self.update(config, pass, network, terms * self.loss_scaler.scale(&config.loss_scaling))?;
        Ok(total_loss(&pass.read_values(losses)?) / terms)
    }

    /// A step that predicts `labels` from `input`: both passes, and the update. Returns the learning rate and the mean loss.
    pub fn learn_labels(
        &mut self,
        config: &Config,
        pass: &Pass,
        network: &mut Network,
        input: QTensor,
        labels: &[u32],
    ) -> Result<(f64, f64)> {
        let noise = seed::key(config.seed, "dropout", self.batches);
        let scale = self.loss_scaler.scale(&config.loss_scaling) as f32;
        let losses = network.find_gradients(pass, &input, &upload_labels(pass, labels)?, noise, scale)?;
        drop(input);

        let rate = config.optimizer.rate(self.position());
        let terms = pass.whole_count(labels.len());
        // A dump of a step that diverges holds no update.
        let goes_ahead = config.device != Device::Cpu
            && config.optimizer.norm_limit().is_none()
            && config.loss_scaling.mode != LossScalingMode::Dynamic
            && pass.dump.is_none();
        let mean = |losses: &[Vec<f32>]| total_loss(&losses[0]) / terms as f64;
        let loss = match goes_ahead {
            true => self.optimize_ahead(config, pass, network, &losses)?,
            false => self.optimize(config, pass, network, terms, [&losses], mean)?,
        };
        self.end_step();
        self.add_loss(loss);
        Ok((rate, loss))
    }

    /// The number of this update among the network's, or 0 in a run that has no use for it.
    fn count_adam_update(&mut self, config: &Config, network: &Network) -> u64 {
        let mut optimizers = config.bias_optimizer.iter().chain([&config.optimizer]);
        if !optimizers.any(|optimizer| optimizer.method == Method::Adamw) {
            return 0;
        }
        let updates = self.adam_updates.entry(network.architecture.layers[0].name.clone()).or_default();
        *updates += 1;
        *updates
    }
}
