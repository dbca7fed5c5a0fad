//! A task with its data and its place in the schedule. Every training step is taken here.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::divergence::{self, Culprit, Trouble};
use super::tasks::{self, Counters, Evaluation, Step, Task, TaskBatch, TaskData, TrainingBatches};
use crate::config::{Config, Device};
use crate::engine::Engine;
use crate::nn::{Dump, Pass, Sites};
use crate::support::error::Stop;
use crate::support::ranks::Ranks;
use crate::support::{interrupt, parallel};

/// What a trainer computes on. It holds neither, so that a caller can wrap the engine to time or to count.
#[derive(Clone, Copy)]
pub struct Hardware<'a> {
    pub engine: &'a dyn Engine,
    pub ranks: &'a Ranks,
}

#[derive(Clone, Copy)]
pub enum FirstWeights {
    /// From the seed, or from the file that the settings name.
    New,
    /// A checkpoint is about to replace them, so no file is read.
    Placeholders,
}

/// Where the batches come from.
enum Feed {
    /// The data. It is opened at the first batch, once a checkpoint has had its turn to move the counters.
    Data(Option<TrainingBatches>),
    /// These, in turn.
    Cycle(Vec<Arc<TaskBatch>>),
}

pub struct Trainer {
    pub config: Config,
    pub data: TaskData,
    pub task: Box<dyn Task>,
    pub sites: Sites,
    pub counters: Counters,
    /// Whether the data's end also ends an epoch. Without epochs, the first one's learning rate goes on for ever.
    pub has_epochs: bool,
    /// Whether the thread pool serves this trainer alone, so that its threads may spin between kernels.
    pub owns_threads: bool,
    feed: Feed,
}

impl Trainer {
    /// Its networks have outputs for so many `classes`.
    pub fn new(
        config: &Config,
        engine: &dyn Engine,
        data: TaskData,
        classes: usize,
        weights: FirstWeights,
    ) -> Result<Self> {
        let (task, sites) = match weights {
            FirstWeights::New => tasks::build(config, engine, classes)?,
            FirstWeights::Placeholders => tasks::build_for_checkpoint(config, engine, classes)?,
        };
        Ok(Self {
            config: config.clone(),
            data,
            task,
            sites,
            counters: Counters::default(),
            has_epochs: true,
            owns_threads: true,
            feed: Feed::Data(None),
        })
    }

    pub fn batches_per_epoch(&self) -> u64 {
        match self.has_epochs {
            true => self.data.training_count().div_ceil(self.config.batch_size) as u64,
            false => u64::MAX,
        }
    }

    /// Whether it has come to the end that `epochs` or `max_steps` sets.
    pub fn is_over(&self) -> bool {
        let Counters { batches, step, .. } = self.counters;
        self.config.max_steps.is_some_and(|limit| step >= limit)
            || self.config.epochs.is_some_and(|epochs| batches / self.batches_per_epoch() >= epochs)
    }

    /// From now on it takes these batches in turn, and reads no data.
    pub fn cycle_through(&mut self, batches: Vec<TaskBatch>) {
        self.feed = Feed::Cycle(batches.into_iter().map(Arc::new).collect());
    }

    /// Drops the batches that were read ahead. They are read again when they are needed.
    pub fn reopen_data(&mut self) {
        self.feed = Feed::Data(None);
    }

    /// This rank's share of the next batch.
    pub fn next_batch(&mut self, ranks: &Ranks) -> Result<Arc<TaskBatch>> {
        let taken = self.counters.batches;
        let batches = match &mut self.feed {
            Feed::Cycle(batches) => return Ok(Arc::clone(&batches[taken as usize % batches.len()])),
            Feed::Data(batches) => {
                batches.get_or_insert_with(|| self.data.training_batches(&self.config, ranks, taken))
            }
        };
        let batch = batches.next().context("the training batches ran out")??;
        // A rank that was stopped or met an error is heard of here, before any rank has begun the batch.
        let unreadable = ranks.gather(batch.unreadable())?;
        if let TaskData::Images(images) = &self.data {
            self.counters.unreadable.record(&images.train, &unreadable)?;
        }
        ensure!(batch.count() * ranks.count() == self.config.batch_size, "a training batch is not full");
        Ok(Arc::new(batch))
    }

    /// Learns from one batch, and returns the step if that completes one. Every stored tensor goes to the `dump`.
    pub fn learn(&mut self, on: Hardware, batch: &TaskBatch, dump: Option<&Dump>) -> Result<Option<Step>> {
        self.counters.begin_batch(self.batches_per_epoch());
        // What went wrong in earlier steps did not end the run.
        self.sites.take_first_incident();
        let pass = Pass::new(on.engine, &self.sites).among(on.ranks).with_dump(dump);
        let mut train = || self.task.train(&pass, &mut self.counters, batch);
        // Only the CPU's kernels run on the pool.
        let spins = self.owns_threads && self.config.device == Device::Cpu;
        let mut step = if spins { parallel::with_threads_awake(train)? } else { train()? };
        if let Some(Step { metrics, .. }) = &mut step {
            metrics.step = self.counters.step;
            metrics.epoch = self.counters.epoch + 1;
        }
        Ok(step)
    }

    /// Learns from as many batches as complete a step: one, or a GAN's cycle of critic steps.
    pub fn step(&mut self, on: Hardware) -> Result<Step> {
        loop {
            interrupt::check()?;
            let batch = self.next_batch(on.ranks)?;
            if let Some(step) = self.learn(on, &batch, None)? {
                return Ok(step);
            }
        }
    }

    /// Scores the networks, and changes nothing of their training.
    pub fn evaluate(&self, on: Hardware) -> Result<Evaluation> {
        self.evaluate_at(&self.sites.afresh(), on, usize::MAX)
    }

    /// Scores the networks on no more than so many batches, and leaves its statistics at the `sites`.
    pub fn evaluate_at(&self, sites: &Sites, on: Hardware, most_batches: usize) -> Result<Evaluation> {
        let pass = Pass::new(on.engine, sites).among(on.ranks);
        let mut evaluation = self.task.evaluate(&pass, &self.counters, &self.data, most_batches)?;
        evaluation.metrics.epoch = self.counters.epoch + 1;
        evaluation.metrics.step = self.counters.step;
        Ok(evaluation)
    }

    /// As [`Self::evaluate`], with what went wrong in it. Training's own incidents do not count.
    pub fn evaluate_and_check(&self, on: Hardware) -> Result<(Evaluation, Option<Trouble>)> {
        self.sites.take_first_incident();
        let mut evaluation = self.evaluate(on)?;
        let trouble = self.take_trouble(evaluation.metrics.val_loss);
        evaluation.metrics.has_diverged = trouble.as_ref().is_some_and(|trouble| trouble.has_diverged);
        Ok((evaluation, trouble))
    }

    /// What went wrong in the evaluation that has just given this `loss`.
    pub fn take_trouble(&self, loss: Option<f64>) -> Option<Trouble> {
        Trouble::of(loss, self.untrained_loss(), self.sites.take_first_incident(), &self.config)
    }

    pub fn untrained_loss(&self) -> Option<f64> {
        divergence::untrained_loss(&self.config, self.data.classes())
    }

    /// After a step has diverged for this `cause`: its first write that went wrong, and the error for the user.
    pub fn explain_divergence(&self, cause: &str) -> (Option<Culprit>, anyhow::Error) {
        let incident = self.sites.take_first_incident();
        let culprit = incident.map(|incident| Culprit::new(&incident, &self.config, true));
        let advice = culprit.as_ref().map_or("Try".into(), |culprit| format!("{culprit}, or"));
        let step = self.counters.step + u64::from(self.counters.since_step > 0);
        (culprit, Stop::Diverged(format!("at step {step}, {cause}. {advice} `flextrain diagnose`")).into())
    }

    /// Drops what the traced sites have recorded.
    pub fn forget_traces(&self) {
        if self.sites.is_tracing() {
            self.sites.collect(|site| site.trace.as_mut().map(Vec::clear));
        }
    }
}
