//! Training and evaluating a classifier.

use anyhow::{Context, Result, ensure};

use super::counters::Counters;
use super::data::{TaskBatch, TaskData};
use super::task::{Evaluation, Step, Task};
use crate::config::Config;
use crate::data::{Batch, Split};
use crate::engine::{Moments, QTensor};
use crate::metrics::errors::Errors;
use crate::models::Input;
use crate::nn::{Calibration, Mode, Network, Pass, Scores, Tape};
use crate::support::events::{EvaluationMetrics, StepMetrics};
use crate::support::interrupt;
use crate::support::progress::Progress;

pub struct Classifier {
    pub config: Config,
    pub input: Input,
    /// The share of the training set that calibrates batch norm.
    pub calibration_share: f64,
    pub network: Network,
}

/// Outside training, a batch may be short or lack unreadable images, so the ranks' shares may differ. Each rank then
/// takes the whole batch. Returns what this rank takes, and the pass to take it with.
fn with_equal_shares<'a>(pass: Pass<'a>, share: Batch) -> Result<(Pass<'a>, Batch)> {
    if pass.ranks.gather(&[share.len])?.iter().all(|&len| len == share.len) {
        return Ok((pass, share));
    }
    let pixels = pass.ranks.gather(&share.pixels)?;
    let labels = pass.ranks.gather(&share.labels)?;
    Ok((pass.undivided(), Batch { pixels, len: labels.len(), labels, ..share }))
}

impl Classifier {
    fn store_input(&self, pass: &Pass, batch: &Batch) -> Result<QTensor> {
        let shape = self.network.architecture.input;
        let pixels = Input::pixels_for(&batch.pixels, shape.channels);
        pass.store_pixels(&pixels, shape, self.input.centre_and_gain(shape.channels))
    }

    fn forward(&self, pass: &Pass, batch: &Batch, mode: Mode) -> Result<Tape> {
        self.network.forward(pass, self.store_input(pass, batch)?, mode)
    }

    /// Each layer's batch statistics, as the plain average over some training images without augmentation.
    fn calibrate(&self, pass: &Pass, train: &Split, most_batches: usize) -> Result<Vec<Option<Moments>>> {
        if !self.network.architecture.needs_calibration() {
            return Ok(Vec::new());
        }
        let batch_size = self.config.batch_size;
        let wanted = (train.len() as f64 * self.calibration_share) as usize;
        let count = wanted.max(1).next_multiple_of(batch_size).min(train.len());
        let mut calibration = Calibration::default();
        for batch in
            train.for_rank(pass.ranks).sampled_batches(self.config.seed, count, batch_size).take(most_batches)
        {
            interrupt::check()?;
            let (pass, batch) = with_equal_shares(*pass, batch?)?;
            let batch_len = pass.whole_count(batch.len);
            if batch_len == 0 {
                continue;
            }
            calibration.add(&pass, &self.forward(&pass, &batch, Mode::Sample)?.statistics, batch_len)?;
        }
        ensure!(
            !calibration.is_empty(),
            "no training image could be read to estimate batch norm's statistics"
        );
        calibration.upload(pass)
    }
}

impl Task for Classifier {
    fn columns(&self) -> [&'static [&'static str]; 2] {
        [&["learning_rate", "loss"], &["train_loss", "val_loss", "top1_error", "top5_error", "left_out"]]
    }

    fn networks(&mut self) -> Vec<&mut Network> {
        vec![&mut self.network]
    }

    fn train(&mut self, pass: &Pass, counters: &mut Counters, batch: &TaskBatch) -> Result<Option<Step>> {
        let batch = batch.images()?;
        let input = self.store_input(pass, batch)?;
        let (rate, loss) =
            counters.learn_labels(&self.config, pass, &mut self.network, input, &batch.labels)?;
        let metrics = StepMetrics { learning_rate: Some(rate), loss: Some(loss), ..StepMetrics::default() };
        Ok(Some(Step { metrics, headline: ("loss", loss) }))
    }

    fn evaluate(
        &self,
        pass: &Pass,
        counters: &Counters,
        data: &TaskData,
        most_batches: usize,
    ) -> Result<Evaluation> {
        let data = data.images()?;
        let val = data.val.as_ref().context("the data has no validation split")?;
        let statistics = self.calibrate(&pass.with_usage("calibration"), &data.train, most_batches)?;
        let mut progress = Progress::new("evaluating", 0, val.len() as u64);
        let mut errors = Errors::default();
        let mut images = 0;
        for batch in val.for_rank(pass.ranks).ordered_batches(self.config.batch_size).take(most_batches) {
            interrupt::check()?;
            let (pass, batch) = with_equal_shares(*pass, batch?)?;
            if batch.len > 0 {
                let logits =
                    self.forward(&pass.with_usage("evaluation"), &batch, Mode::Evaluate(&statistics))?.output;
                errors.add(pass.ranks, &Scores::read(&pass, &logits)?, &batch.labels)?;
            }
            images += pass.whole_count(batch.len);
            progress.update(images as u64, format_args!("{images} of {} images", val.len()));
        }
        let [loss, top1, top5] = errors.rates();
        let left_out = val.len() - images;
        let train_loss = counters.loss_sum / counters.loss_count as f64;
        let trained =
            if counters.batches > 0 { format!("training loss {train_loss:.3}, ") } else { String::new() };
        let unread =
            if left_out > 0 { format!(" ({left_out} unreadable images left out)") } else { String::new() };
        Ok(Evaluation {
            metrics: EvaluationMetrics {
                train_loss: Some(train_loss),
                val_loss: Some(loss),
                top1_error: Some(top1),
                top5_error: Some(top5),
                left_out: Some(left_out as u64),
                ..EvaluationMetrics::default()
            },
            headline: format!(
                "{trained}error {:.2}%, top-5 error {:.2}%{unread}",
                100.0 * top1,
                100.0 * top5
            ),
            samples: None,
        })
    }
}
