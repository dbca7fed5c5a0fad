//! Evaluating a trained network, in its own format or another.

use std::path::Path;

use anyhow::{Result, ensure};

use super::checkpoint::{self, Checkpoint};
use super::divergence::{Trouble, blow_up_of, untrained_loss};
use super::parent;
use super::record::{Record, Status};
use super::runtime;
use super::tasks::{self, Counters, Evaluation, Opening, Task, TaskData};
use crate::config::{Config, Purpose, Settings};
use crate::data::Dataset;
use crate::engine::ARITHMETIC_VERSION;
use crate::models::Objective;
use crate::nn::Pass;
use crate::support::error::{Stop, usage};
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
    counters: Counters,
    epoch: u64,
}

impl Training {
    /// That of a network which was trained elsewhere.
    fn elsewhere() -> Self {
        Self { status: Status::Finished, divergence: None, counters: Counters::default(), epoch: 0 }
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
        Self { status, divergence, counters: state.counters.clone(), epoch: state.counters.epoch + 1 }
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
    let config = &changed_by_flags(&checkpoint, flags)?;
    let training = Training::of_run(folder, &checkpoint);
    if let Some(version) = checkpoint.state.arithmetic.other_version() {
        note(format_args!(
            "note: the run was made in arithmetic version {version}, and this is version {ARITHMETIC_VERSION}, so the \
             last digits may differ from its eval.csv"
        ));
    }
    runtime::on_threads(config, || {
        let engine = runtime::engine(config)?;
        let data = open_for_run(config, &checkpoint)?;
        note(data.summary());
        check_data(config, &data, &checkpoint, names_data)?;

        let (mut task, sites) = tasks::build_for_checkpoint(config, &*engine, checkpoint.state.classes)?;
        let pass = Pass::new(&*engine, &sites);
        checkpoint.restore(task.networks(), &*engine)?;
        // Making the networks has written the parameters' sites, whose scales suit the first weights.
        sites.restore(Vec::new());
        for parameter in task.networks().into_iter().flat_map(|network| network.parameters_mut()) {
            if parent::changes_format(config, &checkpoint.config, &parameter.spec.layer, parameter.spec.role)
            {
                parameter.adopt(&pass)?;
            }
        }
        score(config, &mut *task, &pass, &data, training)
    })
}

/// The run's own data is split as it was in training. A text, which is known as the run's own by its fingerprint,
/// needs no training split, and nor do other images for a network that was made elsewhere.
fn open_for_run(config: &Config, checkpoint: &Checkpoint) -> Result<TaskData> {
    let is_text = checkpoint.state.vocabulary.is_some();
    let for_evaluation = is_text || config.data != checkpoint.config.data && config.model.file().is_some();
    TaskData::open(config, Opening { for_evaluation, ..checkpoint.opening() })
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
        let (mut task, sites) = tasks::build(config, &*engine, data.classes())?;
        score(config, &mut *task, &Pass::new(&*engine, &sites), &data, Training::elsewhere())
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

fn score(
    config: &Config,
    task: &mut dyn Task,
    pass: &Pass,
    data: &TaskData,
    training: Training,
) -> Result<Evaluated> {
    config.model.input_summary().iter().for_each(note);
    task.prepare_evaluation(data, pass.engine)?;
    let evaluation = match task.evaluate(pass, &training.counters, data) {
        // A format without NaN or infinity ends the evaluation when it meets one.
        Err(error) if matches!(error.downcast_ref(), Some(Stop::Diverged(_))) => {
            Evaluation { cells: Vec::new(), loss: Some(f64::NAN), headline: String::new(), samples: None }
        }
        outcome => outcome?,
    };
    let incident = pass.sites.take_first_incident();
    let mut figures = evaluation.cells;
    let mut divergence = training.divergence;
    match Trouble::of(evaluation.loss, untrained_loss(config, data.classes()), incident, config) {
        Some(Trouble { has_diverged: true, deed }) => {
            figures.clear();
            divergence = Some(format!("the evaluation {deed}"));
        }
        trouble => {
            trouble.iter().for_each(|trouble| warn(format_args!("the evaluation {}", trouble.deed)));
            note(format_args!("{} on {}: {}", config.title(), data.description(), evaluation.headline));
        }
    }
    let [_, columns] = task.columns();
    figures.resize(columns.len(), String::new());
    let status = if divergence.is_some() { Status::Diverged } else { training.status };
    let mut cells = vec![
        ("format", config.numerics_name()),
        ("epoch", training.epoch.to_string()),
        ("step", training.counters.step.to_string()),
    ];
    cells.extend(columns.iter().copied().zip(figures));
    cells.push(("status", name_of(&status)));
    Ok(Evaluated { cells, divergence })
}

/// The run's settings with the flags on top, provided that its parameters still fit them.
fn changed_by_flags(checkpoint: &Checkpoint, flags: Settings) -> Result<Config> {
    let mut settings = Settings::of(&checkpoint.config)?;
    settings.remove("threads");
    settings.yield_numerics_to(&flags, &checkpoint.config);
    if flags.has("fid.inception") {
        // Weights are given to be used, even if training went without FID.
        settings.set("fid.enabled", true);
        settings.set("fid.other_weights", false);
    } else if checkpoint.config.fid.as_ref().is_some_and(|fid| fid.inception.is_some()) {
        // These are the weights that the run was scored with, whether they are the standard ones or not.
        settings.set("fid.other_weights", true);
    }
    let config = settings.under(flags).resolve_for(Purpose::Evaluation)?;
    parent::check_same_network(&config, &checkpoint.config)?;
    Ok(config)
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
