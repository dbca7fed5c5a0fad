//! Evaluating a trained network, in its own format or another.

use std::path::Path;

use anyhow::{Result, ensure};

use super::checkpoint::{self, Checkpoint};
use super::divergence::{Trouble, blow_up_of, untrained_loss};
use super::inheritance::settings_for_evaluation;
use super::record::{Record, Status};
use super::runtime;
use super::tasks::{Evaluation, Opening, TaskData};
use super::trainer::{FirstWeights, Hardware, Trainer};
use crate::config::{Config, Settings};
use crate::data::Dataset;
use crate::engine::{ARITHMETIC_VERSION, Engine};
use crate::models::Objective;
use crate::support::error::{Stop, usage};
use crate::support::events::EvaluationMetrics;
use crate::support::ranks::ALONE;
use crate::support::{name_of, note, warn};

pub struct Evaluated {
    /// The names and the values of `format`, of the columns of eval.csv, and of `status`.
    pub cells: Vec<(&'static str, String)>,
    /// How the evaluation, or the run that it is of, diverged.
    pub divergence: Option<String>,
}

/// How far a network's training came.
struct Training {
    status: Status,
    divergence: Option<String>,
    epoch: u64,
}

impl Training {
    /// That of a network which was trained elsewhere.
    fn elsewhere() -> Self {
        Self { status: Status::Finished, divergence: None, epoch: 0 }
    }

    fn of_run(folder: &Path, Checkpoint { config, state, .. }: &Checkpoint) -> Self {
        let record = Record::read(folder).unwrap_or_default();
        let step = state.counters.step;
        let blow_up = untrained_loss(config, state.classes).and_then(|loss| blow_up_of(folder, loss));
        // Where only the run's last evaluation diverged, this one may not, in another format.
        let only_evaluation_diverged = record.step == step && record.diverged_evaluations.contains(&step);
        let (status, cause) = match record.status {
            Status::Finished | Status::Diverged if blow_up.is_some() => (Status::Diverged, blow_up),
            Status::Diverged if only_evaluation_diverged => (Status::Finished, None),
            Status::Diverged => (Status::Diverged, Some("the run has no result".to_owned())),
            status => (status, None),
        };
        if !matches!(status, Status::Finished | Status::Diverged) {
            note(format_args!(
                "the run's status is {}, and its checkpoint is from after step {step}",
                name_of(&status)
            ));
        }
        let divergence =
            cause.map(|cause| format!("{cause}. These are the figures of its checkpoint after step {step}"));
        Self { status, divergence, epoch: state.counters.epoch + 1 }
    }
}

pub fn is_run(folder: &Path) -> bool {
    folder.join(checkpoint::FILE).exists()
}

/// Evaluates the network of the run in `folder`.
pub fn evaluate_run(folder: &Path, flags: Settings) -> Result<Evaluated> {
    ensure!(
        is_run(folder),
        "{} holds no {}: give the folder of one run, an ONNX file, or a GPT-2 with --data",
        folder.display(),
        checkpoint::FILE
    );
    let mut checkpoint = Checkpoint::load(folder)?;
    let names_data = flags.has("data");
    let config = &settings_for_evaluation(&checkpoint.config, flags)?;
    let training = Training::of_run(folder, &checkpoint);
    if let Some(version) = checkpoint.state.arithmetic.other_version() {
        note(format_args!(
            "note: the run was made in arithmetic version {version}, and this is version {ARITHMETIC_VERSION}, so the \
             last digits may differ from its eval.csv"
        ));
    }
    runtime::on_threads(config, || {
        let engine = runtime::engine(config)?;
        let data = TaskData::open(config, checkpoint.opening_for_evaluation(config))?;
        note(data.summary());
        check_data(config, &data, &checkpoint, names_data)?;

        let classes = checkpoint.state.classes;
        let mut trainer = Trainer::new(config, &*engine, data, classes, FirstWeights::Placeholders)?;
        trainer.take_weights_from(&mut checkpoint, &*engine)?;
        score(trainer, &*engine, training)
    })
}

/// Evaluates a network that was trained elsewhere, with its own weights.
pub fn evaluate_pretrained(config: &Config) -> Result<Evaluated> {
    runtime::on_threads(config, || {
        let engine = runtime::engine(config)?;
        let data = TaskData::open(config, Opening { for_evaluation: true, ..Opening::default() })?;
        note(data.summary());
        if let TaskData::Images(images) = &data {
            check_outputs(config, images)?;
        }
        let classes = data.classes();
        score(
            Trainer::new(config, &*engine, data, classes, FirstWeights::New)?,
            &*engine,
            Training::elsewhere(),
        )
    })
}

/// Refuses images that do not have one class for each of the network's outputs.
fn check_outputs(config: &Config, data: &Dataset) -> Result<()> {
    let outputs = config.model.usual_classes();
    let mismatch = match &config.classes {
        Some(list) => {
            format!("{} names {}; give it one line for each output", list.display(), data.classes)
        }
        None => format!(
            "{} has {} classes. Give --classes FILE, with the class of each output on a line of its own \
                 (ImageNet's LOC_synset_mapping.txt is such a file)",
            config.data, data.classes
        ),
    };
    ensure!(data.classes == outputs, usage(format!("the network has {outputs} outputs, and {mismatch}")));
    Ok(())
}

fn score(mut trainer: Trainer, engine: &dyn Engine, training: Training) -> Result<Evaluated> {
    let Trainer { config, data, task, .. } = &mut trainer;
    config.model.input_summary().iter().for_each(note);
    task.prepare_evaluation(data, engine)?;
    let mut evaluation = match trainer.evaluate(Hardware { engine, ranks: &ALONE }) {
        // A format without NaN or infinity ends the evaluation when it meets one.
        Err(error) if matches!(error.downcast_ref(), Some(Stop::Diverged(_))) => {
            let metrics = EvaluationMetrics { val_loss: Some(f64::NAN), ..EvaluationMetrics::default() };
            Evaluation { metrics, headline: String::new(), samples: None }
        }
        outcome => outcome?,
    };
    let Trainer { config, data, task, counters, .. } = &trainer;
    // A network that was trained elsewhere has had no epoch here.
    evaluation.metrics.train_loss.take_if(|_| training.epoch == 0);
    let [_, columns] = task.columns();
    let mut figures = evaluation.metrics.cells(columns);
    let mut divergence = training.divergence;
    match trainer.take_trouble(evaluation.metrics.val_loss) {
        Some(Trouble { has_diverged: true, deed }) => {
            figures.fill(String::new());
            divergence = Some(format!("the evaluation {deed}"));
        }
        trouble => {
            trouble.iter().for_each(|trouble| warn(format_args!("the evaluation {}", trouble.deed)));
            note(format_args!("{} on {}: {}", config.title(), data.description(), evaluation.headline));
        }
    }
    let status = if divergence.is_some() { Status::Diverged } else { training.status };
    let mut cells = vec![
        ("format", config.numerics_name()),
        ("epoch", training.epoch.to_string()),
        ("step", counters.step.to_string()),
    ];
    cells.extend(columns.iter().copied().zip(figures));
    cells.push(("status", name_of(&status)));
    Ok(Evaluated { cells, divergence })
}

/// Refuses images of other classes than the run's, and data that has changed unless the user `names_data`.
fn check_data(config: &Config, data: &TaskData, checkpoint: &Checkpoint, names_data: bool) -> Result<()> {
    let state = &checkpoint.state;
    let is_same_data = data.fingerprint() == state.data_fingerprint;
    let names = state.class_names.as_deref();
    // A checkpoint without the names of its classes still fits its own data, under any limit.
    let needs_no_names = names.is_none() && (is_same_data || config.data == checkpoint.config.data);
    if matches!(config.model.objective(), Objective::Classify { .. }) && !needs_no_names {
        data.images()?.check_classes(state.classes, names, &config.data)?;
    }
    if is_same_data {
        return Ok(());
    }
    let examples = config.model.examples().plural();
    ensure!(
        names_data || !asks_for_same_data(config, &checkpoint.config),
        "{} now holds other {examples} than the run used. To score these, name them with --data",
        config.data
    );
    note(format_args!("note: the {examples} are not exactly those that the run used"));
    Ok(())
}

/// Whether these settings would pick the `run`'s own examples from its data.
fn asks_for_same_data(config: &Config, run: &Config) -> bool {
    (config.train_limit, config.eval_limit, &config.classes)
        == (run.train_limit, run.eval_limit, &run.classes)
        && config.eval_split == run.eval_split
        && (&config.eval_split, &config.input) == (&run.eval_split, &run.input)
        && config.model.settings().ok() == run.model.settings().ok()
}
