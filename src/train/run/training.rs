//! The loop that trains a run.
//!
//! A checkpoint is taken between batches, and marks the CSVs as they are then. What a run adds only
//! because it ends (a last evaluation, a part-epoch's statistics) comes after its last checkpoint, so
//! that extending the run drops it.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::Result;

use super::Run;
use super::pace::Pace;
use crate::nn::Pass;
use crate::quant::SumStatistics;
use crate::support::error::Stop;
use crate::support::events::{EvaluationMetrics, Event, Monitor};
use crate::support::progress::Progress;
use crate::support::{counted, interrupt};
use crate::train::counts::Counts;
use crate::train::divergence::{Trouble, blow_up_of};
use crate::train::dump::{self, StepDump};
use crate::train::length::length;
use crate::train::logs::{LogPosition, Logs, OptionalLogs};
use crate::train::tasks::{Counters, Step};
use crate::train::trainer::Hardware;
use crate::train::{agreement, checkpoint, own_files};

impl Run<'_> {
    fn is_evaluated(&self) -> bool {
        self.trainer.counters.evaluated_batches == Some(self.trainer.counters.batches)
    }

    /// Whether the last batch ended a stretch of so many steps, or else an epoch.
    fn ends_period(&self, steps: Option<u64>) -> bool {
        let Counters { batches, step, since_step, .. } = self.trainer.counters;
        match steps {
            Some(steps) => since_step == 0 && step.is_multiple_of(steps),
            None => batches.is_multiple_of(self.trainer.batches_per_epoch()),
        }
    }

    fn evaluation_is_due(&self) -> bool {
        self.ends_period(self.job.config.eval_every)
            && self.trainer.counters.batches > 0
            && !self.is_evaluated()
    }

    fn evaluate(&mut self, logs: &mut Logs) -> Result<()> {
        let (evaluation, trouble) = self.trainer.evaluate_and_check(self.hardware())?;
        let Some(folder) = &self.folder else { return Ok(()) };
        let pass = Pass::new(&*self.engine, &self.trainer.sites).among(self.ranks);
        let text = self.trainer.task.write_text(&pass, &self.trainer.data)?;
        let EvaluationMetrics { epoch, step, .. } = evaluation.metrics;
        // The row comes first, since it is what tells a sample from a user's file.
        logs.append_evaluation(&evaluation.metrics)?;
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
        let on = if self.trainer.data.is_synthetic() { " on synthetic data" } else { "" };
        let skipped = match self.trainer.counters.loss_scaler.skipped_steps {
            0 => String::new(),
            count => format!("; loss scaling has skipped {count} steps"),
        };
        self.say(format_args!("epoch {epoch}, step {step}: {headline}{on}{skipped}"));
        Monitor::current().tell(Event::Evaluation(evaluation.metrics));
        Ok(())
    }

    /// Copies the checkpoint that was just saved, if it ends an epoch whose checkpoint is to be kept.
    fn keep_checkpoint(&self) -> Result<()> {
        let epoch = self.trainer.counters.batches / self.trainer.batches_per_epoch();
        let ends_epoch = self.trainer.counters.batches.is_multiple_of(self.trainer.batches_per_epoch());
        if ends_epoch && self.folder.is_some() && self.job.config.keep_checkpoints.contains(&epoch) {
            checkpoint::keep(self.job.folder, epoch)
        } else {
            Ok(())
        }
    }

    /// Logs the statistics since they were last logged, and says what the integer sums needed.
    fn log_statistics(&self, logs: &mut Logs) -> Result<()> {
        let (epoch, step) = (self.trainer.counters.epoch + 1, self.trainer.counters.step);
        let products = self.trainer.sites.product_tallies().clone();
        if let Some((name, widest)) = products.iter().max_by_key(|(_, tally)| tally.statistics.running_bits) {
            let all = products
                .values()
                .map(|tally| tally.statistics)
                .fold(SumStatistics::default(), SumStatistics::join);
            self.say(format_args!(
                "epoch {epoch}, step {step}: integer sums needed up to {} bits (in {name}), or {} if they may wrap; {} overflowed",
                widest.statistics.running_bits, all.final_bits, all.overflows
            ));
        }
        logs.append_tallies(&self.trainer.sites, epoch, step)
    }

    fn open_logs(&mut self, marks: &BTreeMap<String, LogPosition>) -> Result<Logs> {
        let accumulators = self.job.config.logs_integer_sums(&self.architectures())?;
        let Some(folder) = &self.folder else { return Ok(Logs::default()) };
        folder.tidy(self.trainer.counters.evaluated_step)?;
        let optional = OptionalLogs { trace: self.trainer.sites.is_tracing(), accumulators };
        Logs::open(&folder.path, marks, self.trainer.task.columns(), optional, own_files::is_log)
    }

    pub(super) fn train(&mut self, marks: &BTreeMap<String, LogPosition>) -> Result<()> {
        let Counters { batches, loss_sum, .. } = self.trainer.counters;
        let start = format!("batch {batches} with a loss sum of {loss_sum}");
        agreement::check(self.ranks, &[("the start".to_owned(), start)].into())?;
        let mut logs = self.open_logs(marks)?;
        self.record.bits_moved =
            Some(Counts::of(self.job.config, self.trainer.data.classes())?.totals().bits_moved());
        self.say(self.trainer.data.summary());
        let ranks =
            if self.ranks.is_alone() { String::new() } else { format!("{} ranks of ", self.ranks.count()) };
        self.say(format_args!(
            "{} parameters, engine {}, {ranks}{}, in {}",
            self.record.parameters,
            self.record.engine,
            counted(rayon::current_num_threads(), "thread"),
            self.job.folder.display()
        ));
        let length = length(self.job.config, &*self.trainer.task, self.trainer.batches_per_epoch());
        let outcome = self.train_to_the_end(&mut logs, length);
        let step = self.trainer.counters.step;
        match outcome.as_ref().err().and_then(|error| error.downcast_ref()) {
            Some(Stop::Interrupted(_)) => {
                self.save(logs.sync()?)?;
                let path = self.job.folder.display();
                let advice = if self.job.is_in_sweep { "" } else { "; add --resume to go on" };
                Err(Stop::Interrupted(format!("{path} has a checkpoint after step {step}{advice}")).into())
            }
            Some(Stop::Diverged(cause)) => {
                // The statistics up to the end are what shows why.
                logs.append_trace(&self.trainer.sites, self.trainer.counters.batches)?;
                self.log_statistics(&mut logs)?;
                let (culprit, error) = self.trainer.explain_divergence(cause);
                self.record.divergence = culprit;
                Err(error)
            }
            _ => outcome.and_then(|()| self.log_statistics(&mut logs)).and_then(|()| self.check_result()),
        }
    }

    /// Fails if a run that has come to its end has diverged all the same.
    fn check_result(&self) -> Result<()> {
        let step = self.trainer.counters.step;
        let untrained_loss = self.trainer.untrained_loss().filter(|_| self.folder.is_some());
        let cause = match untrained_loss.and_then(|loss| blow_up_of(self.job.folder, loss)) {
            Some(blow_up) => format!("by step {step}, {blow_up}"),
            None if self.record.diverged_evaluations.contains(&step) => {
                format!("the last evaluation, at step {step}, has no result")
            }
            None => return Ok(()),
        };
        Err(Stop::Diverged(format!("{cause}. Try `flextrain diagnose`")).into())
    }

    /// Learns from the next batch, and dumps its tensors if it completes the step to dump. A step that diverges is
    /// dumped as far as it came.
    fn train_on_next_batch(&mut self) -> Result<Option<Step>> {
        let batch = self.trainer.next_batch(self.ranks)?;
        let Counters { step, since_step, .. } = self.trainer.counters;
        let completes_step = since_step + 1 >= self.trainer.task.batches_after(step);
        let is_dumped = completes_step && self.job.config.log.dump_step == Some(step + 1);
        let dump = is_dumped
            .then(|| StepDump::begin(step + 1, &*self.engine, &self.trainer.task.networks()))
            .transpose()?;
        let hardware = Hardware { engine: &*self.engine, ranks: self.ranks };
        let made = self.trainer.learn(hardware, &batch, dump.as_ref().map(|dump| &dump.writes));
        let has_diverged =
            made.as_ref().is_err_and(|error| matches!(error.downcast_ref(), Some(Stop::Diverged(_))));
        let Some(dump) = dump.filter(|_| self.folder.is_some() && (made.is_ok() || has_diverged)) else {
            return made;
        };
        match dump.save(self.job.folder, self.job.config, &*self.engine, &self.trainer.task.networks()) {
            Ok(()) => {
                self.say(format_args!("wrote {}", self.job.folder.join(dump::file_name(step + 1)).display()))
            }
            // The divergence is the run's result, and so its error.
            Err(error) if has_diverged => self.warn(format_args!("step {} has no dump: {error:#}", step + 1)),
            Err(error) => return Err(error),
        }
        made
    }

    /// `headline` is the latest step's figure, with its name.
    fn show_progress(&self, progress: &mut Progress, length: u64, headline: Option<(&str, f64)>) {
        let Counters { batches, step, epoch, .. } = self.trainer.counters;
        let place = match (self.job.config.epochs, self.job.config.max_steps) {
            (None, Some(steps)) => format!("step {step}/{steps}"),
            _ => format!("epoch {}/{}", epoch + 1, length.div_ceil(self.trainer.batches_per_epoch())),
        };
        let headline = headline.map_or(String::new(), |(name, figure)| format!("{name} {figure:.3}, "));
        let speed = self.record.training_images as f64 / self.record.training_seconds;
        let precision = if speed < 10.0 { 2 } else { 0 };
        let examples = self.job.config.model.examples().plural();
        progress.update_with_details(
            batches,
            place,
            format_args!("{headline}{speed:.precision$} {examples}/s"),
        );
    }

    fn train_to_the_end(&mut self, logs: &mut Logs, length: u64) -> Result<()> {
        let first = self.trainer.counters.batches;
        let batch_size = self.job.config.batch_size;
        let mut progress = Progress::new(&self.job.label, first, length);
        let mut saved = Instant::now();
        let mut headline = None;
        // A plot reads the CSVs from their start. The run's end draws it in any case.
        let [mut drawing, mut showing] = [Pace::default(), Pace::default()];
        // Making the weights wrote their sites once, which a resumed run has no record of.
        self.trainer.forget_traces();
        loop {
            if self.evaluation_is_due() {
                self.evaluate(logs)?;
                self.trainer.counters.evaluated_batches = Some(self.trainer.counters.batches);
                self.trainer.counters.evaluated_step = Some(self.trainer.counters.step);
                drawing.when_due(|| self.draw());
            }
            if self.trainer.is_over() {
                self.save(logs.sync()?)?;
                self.keep_checkpoint()?;
                return if self.is_evaluated() { Ok(()) } else { self.evaluate(logs) };
            }
            // A run that was killed just after an epoch's checkpoint may not have kept its copy yet.
            let is_new =
                self.trainer.counters.batches > first || !self.job.config.keep_checkpoints.is_empty();
            let epoch_ended =
                is_new && self.trainer.counters.batches.is_multiple_of(self.trainer.batches_per_epoch());
            if epoch_ended || saved.elapsed().as_secs_f64() >= 60.0 * self.job.config.checkpoint_minutes {
                self.save(logs.sync()?)?;
                self.keep_checkpoint()?;
                saved = Instant::now();
            }
            interrupt::check()?;

            let started = Instant::now();
            let made = self.train_on_next_batch()?;
            let batches = self.trainer.counters.batches;
            if let Some(made) = made {
                logs.append_step(&made.metrics)?;
                Monitor::current().tell(Event::Step(made.metrics));
                headline = Some(made.headline);
            }
            logs.append_trace(&self.trainer.sites, batches)?;
            if self.ends_period(self.job.config.log.statistics_every) {
                self.log_statistics(logs)?;
            }
            self.record.training_seconds += started.elapsed().as_secs_f64();
            self.record.training_images += batch_size as u64;
            if batches == length {
                self.show_progress(&mut progress, length, headline);
            } else {
                showing.when_due(|| self.show_progress(&mut progress, length, headline));
            }
        }
    }
}
