//! What the training loop needs from a classifier or a GAN.

use anyhow::Result;
use image::RgbImage;
use serde::{Deserialize, Serialize};

use super::classifier::Classifier;
use super::gan::Gan;
use crate::config::Config;
use crate::data::{Batch, Dataset, Unreadable};
use crate::engine::Engine;
use crate::metrics::wasserstein::TrailingMedian;
use crate::nn::{LossScaler, Network, Pass};
use crate::quant::Quantizer;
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
}

/// One step, for train.csv.
pub struct Step {
    /// The cells after `step` and `epoch`.
    pub cells: Vec<String>,
    /// A name and a value for the progress line.
    pub headline: (&'static str, f64),
}

/// One evaluation, for eval.csv.
pub struct Evaluation {
    /// The cells after `epoch` and `step`.
    pub cells: Vec<String>,
    pub headline: String,
    pub samples: Option<RgbImage>,
}

pub trait Experiment: Send {
    /// The names of the cells of a [`Step`] and of an [`Evaluation`].
    fn columns(&self) -> [&'static [&'static str]; 2];

    fn networks(&mut self) -> Vec<&mut Network>;

    /// Gets what evaluation needs beyond the data, and names it for a resume to compare.
    fn prepare_evaluation(&mut self, _data: &Dataset, _engine: &dyn Engine) -> Result<String> {
        Ok(String::new())
    }

    /// As `prepare_evaluation`, for a run that goes on and for which that returned `began_with`.
    fn resume_evaluation(
        &mut self,
        _began_with: &str,
        data: &Dataset,
        engine: &dyn Engine,
    ) -> Result<String> {
        self.prepare_evaluation(data, engine)
    }

    /// The batches that come between `made` steps and the next.
    fn batches_after(&self, _made: u64) -> u64 {
        1
    }

    /// Learns from one batch, which `counters` already counts. Returns the step if one was completed.
    fn train(&mut self, pass: &Pass, counters: &mut Counters, batch: &Batch) -> Result<Option<Step>>;

    /// Uses sites of its own, so it never changes training.
    fn evaluate(&self, pass: &Pass, counters: &Counters, data: &Dataset) -> Result<Evaluation>;
}

/// A config's freshly initialised networks, and the sites that store their tensors.
pub fn build(
    config: &Config,
    engine: &dyn Engine,
    classes: usize,
) -> Result<(Box<dyn Experiment>, Quantizer)> {
    config.check_memory(classes)?;
    let architectures = config.architectures(classes)?;
    let quantizer = Quantizer::new(config.plan(), config.seed, config.watch(&architectures));
    let create = |architecture| {
        Network::new(architecture, &Pass::new(engine, &quantizer), config.seed, config.master_weights)
    };
    let mut networks = architectures.into_iter().map(create).collect::<Result<Vec<_>>>()?;
    let (config, first) = (config.clone(), networks.remove(0));
    let experiment: Box<dyn Experiment> = match (config.wgan.clone(), networks.pop()) {
        (Some(settings), Some(critic)) => {
            Box::new(Gan { config, settings, generator: first, critic, evaluator: None })
        }
        _ => Box::new(Classifier { config, network: first }),
    };
    Ok((experiment, quantizer))
}

impl Counters {
    /// Counts the next batch.
    pub fn begin_batch(&mut self, batches_per_epoch: u64) {
        if self.batches.is_multiple_of(batches_per_epoch) {
            (self.loss_sum, self.loss_count) = (0.0, 0);
        }
        self.epoch = self.batches / batches_per_epoch;
        self.batches += 1;
        self.since_step += 1;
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
            let optimizer = config.bias_optimizer.as_ref().filter(|_| parameter.tensor == "bias");
            optimizer.unwrap_or(&config.optimizer).step(pass, parameter, self.epoch, divisor)
        })
    }
}

/// A number for a CSV, with the digits of a float32.
pub fn cell(value: f64) -> String {
    (value as f32).to_string()
}
