//! One run: what it holds, how it starts, and how it saves itself.

mod branch;
mod pace;
mod resume;
mod training;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::Result;

use super::arithmetic::Arithmetic;
use super::checkpoint::{self, Checkpoint, State};
use super::folder::{Existing, Folder};
use super::inheritance::parent;
use super::logs::LogPosition;
use super::provenance::Provenance;
use super::record::{self, Record, Status};
use super::tasks::TaskData;
use super::trainer::{FirstWeights, Hardware, Trainer};
use super::{agreement, length, runtime};
use crate::config::Config;
use crate::engine::Engine;
use crate::nn::Architecture;
use crate::support::events::{Event, Monitor};
use crate::support::note;
use crate::support::ranks::{self, Ranks};
use crate::support::warnings::{self, RunWarnings};

pub struct Job<'a> {
    pub config: &'a Config,
    pub folder: &'a Path,
    pub existing: Existing,
    /// Whether the run is one of a sweep's or a diagnosis's, which go on without `--resume`.
    pub is_in_sweep: bool,
    /// A sweep's copy of the checkpoint that `from` names.
    pub parent_copy: Option<PathBuf>,
    /// Begins the run's progress lines.
    pub label: String,
    /// Redraws the folder's plots.
    pub draw: fn(&Path) -> Result<()>,
}

struct Run<'a> {
    job: &'a Job<'a>,
    ranks: &'a Ranks,
    /// Only the first rank holds the folder, and writes to it.
    folder: Option<Folder>,
    engine: Box<dyn Engine>,
    trainer: Trainer,
    /// What the metrics are measured with, if that is more than the data.
    feature_network: String,
    record: Record,
    warnings: RunWarnings,
    /// Since the record's time was last brought up to date.
    clock: Instant,
}

pub fn run(job: &Job) -> Result<()> {
    run_on(job, || runtime::engine(job.config))
}

/// As [`run`], on the engine that `open_engine` gives.
pub(super) fn run_on(job: &Job, open_engine: impl FnOnce() -> Result<Box<dyn Engine>> + Send) -> Result<()> {
    let ranks = ranks::world();
    job.config.check_division(ranks.count())?;
    if ranks.is_first() {
        Folder::check(job.folder, job.config, job.existing)?;
    }
    // This comes before the threads start, because their stacks alone can exceed a limit.
    job.config.check_memory(job.config.model.usual_classes())?;
    runtime::on_threads(job.config, || {
        let resumes = || job.existing == Existing::Resume && job.folder.join(checkpoint::FILE).exists();
        let expects_checkpoint = resumes();
        let parent =
            if expects_checkpoint { None } else { parent::load(job.config, job.parent_copy.as_deref())? };
        let mut run = Run::new(job, ranks, open_engine()?, expects_checkpoint, parent.as_ref())?;
        // Another process may have left a checkpoint before this one had the lock.
        let has_checkpoint = expects_checkpoint || (ranks.is_first() && resumes());
        let marks = if has_checkpoint { run.resume()? } else { run.start(parent)? };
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
    fn new(
        job: &'a Job<'a>,
        ranks: &'a Ranks,
        engine: Box<dyn Engine>,
        expects_checkpoint: bool,
        parent: Option<&Checkpoint>,
    ) -> Result<Self> {
        let config = job.config;
        let clock = Instant::now();
        let warnings = RunWarnings::begin();
        if !expects_checkpoint {
            config.model.check_trainable()?;
        }
        let earlier = match parent {
            Some(parent) => resume::Earlier { feature_network: None, opening: parent.opening() },
            None if expects_checkpoint => resume::Earlier::read(job),
            None => resume::Earlier::default(),
        };
        let data = TaskData::open(config, earlier.opening)?;
        if let TaskData::Images(images) = &data {
            config.check_class_list(images)?;
        }
        let mut facts = agreement::facts_of(config, &data)?;
        facts.insert("whether there is a checkpoint to resume".into(), expects_checkpoint.to_string());
        agreement::check(ranks, &facts)?;
        config.check_memory(data.classes())?;
        runtime::check_room(config, &*engine, data.classes(), true)?;
        let has_weights = expects_checkpoint || parent.is_some();
        let weights = if has_weights { FirstWeights::Placeholders } else { FirstWeights::New };
        let mut trainer = Trainer::new(config, &*engine, data.clone(), data.classes(), weights)?;
        let feature_network = match earlier.feature_network {
            _ if !ranks.is_first() => String::new(),
            Some(began_with) => trainer.task.resume_evaluation(&began_with, &data, &*engine)?,
            None => trainer.task.prepare_evaluation(&data, &*engine)?,
        };
        if !expects_checkpoint {
            let first_step = parent.map_or(0, |parent| parent.state.counters.step);
            length::check_new_run(config, &*trainer.task, trainer.batches_per_epoch(), first_step)?;
        }
        Monitor::current().tell(Event::RunStarting);
        // No rank may have failed, or be unready for a request to stop, when the folder is first touched.
        ranks.synchronize()?;
        let folder = ranks.is_first().then(|| Folder::claim(job.folder, config, job.existing)).transpose()?;
        let record = Record { arithmetic: Arithmetic::current(), ..Record::default() };
        Ok(Self { job, ranks, folder, engine, trainer, feature_network, record, warnings, clock })
    }

    fn start(&mut self, parent: Option<Checkpoint>) -> Result<BTreeMap<String, LogPosition>> {
        let config = self.job.config;
        match parent {
            Some(parent) => self.branch_from(parent)?,
            None => self.record.provenance = Provenance::of_new_run(config)?,
        }
        config
            .departures_from_preset()?
            .iter()
            .for_each(|departures| self.say(format_args!("note: {departures}")));
        config.model.input_summary().iter().for_each(|summary| self.say(summary));
        if let Some(file) = config.model.file() {
            file.training_remarks(self.trainer.data.classes())?.iter().for_each(|remark| self.say(remark));
        }
        self.folder.iter().try_for_each(|folder| folder.begin(config))?;
        self.save(BTreeMap::new())?;
        Ok(BTreeMap::new())
    }

    fn architectures(&mut self) -> Vec<Architecture> {
        self.trainer.task.networks().iter().map(|network| network.architecture.clone()).collect()
    }

    fn say(&self, line: impl std::fmt::Display) {
        note(format_args!("{}: {line}", self.job.label));
    }

    /// Says something that run.json keeps too.
    fn warn(&self, text: impl std::fmt::Display) {
        warnings::tell(Some(&self.job.label), &text);
        warnings::keep(text.to_string());
    }

    fn hardware(&self) -> Hardware<'_> {
        Hardware { engine: &*self.engine, ranks: self.ranks }
    }

    /// Plots are a convenience: failing to draw them does not end a run.
    fn draw(&self) {
        let Some(folder) = &self.folder else { return };
        if let Err(error) = (self.job.draw)(&folder.path) {
            warnings::tell(Some(&self.job.label), format_args!("no plot: {error:#}"));
        }
    }

    fn write_record(&mut self) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        self.record.untrained_loss = self.trainer.untrained_loss();
        let record = &mut self.record;
        record.add_warnings(self.warnings.take());
        record.seconds += std::mem::replace(&mut self.clock, Instant::now()).elapsed().as_secs_f64();
        record.engine = self.engine.describe();
        record.data = Some(record::Data::of(&self.trainer.data, self.trainer.counters.unreadable.count()));
        record.parameters =
            self.trainer.task.networks().iter().map(|net| net.architecture.parameter_count()).sum();
        (record.step, record.steps_per_epoch) =
            (self.trainer.counters.step, Some(self.trainer.batches_per_epoch()));
        record.skipped_steps = self.trainer.counters.loss_scaler.skipped_steps;
        record.write(&folder.path)
    }

    fn save(&mut self, logs: BTreeMap<String, LogPosition>) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        let state = State {
            data_fingerprint: self.trainer.data.fingerprint().into(),
            feature_network: self.feature_network.clone(),
            engine: self.engine.describe(),
            arithmetic: self.record.arithmetic.clone(),
            provenance: self.record.provenance.clone(),
            classes: self.trainer.data.classes(),
            class_names: self.trainer.data.images().ok().map(|images| images.class_names.clone()),
            vocabulary: self.trainer.data.text().ok().map(|corpus| corpus.vocabulary.clone()),
            counters: self.trainer.counters.clone(),
            logs,
            sites: self.trainer.sites.save(),
            products: self.trainer.sites.product_tallies().clone(),
        };
        checkpoint::save(
            &folder.path,
            self.job.config,
            &state,
            checkpoint::learnt_tensors(&*self.engine, &self.trainer.task.networks())?,
        )?;
        self.write_record()
    }
}
