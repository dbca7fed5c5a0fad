//! The run folder of a network that another program trains. Reports read it as they do any other.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, path};

use anyhow::{Context, Result, ensure};

use crate::config::{Config, FOREIGN_MODEL, HEADING, stored_table};
use crate::nn::{LossScaler, Sites};
use crate::quant::Role;
use crate::support::error::usage;
use crate::support::events::{EvaluationMetrics, StepMetrics};
use crate::support::files::{self, check_replaceable};
use crate::support::text;
use crate::train::arithmetic::Arithmetic;
use crate::train::logs::{self, LogPosition, Logs, OptionalLogs};
use crate::train::own_files::{self, CONFIG};
use crate::train::record::{self, Record, Status};

/// Steps between the rows of tensors.csv, unless the settings say otherwise.
const STATISTICS_EVERY: u64 = 100;
const TRAIN_COLUMNS: [&str; 2] = ["learning_rate", "loss"];
const EVAL_COLUMNS: [&str; 5] = ["train_loss", "val_loss", "top1_error", "top5_error", "perplexity"];

/// What the caller measured at a step.
#[derive(Clone, Copy, Default)]
pub struct Logged {
    pub step: u64,
    pub epoch: u64,
    pub loss: Option<f64>,
    pub learning_rate: Option<f64>,
    pub val_loss: Option<f64>,
    pub top1_error: Option<f64>,
    pub top5_error: Option<f64>,
    pub perplexity: Option<f64>,
}

struct Open {
    path: PathBuf,
    logs: Logs,
    record: Record,
    epoch: u64,
}

pub(super) struct LogFolder {
    config_text: String,
    parameters: u64,
    open: Option<Open>,
    /// How much of each CSV a state that was loaded vouches for.
    marks: BTreeMap<String, LogPosition>,
    /// The step of the last rows of statistics.
    last_statistics: Option<u64>,
}

/// Removes the log that the folder holds, if that is allowed. It touches neither a user's files nor a run of flextrain's own.
fn clear(path: &Path, may_overwrite: bool) -> Result<()> {
    logs::FILES.iter().try_for_each(|name| check_replaceable(&path.join(name), own_files::is_log))?;
    check_replaceable(&path.join(CONFIG), own_files::is_config)?;
    check_replaceable(&path.join(record::FILE), own_files::is_record)?;
    let names = logs::FILES.into_iter().chain([record::FILE, CONFIG]);
    let files = Vec::from_iter(names.map(|name| path.join(name)).filter(|file| file.exists()));
    if files.is_empty() {
        return Ok(());
    }
    let config = text::read(&path.join(CONFIG)).and_then(|text| stored_table(&text)).unwrap_or_default();
    ensure!(
        config.get("model") == Some(&FOREIGN_MODEL.into()),
        usage(format!(
            "{} holds a run of one of flextrain's own models; give another folder",
            path.display()
        ))
    );
    ensure!(
        may_overwrite,
        usage(format!(
            "{} already holds a run: call load_state_dict first to go on with it, give overwrite=True to replace it, or \
             give another folder",
            path.display()
        ))
    );
    files.iter().try_for_each(|file| {
        fs::remove_file(file).with_context(|| format!("cannot remove {}", file.display()))
    })
}

impl LogFolder {
    pub fn new(config_toml: String, parameters: u64) -> Self {
        Self {
            parameters,
            config_text: HEADING.to_owned() + &config_toml,
            open: None,
            marks: BTreeMap::new(),
            last_statistics: None,
        }
    }

    /// Makes `path` the folder, unless it is already. One that the marks fit is cut back to them.
    pub fn open(&mut self, path: &Path, config: &Config, may_overwrite: bool) -> Result<()> {
        let path = &path::absolute(path)?;
        if let Some(open) = &self.open {
            let elsewhere =
                format!("this simulation logs to {}, and a run has one folder", open.path.display());
            ensure!(open.path == *path, usage(elsewhere));
            return Ok(());
        }
        let has_these_settings =
            fs::read_to_string(path.join(CONFIG)).is_ok_and(|text| text == self.config_text);
        if self.marks.is_empty() || !has_these_settings || Logs::verify(path, &self.marks).is_err() {
            clear(path, may_overwrite)?;
            self.go_back_to(BTreeMap::new(), None);
        }
        fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))?;
        files::replace(&path.join(CONFIG), &self.config_text)?;
        let rules = config.rules();
        let optional = OptionalLogs {
            trace: !config.log.trace.is_empty(),
            accumulators: config.log.accumulator_bits || rules.names_integer_accumulator(),
        };
        let logs =
            Logs::open(path, &self.marks, [&TRAIN_COLUMNS, &EVAL_COLUMNS], optional, own_files::is_log)?;
        // Only the caller knows when training is over, so the run is what has been logged.
        let mut record =
            Record { status: Status::Finished, arithmetic: Arithmetic::current(), ..Record::default() };
        record.engine = "PyTorch".into();
        record.parameters = self.parameters;
        record.write(path)?;
        self.open = Some(Open { path: path.clone(), logs, record, epoch: 1 });
        Ok(())
    }

    /// `sites` are those of training and of evaluation.
    pub fn append(
        &mut self,
        logged: &Logged,
        config: &Config,
        sites: [&Sites; 2],
        scaler: &LossScaler,
    ) -> Result<()> {
        let Logged { step, epoch, loss, learning_rate, val_loss, top1_error, top5_error, perplexity } =
            *logged;
        let Open { path, logs, record, epoch: last_epoch } =
            self.open.as_mut().context("no folder is open")?;
        ensure!(
            step >= record.step,
            usage(format!("`step` is {step}, and step {} has been logged", record.step))
        );
        (record.step, *last_epoch) = (step, epoch);
        if loss.is_some() {
            logs.append_step(&StepMetrics { step, epoch, loss, learning_rate, ..StepMetrics::default() })?;
        }
        let is_evaluated = [val_loss, top1_error, top5_error, perplexity].iter().any(Option::is_some);
        if is_evaluated {
            let blank = EvaluationMetrics::default();
            logs.append_evaluation(&EvaluationMetrics {
                step,
                epoch,
                val_loss,
                top1_error,
                top5_error,
                perplexity,
                ..blank
            })?;
        }
        logs.append_trace(sites[0], step)?;
        // Dynamic loss scaling does not touch the loss, so one that is not finite is the model's.
        if loss.is_some_and(|loss| !loss.is_finite()) && record.status != Status::Diverged {
            record.status = Status::Diverged;
            record.message = Some(format!("diverged: the loss is not finite at step {step}"));
            record.write(path)?;
        }
        let every = config.log.statistics_every.unwrap_or(STATISTICS_EVERY);
        let is_due = self.last_statistics.is_none_or(|last| step / every > last / every);
        if is_due || is_evaluated { self.append_statistics(sites, scaler) } else { Ok(()) }
    }

    /// It is written with the next statistics. A run that diverged stays so.
    pub fn record_failure(&mut self, failure: Option<String>) {
        if let Some(Open { record, .. }) = &mut self.open
            && failure.is_some()
            && record.status == Status::Finished
        {
            (record.status, record.message) = (Status::Failed, failure);
        }
    }

    /// Those of training, or of evaluation for a model that has not trained.
    pub fn append_statistics(
        &mut self,
        [training, evaluation]: [&Sites; 2],
        scaler: &LossScaler,
    ) -> Result<()> {
        let Some(Open { path, logs, record, epoch }) = &mut self.open else { return Ok(()) };
        // Weights are rounded at training's sites in any case.
        let has_trained = training
            .collect(|site| [site.role])
            .iter()
            .any(|role| !matches!(role, Role::Weight | Role::Norm));
        logs.append_tallies(training, *epoch, record.step)?;
        if !has_trained {
            logs.append_tallies(evaluation, *epoch, record.step)?;
        }
        self.last_statistics = Some(record.step);
        record.skipped_steps = scaler.skipped_steps;
        record.write(path)
    }

    /// What [`Self::go_back_to`] takes to go on from here.
    pub fn position(&self) -> Result<(BTreeMap<String, LogPosition>, Option<u64>)> {
        let marks = self.open.as_ref().map_or(Ok(self.marks.clone()), |open| open.logs.sync())?;
        Ok((marks, self.last_statistics))
    }

    pub fn go_back_to(&mut self, marks: BTreeMap<String, LogPosition>, last_statistics: Option<u64>) {
        (self.open, self.marks, self.last_statistics) = (None, marks, last_statistics);
    }
}
