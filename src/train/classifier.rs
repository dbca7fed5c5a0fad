//! Training and evaluating a classifier.

use anyhow::{Context, Result, ensure};

use super::experiment::{Counters, Evaluation, Experiment, Step, cell};
use crate::config::Config;
use crate::data::{Batch, Dataset, Split};
use crate::metrics::errors::Errors;
use crate::nn::{Backward, Mode, Network, Pass, Scores, Statistics, Tape, softmax_cross_entropy};
use crate::quant::Role;
use crate::support::progress::Progress;
use crate::support::{interrupt, seed};

pub struct Classifier {
    pub config: Config,
    pub network: Network,
}

impl Classifier {
    fn forward(&self, pass: &Pass, batch: &Batch, mode: Mode) -> Result<Tape> {
        let input = pass.store_pixels(
            "input",
            &batch.pixels,
            self.config.model.view().side(),
            &self.config.input.lines(),
        )?;
        self.network.forward(pass, input, mode)
    }

    /// Batch norm's statistics as the plain average over some training images, without augmentation.
    fn calibrate(&self, pass: &Pass, train: &Split) -> Result<Vec<Statistics>> {
        let Some(settings) = &self.config.resnet else { return Ok(Vec::new()) };
        let batch_size = self.config.batch_size;
        let count =
            ((train.len() as f64 * settings.calibration_share) as usize).max(1).next_multiple_of(batch_size);
        let (mut average, mut images) = (Vec::<Statistics>::new(), 0);
        for batch in train.sampled_batches(self.config.seed, count.min(train.len()), batch_size) {
            interrupt::check()?;
            let batch = batch?;
            if batch.len == 0 {
                continue;
            }
            let statistics = self.forward(pass, &batch, Mode::Sample)?.statistics;
            if images == 0 {
                average.clone_from(&statistics);
            }
            images += batch.len;
            average
                .iter_mut()
                .zip(&statistics)
                .for_each(|(average, more)| average.blend(more, batch.len as f32 / images as f32));
        }
        ensure!(images > 0, "no training image could be read to estimate batch norm's statistics");
        Ok(average)
    }
}

impl Experiment for Classifier {
    fn columns(&self) -> [&'static [&'static str]; 2] {
        [&["learning_rate", "loss"], &["train_loss", "val_loss", "top1_error", "top5_error", "left_out"]]
    }

    fn networks(&mut self) -> Vec<&mut Network> {
        vec![&mut self.network]
    }

    fn train(&mut self, pass: &Pass, counters: &mut Counters, batch: &Batch) -> Result<Option<Step>> {
        let tape = self.forward(
            pass,
            batch,
            Mode::Train { noise: seed::key(self.config.seed, "dropout", counters.batches) },
        )?;
        let scale = counters.loss_scaler.scale(&self.config.loss_scaling) as f32;
        let (loss, gradient) = softmax_cross_entropy(&tape.output, &batch.labels, scale)?;
        let delta =
            pass.store_values(pass.site("loss", "delta", Role::Delta), gradient, tape.output.shape()?)?;
        self.network.backward(pass, tape, delta, Backward::Parameters)?;
        counters.optimize(&self.config, pass, &mut self.network, loss)?;
        counters.end_step();
        if loss.is_finite() {
            counters.loss_sum += loss;
            counters.loss_count += 1;
        }
        Ok(Some(Step {
            cells: vec![cell(self.config.optimizer.rate(counters.epoch)), cell(loss)],
            headline: ("loss", loss),
        }))
    }

    fn evaluate(&self, pass: &Pass, counters: &Counters, data: &Dataset) -> Result<Evaluation> {
        let (quantizer, val) =
            (pass.quantizer.fresh(), data.val.as_ref().context("the data has no validation split")?);
        let pass = Pass::new(pass.engine, &quantizer);
        let statistics = self.calibrate(&pass.with_usage("calibration"), &data.train)?;
        let mut progress = Progress::new("evaluating", 0, val.len() as u64);
        let (mut errors, mut images) = (Errors::default(), 0);
        for batch in val.ordered_batches(self.config.batch_size) {
            interrupt::check()?;
            let batch = batch?;
            if batch.len > 0 {
                let logits =
                    self.forward(&pass.with_usage("evaluation"), &batch, Mode::Evaluate(&statistics))?.output;
                errors.add(&Scores::new(&logits)?, &batch.labels);
            }
            images += batch.len;
            progress.update(images as u64, format_args!("{images} of {} images", val.len()));
        }
        let ([loss, top1, top5], left_out) = (errors.rates(), val.len() - images);
        let train_loss = counters.loss_sum / counters.loss_count as f64;
        let unread =
            if left_out > 0 { format!(" ({left_out} unreadable images left out)") } else { String::new() };
        Ok(Evaluation {
            cells: [train_loss, loss, top1, top5]
                .map(cell)
                .into_iter()
                .chain([left_out.to_string()])
                .collect(),
            headline: format!(
                "training loss {train_loss:.3}, error {:.2}%, top-5 error {:.2}%{unread}",
                100.0 * top1,
                100.0 * top5
            ),
            samples: None,
        })
    }
}
