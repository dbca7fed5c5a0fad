//! The loop that trains a run.
//!
//! A checkpoint is taken between batches, and marks the CSVs as they are then. What a run adds only
//! because it ends (a last evaluation, a part-epoch's statistics) comes after its last checkpoint, so
//! that extending the run drops it.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::Run;
use crate::nn::Pass;
use crate::quant::SumStatistics;
use crate::support::error::Stop;
use crate::support::parallel;
use crate::support::progress::Progress;
use crate::support::{counted, interrupt};
use crate::train::divergence::{Culprit, Trouble, blow_up_of};
use crate::train::dump::{self, StepDump};
use crate::train::length::length;
use crate::train::logs::{self, LogPosition, Logs, OptionalLogs};
use crate::train::tasks::{Counters, Step, TaskBatch, TaskData};
use crate::train::{agreement, checkpoint};

impl Run<'_> {
    fn is_over(&self) -> bool {
        let Counters { batches, step, .. } = self.counters;
        self.job.config.max_steps.is_some_and(|limit| step >= limit)
            || self.job.config.epochs.is_some_and(|epochs| batches / self.batches_per_epoch >= epochs)
    }

    fn is_evaluated(&self) -> bool {
        self.counters.evaluated_batches == Some(self.counters.batches)
    }

    fn evaluation_is_due(&self) -> bool {
        let Counters { batches, step, since_step, .. } = self.counters;
        let scheduled = match self.job.config.eval_every {
            Some(steps) => since_step == 0 && step.is_multiple_of(steps),
            None => batches.is_multiple_of(self.batches_per_epoch),
        };
        scheduled && batches > 0 && !self.is_evaluated()
    }

    fn evaluate(&mut self, logs: &mut Logs) -> Result<()> {
        let pass = Pass::new(&*self.engine, &self.sites).among(self.ranks);
        self.sites.take_first_incident();
        let evaluation = self.task.evaluate(&pass, &self.counters, &self.data)?;
        let incident = self.sites.take_first_incident();
        let trouble = Trouble::of(evaluation.loss, self.untrained_loss(), incident, self.job.config);
        let Some(folder) = &self.folder else { return Ok(()) };
        let text = self.task.write_text(&pass, &self.data)?;
        let epoch = self.counters.epoch + 1;
        let step = self.counters.step;
        // The row comes first, since it is what tells a sample from a user's file.
        logs.append(logs::EVAL, [[vec![epoch.to_string(), step.to_string()], evaluation.cells].concat()])?;
        evaluation.samples.iter().try_for_each(|grid| folder.write_samples(step, grid))?;
        text.iter().try_for_each(|text| folder.write_text_sample(step, text))?;

        let mut headline = evaluation.headline;
        if let Some(Trouble { has_diverged, deed }) = trouble {
            self.warn(format_args!("the evaluation at step {step} {deed}"));
            if has_diverged {
                self.record.diverged_evaluations.push(step);
                headline = "the evaluation diverged".into();
            }
        }
        let on = if self.data.is_synthetic() { " on synthetic data" } else { "" };
        let skipped = match self.counters.loss_scaler.skipped_steps {
            0 => String::new(),
            count => format!("; loss scaling has skipped {count} steps"),
        };
        self.say(format_args!("epoch {epoch}, step {step}: {headline}{on}{skipped}"));
        Ok(())
    }

    /// Copies the checkpoint that was just saved, if it ends an epoch whose checkpoint is to be kept.
    fn keep_checkpoint(&self) -> Result<()> {
        let epoch = self.counters.batches / self.batches_per_epoch;
        let ends_epoch = self.counters.batches.is_multiple_of(self.batches_per_epoch);
        if ends_epoch && self.folder.is_some() && self.job.config.keep_checkpoints.contains(&epoch) {
            checkpoint::keep(self.job.folder, epoch)
        } else {
            Ok(())
        }
    }

    /// Logs the statistics of this epoch so far, and says what its integer sums needed.
    fn close_epoch(&self, logs: &mut Logs) -> Result<()> {
        let epoch = self.counters.epoch + 1;
        let products = self.sites.product_tallies().clone();
        if let Some((name, widest)) = products.iter().max_by_key(|(_, tally)| tally.statistics.running_bits) {
            let all = products
                .values()
                .map(|tally| tally.statistics)
                .fold(SumStatistics::default(), SumStatistics::join);
            self.say(format_args!(
                "epoch {epoch}: integer sums needed up to {} bits (in {name}), or {} if they may wrap; {} overflowed",
                widest.statistics.running_bits, all.final_bits, all.overflows
            ));
        }
        logs.append_tallies(&self.sites, epoch)
    }

    fn open_logs(&mut self, marks: &BTreeMap<String, LogPosition>) -> Result<Logs> {
        let accumulators = self.job.config.logs_integer_sums(&self.architectures())?;
        let Some(folder) = &self.folder else { return Ok(Logs::default()) };
        folder.tidy(self.counters.evaluated_step)?;
        let optional = OptionalLogs { trace: self.sites.is_tracing(), accumulators };
        Logs::open(&folder.path, marks, self.task.columns(), optional)
    }

    pub(super) fn train(&mut self, marks: &BTreeMap<String, LogPosition>) -> Result<()> {
        let Counters { batches, loss_sum, .. } = self.counters;
        let start = format!("batch {batches} with a loss sum of {loss_sum}");
        agreement::check(self.ranks, &[("the start".to_owned(), start)].into())?;
        let mut logs = self.open_logs(marks)?;
        self.say(self.data.summary());
        let ranks =
            if self.ranks.is_alone() { String::new() } else { format!("{} ranks of ", self.ranks.count()) };
        self.say(format_args!(
            "{} parameters, engine {}, {ranks}{}, in {}",
            self.record.parameters,
            self.record.engine,
            counted(rayon::current_num_threads(), "thread"),
            self.job.folder.display()
        ));
        let length = length(self.job.config, &*self.task, self.batches_per_epoch);
        let outcome = self.train_to_the_end(&mut logs, length);
        let Counters { step, since_step, .. } = self.counters;
        match outcome.as_ref().err().and_then(|error| error.downcast_ref()) {
            Some(Stop::Interrupted(_)) => {
                self.save(logs.sync()?)?;
                let path = self.job.folder.display();
                let advice = if self.job.is_in_sweep { "" } else { "; add --resume to go on" };
                Err(Stop::Interrupted(format!("{path} has a checkpoint after step {step}{advice}")).into())
            }
            Some(Stop::Diverged(cause)) => {
                // The statistics up to the end are what shows why.
                logs.append_trace(&self.sites, self.counters.batches)?;
                self.close_epoch(&mut logs)?;
                let incident = self.sites.take_first_incident();
                self.record.divergence =
                    incident.map(|incident| Culprit::new(&incident, self.job.config, true));
                let culprit =
                    self.record.divergence.as_ref().map_or("Try".into(), |culprit| format!("{culprit}, or"));
                let step = step + u64::from(since_step > 0);
                Err(Stop::Diverged(format!("at step {step}, {cause}. {culprit} `flextrain diagnose`")).into())
            }
            _ => outcome.and_then(|()| self.close_epoch(&mut logs)).and_then(|()| self.check_result()),
        }
    }

    /// Fails if a run that has come to its end has diverged all the same.
    fn check_result(&self) -> Result<()> {
        let step = self.counters.step;
        let untrained_loss = self.untrained_loss().filter(|_| self.folder.is_some());
        let cause = match untrained_loss.and_then(|loss| blow_up_of(self.job.folder, loss)) {
            Some(blow_up) => format!("by step {step}, {blow_up}"),
            None if self.record.diverged_evaluations.contains(&step) => {
                format!("the last evaluation, at step {step}, has no result")
            }
            None => return Ok(()),
        };
        Err(Stop::Diverged(format!("{cause}. Try `flextrain diagnose`")).into())
    }

    /// Learns from the batch that the counters have just begun, and dumps its tensors if it completes the
    /// step to dump. A step that diverges is dumped as far as it came.
    fn train_on(&mut self, batch: &TaskBatch) -> Result<Option<Step>> {
        let Counters { step, since_step, .. } = self.counters;
        let is_dumped =
            self.job.config.log.dump_step == Some(step + 1) && since_step >= self.task.batches_after(step);
        let dump =
            is_dumped.then(|| StepDump::begin(step + 1, &*self.engine, &self.task.networks())).transpose()?;
        let pass = Pass::new(&*self.engine, &self.sites).among(self.ranks);
        let pass = pass.with_dump(dump.as_ref().map(|dump| &dump.writes));
        // What went wrong in earlier steps did not end the run.
        self.sites.take_first_incident();
        let made = parallel::with_threads_awake(|| self.task.train(&pass, &mut self.counters, batch));
        if let Some(dump) = dump.filter(|_| self.folder.is_some()) {
            dump.save(self.job.folder, self.job.config, &*self.engine, &self.task.networks())?;
            self.say(format_args!("wrote {}", self.job.folder.join(dump::file_name(step + 1)).display()));
        }
        made
    }

    fn train_to_the_end(&mut self, logs: &mut Logs, length: u64) -> Result<()> {
        let first = self.counters.batches;
        let batch_size = self.job.config.batch_size;
        let data = self.data.clone();
        let mut batches = data.training_batches(self.job.config, self.ranks, first);
        let examples = self.job.config.model.examples().plural();
        let mut progress = Progress::new(&self.job.label, first, length);
        let mut saved = Instant::now();
        let mut headline = String::new();
        // Making the weights wrote their sites once, which a resumed run has no record of.
        self.sites.collect(|site| site.trace.as_mut().map(Vec::clear));
        loop {
            if self.evaluation_is_due() {
                self.evaluate(logs)?;
                self.counters.evaluated_batches = Some(self.counters.batches);
                self.counters.evaluated_step = Some(self.counters.step);
                self.draw();
            }
            if self.is_over() {
                self.save(logs.sync()?)?;
                self.keep_checkpoint()?;
                return if self.is_evaluated() { Ok(()) } else { self.evaluate(logs) };
            }
            // A run that was killed just after an epoch's checkpoint may not have kept its copy yet.
            let is_new = self.counters.batches > first || !self.job.config.keep_checkpoints.is_empty();
            let epoch_ended = is_new && self.counters.batches.is_multiple_of(self.batches_per_epoch);
            if epoch_ended || saved.elapsed().as_secs_f64() >= 60.0 * self.job.config.checkpoint_minutes {
                self.save(logs.sync()?)?;
                self.keep_checkpoint()?;
                saved = Instant::now();
            }
            interrupt::check()?;

            let started = Instant::now();
            let batch = batches.next().context("the training batches ran out")??;
            // A rank that met a signal or an error is heard of here, before any rank has begun the batch.
            let unreadable = self.ranks.gather(batch.unreadable())?;
            if let TaskData::Images(images) = &data {
                self.counters.unreadable.record(&images.train, &unreadable)?;
            }
            ensure!(batch.count() * self.ranks.count() == batch_size, "a training batch is not full");
            self.counters.begin_batch(self.batches_per_epoch);
            let made = self.train_on(&batch)?;
            let Counters { batches, step, epoch, .. } = self.counters;
            if let Some(made) = made {
                logs.append(
                    logs::TRAIN,
                    [[vec![step.to_string(), (epoch + 1).to_string()], made.cells].concat()],
                )?;
                headline = format!("{} {:.3}, ", made.headline.0, made.headline.1);
            }
            logs.append_trace(&self.sites, batches)?;
            if batches.is_multiple_of(self.batches_per_epoch) {
                self.close_epoch(logs)?;
            }
            self.record.training_seconds += started.elapsed().as_secs_f64();
            self.record.training_images += batch_size as u64;
            let speed = self.record.training_images as f64 / self.record.training_seconds;
            let precision = if speed < 10.0 { 2 } else { 0 };
            let place = match (self.job.config.epochs, self.job.config.max_steps) {
                (None, Some(steps)) => format!("step {step}/{steps}"),
                _ => format!("epoch {}/{}", epoch + 1, length.div_ceil(self.batches_per_epoch)),
            };
            progress.update_with_details(
                batches,
                place,
                format_args!("{headline}{speed:.precision$} {examples}/s"),
            );
        }
    }
}
