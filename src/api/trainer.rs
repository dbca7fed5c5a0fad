//! Training step by step, with nothing written to disk.

use anyhow::ensure;
use rayon::ThreadPool;

use super::settings::Settings;
use super::{Result, attempt};
use crate::config::{self, Config};
use crate::engine::Engine;
use crate::support::error::{Stop, usage};
use crate::support::events::{EvaluationMetrics, Event, Monitor, StepMetrics};
use crate::support::ranks::ALONE;
use crate::support::{note, warnings};
use crate::train::inheritance::{parent, settings_for_branch};
use crate::train::runtime;
use crate::train::tasks::{Opening, TaskData};
use crate::train::trainer::{self, FirstWeights, Hardware};

/// A model with its data, trained one step at a time. Its numbers are those of a [`Run`](crate::Run) with the same
/// settings, whenever and however often it is evaluated. It writes no run folder.
///
/// ```
/// use flextrain::{Monitor, Settings, Trainer};
///
/// let settings = Settings::parse("model = 'mlp'\nmlp.hidden = 4\ndata = 'synthetic'\nbatch_size = 8")?;
/// let mut trainer = Trainer::new(settings, &Monitor::default())?;
/// assert_eq!(trainer.step()?.step, 1);
/// # Ok::<(), flextrain::Error>(())
/// ```
pub struct Trainer {
    inner: trainer::Trainer,
    engine: Box<dyn Engine>,
    threads: ThreadPool,
    monitor: Monitor,
    /// Whether the task has what it evaluates with. A GAN's FID needs a download, which waits until it is used.
    is_ready_to_evaluate: bool,
    /// Whether a step has ended half way, which leaves the networks in no state to go on from.
    has_failed: bool,
}

/// Opens the data, and makes the networks from the seed or from the checkpoint that `from` names.
fn begin(config: &Config, engine: &dyn Engine) -> anyhow::Result<trainer::Trainer> {
    let parent = parent::load(config, None)?;
    config.model.check_trainable()?;
    let data =
        TaskData::open(config, parent.as_ref().map_or_else(Opening::default, |parent| parent.opening()))?;
    if let TaskData::Images(images) = &data {
        config.check_class_list(images)?;
    }
    note(data.summary());
    let classes = data.classes();
    config.check_memory(classes)?;
    runtime::check_room(config, engine, classes, true)?;
    let Some(mut parent) = parent else {
        return trainer::Trainer::new(config, engine, data, classes, FirstWeights::New);
    };
    let mut trainer = trainer::Trainer::new(config, engine, data, classes, FirstWeights::Placeholders)?;
    trainer.check_parent(&parent)?;
    trainer.branch_from(&mut parent, engine)?;
    Ok(trainer)
}

impl Trainer {
    /// Opens the data and makes the networks. With the setting `from`, it goes on from a run's checkpoint.
    pub fn new(settings: Settings, monitor: &Monitor) -> Result<Self> {
        let monitor = monitor.for_one_run();
        let open = || {
            let config = settings_for_branch(settings.0, &config::Settings::default())?.resolve()?;
            config.check_memory(config.model.usual_classes())?;
            let threads = runtime::thread_pool(&config)?;
            let engine = runtime::engine(&config)?;
            let inner = threads.install(|| begin(&config, &*engine))?;
            let monitor = monitor.clone();
            Ok(Self { inner, engine, threads, monitor, is_ready_to_evaluate: false, has_failed: false })
        };
        attempt(|| monitor.during(open))
    }

    /// The steps taken so far, with those of the run that it went on from.
    pub fn steps_taken(&self) -> u64 {
        self.inner.counters.step
    }

    /// The batches that make one pass over the training set.
    pub fn batches_per_epoch(&self) -> u64 {
        self.inner.batches_per_epoch()
    }

    /// Whether it has reached the settings' `epochs` or `max_steps`. It can go on all the same.
    pub fn is_over(&self) -> bool {
        self.inner.is_over()
    }

    fn check_state(&self) -> anyhow::Result<()> {
        ensure!(!self.has_failed, usage("an earlier step of this trainer failed; make a new one"));
        Ok(())
    }

    /// Takes one optimizer step. A GAN's is a cycle of critic steps and one generator step.
    ///
    /// After [`Error::Interrupted`](crate::Error::Interrupted) it goes on once the stop flag is cleared. After any other
    /// error it cannot be used again.
    pub fn step(&mut self) -> Result<StepMetrics> {
        attempt(|| {
            self.check_state()?;
            let hardware = Hardware { engine: &*self.engine, ranks: &ALONE };
            let outcome = self.threads.install(|| self.inner.step(hardware));
            self.inner.forget_traces();
            let step = outcome.map_err(|error| self.explain_failure(error))?;
            self.monitor.tell(Event::Step(step.metrics));
            Ok(step.metrics)
        })
    }

    fn explain_failure(&mut self, error: anyhow::Error) -> anyhow::Error {
        self.has_failed = !matches!(error.downcast_ref(), Some(Stop::Interrupted(_)));
        // Reading a batch can be interrupted too, so the data is opened again at the same place.
        self.inner.reopen_data();
        match error.downcast_ref() {
            Some(Stop::Diverged(cause)) => self.inner.explain_divergence(cause).1,
            _ => error,
        }
    }

    /// Scores the network on the validation split, or a GAN's samples against real images.
    pub fn evaluate(&mut self) -> Result<EvaluationMetrics> {
        attempt(|| {
            self.check_state()?;
            let Self { inner, engine, threads, monitor, is_ready_to_evaluate, .. } = self;
            let engine = &**engine;
            let metrics = threads.install(|| {
                if !*is_ready_to_evaluate {
                    inner.task.prepare_evaluation(&inner.data, engine)?;
                    *is_ready_to_evaluate = true;
                }
                let (evaluation, trouble) = inner.evaluate_and_check(Hardware { engine, ranks: &ALONE })?;
                if let Some(trouble) = trouble {
                    let step = evaluation.metrics.step;
                    warnings::tell(None, format_args!("the evaluation at step {step} {}", trouble.deed));
                }
                anyhow::Ok(evaluation.metrics)
            })?;
            monitor.tell(Event::Evaluation(metrics));
            Ok(metrics)
        })
    }
}
