//! Starting or resuming a run, and the loop that trains it.
//!
//! A checkpoint is taken between batches, and marks the CSVs as they are then. What a run adds only
//! because it ends (a last evaluation, a part-epoch's statistics) comes after its last checkpoint, so
//! that extending the run drops it.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::checkpoint::{self, Checkpoint, State};
use super::experiment::{self, Counters, Experiment};
use super::folder::{Existing, Folder, refuse_conflicts};
use super::logs::{self, Logs, Mark};
use super::record::{self, Record, Status};
use super::runtime;
use crate::config::Config;
use crate::data::{self, Dataset};
use crate::engine::Engine;
use crate::engine::cpu::tasks;
use crate::nn::Pass;
use crate::quant::Quantizer;
use crate::support::error::Stop;
use crate::support::progress::Progress;
use crate::support::{interrupt, note};

pub struct Job<'a> {
    pub config: &'a Config,
    pub folder: &'a Path,
    pub existing: Existing,
    /// Begins the run's progress lines.
    pub label: String,
    /// Redraws the folder's plots.
    pub draw: fn(&Path) -> Result<()>,
}

struct Run<'a> {
    job: &'a Job<'a>,
    config: &'a Config,
    folder: Folder,
    engine: Box<dyn Engine>,
    data: Dataset,
    experiment: Box<dyn Experiment>,
    quantizer: Quantizer,
    judge: String,
    counters: Counters,
    batches_per_epoch: u64,
    record: Record,
    /// Since the record's time was last brought up to date.
    clock: Instant,
}

pub fn run(job: &Job) -> Result<()> {
    Folder::check(job.folder, job.existing)?;
    runtime::on_threads(job.config, || {
        let mut run = Run::new(job)?;
        let marks = if job.existing == Existing::Resume && run.folder.has_checkpoint() {
            run.resume()?
        } else {
            run.start()?
        };
        let outcome = run.train(&marks);
        run.record.status = Status::after(&outcome);
        run.record.message = outcome.as_ref().err().map(|error| format!("{error:#}"));
        let recorded = run.write_record();
        run.draw();
        outcome.and(recorded)
    })
}

impl<'a> Run<'a> {
    /// Does all that can fail on bad settings or data before the folder is touched.
    fn new(job: &'a Job<'a>) -> Result<Self> {
        let (config, clock) = (job.config, Instant::now());
        let engine = runtime::engine(config)?;
        config.check_memory(1)?;
        let data = data::open(&config.request())?;
        let (mut experiment, quantizer) = experiment::build(config, &*engine, data.classes)?;
        let judge = experiment.prepare_evaluation(&data, &*engine)?;
        let batches_per_epoch = data.train.len().div_ceil(config.batch_size) as u64;
        interrupt::catch();
        let folder = Folder::claim(job.folder, job.existing)?;
        let (counters, record) = Default::default();
        Ok(Self {
            job,
            config,
            folder,
            engine,
            data,
            experiment,
            quantizer,
            judge,
            counters,
            batches_per_epoch,
            record,
            clock,
        })
    }

    fn start(&mut self) -> Result<BTreeMap<String, Mark>> {
        self.folder.clear()?;
        self.folder.write_config(self.config)?;
        self.save(BTreeMap::new())?;
        Ok(BTreeMap::new())
    }

    fn check_resumption(&self, Checkpoint { config: earlier, state, .. }: &Checkpoint) -> Result<()> {
        let (mut conflicts, engine) = (self.config.conflicts(earlier)?, self.engine.describe());
        if conflicts.is_empty() && state.data_fingerprint != self.data.fingerprint {
            conflicts.push(format!("data ({}) holds other images than the run began with", self.config.data));
        }
        if conflicts.is_empty() && state.judge != self.judge {
            conflicts.push(format!(
                "FID was measured with {} and would now be with {} (see --inception)",
                state.judge, self.judge
            ));
        }
        if state.engine != engine && self.config.isa != earlier.isa {
            conflicts.push(format!("isa changes the engine from {} to {engine}", state.engine));
        }
        let Counters { batches, step, since_step, epoch, .. } = state.counters;
        if self.config.epochs.is_some_and(|epochs| batches > epochs.saturating_mul(self.batches_per_epoch)) {
            conflicts.push(format!("epochs is less than the {} that the run has begun", epoch + 1));
        }
        if self.config.max_steps.is_some_and(|limit| (step, since_step) > (limit, 0)) {
            conflicts.push(format!(
                "max_steps ends before the run's checkpoint, which is at or after step {step}"
            ));
        }
        refuse_conflicts(&self.folder.path, &conflicts)?;
        if state.engine != engine {
            // A cluster may requeue a run on another kind of node, which is no reason to lose it.
            self.say(format_args!(
                "warning: the run began on {} and goes on with {engine}, whose sums round differently",
                state.engine
            ));
        }
        Ok(())
    }

    /// Changes nothing on disk until all has been checked.
    fn resume(&mut self) -> Result<BTreeMap<String, Mark>> {
        let mut checkpoint = Checkpoint::load(&self.folder.path)?;
        let (state, step) = (&checkpoint.state, checkpoint.state.counters.step);
        self.check_resumption(&checkpoint)?;
        Logs::verify(&self.folder.path, &state.logs)?;
        for parameter in self.experiment.networks().into_iter().flat_map(|network| network.parameters_mut()) {
            (parameter.value, parameter.state, parameter.master) =
                checkpoint.take(parameter, self.engine.device())?;
        }
        self.quantizer.restore(checkpoint.state.sites);
        self.counters = checkpoint.state.counters;
        self.record = Record {
            status: Status::Running,
            message: None,
            ..Record::read(&self.folder.path).unwrap_or_default()
        };
        // The record first: one that says "finished" must never stand beside a longer config.
        self.write_record()?;
        self.folder.write_config(self.config)?;
        self.say(format_args!("resuming after step {step}"));
        Ok(checkpoint.state.logs)
    }

    fn say(&self, line: impl std::fmt::Display) {
        note(format_args!("{}: {line}", self.job.label));
    }

    /// Plots are a convenience: failing to draw them does not end a run.
    fn draw(&self) {
        if let Err(error) = (self.job.draw)(&self.folder.path) {
            self.say(format_args!("warning: no plot: {error:#}"));
        }
    }

    fn write_record(&mut self) -> Result<()> {
        let record = &mut self.record;
        record.seconds += std::mem::replace(&mut self.clock, Instant::now()).elapsed().as_secs_f64();
        record.engine = self.engine.describe();
        record.data.insert(record::Data::of(&self.data)).unreadable = self.counters.unreadable.count();
        record.parameters =
            self.experiment.networks().iter().map(|net| net.architecture.parameter_count()).sum();
        (record.step, record.steps_per_epoch) = (self.counters.step, Some(self.batches_per_epoch));
        record.skipped_steps = self.counters.loss_scaler.skipped_steps;
        record.write(&self.folder.path)
    }

    fn save(&mut self, logs: BTreeMap<String, Mark>) -> Result<()> {
        let state = State {
            data_fingerprint: self.data.fingerprint.clone(),
            judge: self.judge.clone(),
            engine: self.engine.describe(),
            classes: self.data.classes,
            counters: self.counters.clone(),
            logs,
            sites: self.quantizer.save(),
        };
        checkpoint::save(&self.folder.path, self.config, &state, &self.experiment.networks())?;
        self.write_record()
    }

    /// The batches of the whole run.
    fn length(&self) -> u64 {
        // Past a schedule's first steps, the last rate is close enough for a progress bar.
        const EXACT_STEPS: u64 = 1_000_000;
        let by_epochs = self.config.epochs.map(|epochs| epochs.saturating_mul(self.batches_per_epoch));
        let by_steps = self.config.max_steps.map(|steps| {
            let exact = (0..steps.min(EXACT_STEPS))
                .map(|made| self.experiment.batches_after(made))
                .fold(0, u64::saturating_add);
            exact.saturating_add(
                steps
                    .saturating_sub(EXACT_STEPS)
                    .saturating_mul(self.experiment.batches_after(EXACT_STEPS + 1)),
            )
        });
        by_epochs.into_iter().chain(by_steps).min().unwrap_or(0)
    }

    fn is_over(&self) -> bool {
        let Counters { batches, step, .. } = self.counters;
        self.config.max_steps.is_some_and(|limit| step >= limit)
            || self.config.epochs.is_some_and(|epochs| batches / self.batches_per_epoch >= epochs)
    }

    fn is_evaluated(&self) -> bool {
        self.counters.evaluated_batches == Some(self.counters.batches)
    }

    fn evaluation_is_due(&self) -> bool {
        let Counters { batches, step, since_step, .. } = self.counters;
        let scheduled = match self.config.eval_every {
            Some(steps) => since_step == 0 && step.is_multiple_of(steps),
            None => batches.is_multiple_of(self.batches_per_epoch),
        };
        scheduled && batches > 0 && !self.is_evaluated()
    }

    fn evaluate(&mut self, logs: &mut Logs) -> Result<()> {
        let evaluation = self.experiment.evaluate(
            &Pass::new(&*self.engine, &self.quantizer),
            &self.counters,
            &self.data,
        )?;
        let (epoch, step) = (self.counters.epoch + 1, self.counters.step);
        evaluation.samples.iter().try_for_each(|grid| self.folder.write_samples(step, grid))?;
        logs.append(logs::EVAL, [[vec![epoch.to_string(), step.to_string()], evaluation.cells].concat()])?;
        let on = if self.data.synthetic { " on synthetic data" } else { "" };
        let skipped = match self.counters.loss_scaler.skipped_steps {
            0 => String::new(),
            count => format!("; loss scaling has skipped {count} steps"),
        };
        self.say(format_args!("epoch {epoch}, step {step}: {}{on}{skipped}", evaluation.headline));
        Ok(())
    }

    fn train(&mut self, marks: &BTreeMap<String, Mark>) -> Result<()> {
        self.folder.tidy(self.counters.evaluated_step)?;
        let mut logs =
            Logs::open(&self.folder.path, marks, self.experiment.columns(), self.quantizer.traces())?;
        self.say(format_args!(
            "{} parameters, {} training images of {}, engine {}, {} threads, in {}",
            self.record.parameters,
            self.data.train.len(),
            self.data.description,
            self.record.engine,
            rayon::current_num_threads(),
            self.folder.path.display()
        ));
        let (length, first_step) = (self.length(), self.experiment.batches_after(0));
        if length < first_step {
            self.say(format_args!(
                "warning: this run ends after {length} critic steps, and the first generator step comes after \
                 {first_step}, so the generator will not train. Raise --epochs, or lower wgan.long_critic_steps"
            ));
        }
        let outcome = self.train_to_the_end(&mut logs, length);
        let Counters { step, since_step, .. } = self.counters;
        match outcome.as_ref().err().and_then(|error| error.downcast_ref()) {
            Some(Stop::Interrupted(_)) => {
                self.save(logs.sync()?)?;
                let path = self.folder.path.display();
                Err(Stop::Interrupted(format!(
                    "{path} has a checkpoint after step {step}; add --resume to go on"
                ))
                .into())
            }
            Some(Stop::Diverged(cause)) => {
                // The statistics up to the end are what shows why.
                logs.append_trace(&self.quantizer, self.counters.batches)?;
                logs.append_tallies(&self.quantizer, self.counters.epoch + 1)?;
                Err(Stop::Diverged(format!("at step {}, {cause}", step + u64::from(since_step > 0))).into())
            }
            _ => outcome.and_then(|()| logs.append_tallies(&self.quantizer, self.counters.epoch + 1)),
        }
    }

    fn train_to_the_end(&mut self, logs: &mut Logs, length: u64) -> Result<()> {
        let (first, batch_size) = (self.counters.batches, self.config.batch_size);
        let mut batches = self.data.train.training_batches(self.config.seed, batch_size, first);
        let mut progress = Progress::new(&self.job.label, first, length);
        let (mut saved, mut headline) = (Instant::now(), String::new());
        // Making the weights wrote their sites once, which a resumed run has no record of.
        self.quantizer.collect(|site| site.trace.as_mut().map(Vec::clear));
        loop {
            if self.evaluation_is_due() {
                self.evaluate(logs)?;
                self.counters.evaluated_batches = Some(self.counters.batches);
                self.counters.evaluated_step = Some(self.counters.step);
                self.draw();
            }
            if self.is_over() {
                self.save(logs.sync()?)?;
                return if self.is_evaluated() { Ok(()) } else { self.evaluate(logs) };
            }
            let epoch_ended =
                self.counters.batches > first && self.counters.batches.is_multiple_of(self.batches_per_epoch);
            if epoch_ended || saved.elapsed().as_secs_f64() >= 60.0 * self.config.checkpoint_minutes {
                self.save(logs.sync()?)?;
                saved = Instant::now();
            }
            interrupt::check()?;

            let started = Instant::now();
            let batch = batches.next().context("the training batches ran out")??;
            self.counters.unreadable.record(&self.data.train, &batch)?;
            ensure!(batch.len == batch_size, "a training batch is not full");
            self.counters.begin_batch(self.batches_per_epoch);
            let made = tasks::with_threads_awake(|| {
                self.experiment.train(&Pass::new(&*self.engine, &self.quantizer), &mut self.counters, &batch)
            })?;
            let Counters { batches, step, epoch, .. } = self.counters;
            if let Some(made) = made {
                logs.append(
                    logs::TRAIN,
                    [[vec![step.to_string(), (epoch + 1).to_string()], made.cells].concat()],
                )?;
                headline = format!("{} {:.3}, ", made.headline.0, made.headline.1);
            }
            logs.append_trace(&self.quantizer, batches)?;
            if batches.is_multiple_of(self.batches_per_epoch) {
                logs.append_tallies(&self.quantizer, epoch + 1)?;
            }
            self.record.training_seconds += started.elapsed().as_secs_f64();
            self.record.training_images += batch_size as u64;
            let speed = self.record.training_images as f64 / self.record.training_seconds;
            progress.update(
                batches,
                format_args!("epoch {}, step {step}, {headline}{speed:.0} images/s", epoch + 1),
            );
        }
    }
}
