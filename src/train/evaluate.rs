//! Evaluating a trained network, in its own format or another.

use std::path::Path;

use anyhow::{Result, ensure};

use super::checkpoint::{self, Checkpoint};
use super::divergence::Culprit;
use super::parent;
use super::record::{Record, Status};
use super::runtime;
use super::tasks::{self, Counters, Opening, Task, TaskData};
use crate::config::{Config, Settings};
use crate::data::Dataset;
use crate::engine::ARITHMETIC_VERSION;
use crate::models::Objective;
use crate::nn::Pass;
use crate::support::error::usage;
use crate::support::{name_of, note};

/// The names and the values of `format` and of the columns of eval.csv.
pub type Row = Vec<(&'static str, String)>;

pub fn is_run(folder: &Path) -> bool {
    folder.join(checkpoint::FILE).exists()
}

/// Evaluates the network of the run in `folder`.
pub fn evaluate_run(folder: &Path, flags: Settings) -> Result<Row> {
    ensure!(
        is_run(folder),
        "{} holds no {}: give the folder of one run, an ONNX file, or a GPT-2 with --data",
        folder.display(),
        checkpoint::FILE
    );
    let mut checkpoint = Checkpoint::load(folder)?;
    let config = &changed_by_flags(&checkpoint, flags)?;
    warn_of_caveats(folder, &checkpoint);
    runtime::on_threads(config, || {
        let engine = runtime::engine(config)?;
        let data = open_for_run(config, &checkpoint)?;
        note(data.summary());
        check_data(config, &data, &checkpoint)?;

        let (mut task, quantizer) = tasks::build_for_checkpoint(config, &*engine, checkpoint.state.classes)?;
        let pass = Pass::new(&*engine, &quantizer);
        checkpoint.restore(task.networks(), engine.device())?;
        // Making the networks has written the parameters' sites, whose scales suit the first weights.
        quantizer.restore(Vec::new());
        for parameter in task.networks().into_iter().flat_map(|network| network.parameters_mut()) {
            if parent::changes_format(config, &checkpoint.config, &parameter.spec.layer, parameter.spec.role)
            {
                parameter.adopt(&pass)?;
            }
        }
        let counters = &checkpoint.state.counters;
        score(config, &mut *task, &pass, &data, counters, counters.epoch + 1)
    })
}

/// The run's own data is split as it was in training. Another text is taken whole, and other images for a
/// network that was made elsewhere need no training split.
fn open_for_run(config: &Config, checkpoint: &Checkpoint) -> Result<TaskData> {
    let vocabulary = &checkpoint.state.vocabulary;
    let open =
        |for_evaluation| TaskData::open(config, Opening { for_evaluation, vocabulary: vocabulary.clone() });
    if config.data == checkpoint.config.data {
        return open(false);
    }
    if vocabulary.is_none() {
        return open(config.model.file().is_some());
    }
    // The run's own text may have moved. Taken whole, it would be scored on what it trained on.
    let own_text = open(false).ok().filter(|data| data.fingerprint() == checkpoint.state.data_fingerprint);
    own_text.map_or_else(|| open(true), Ok)
}

/// Evaluates a network that was trained elsewhere, with its own weights.
pub fn evaluate_pretrained(config: &Config) -> Result<Row> {
    runtime::on_threads(config, || {
        let engine = runtime::engine(config)?;
        let data = TaskData::open(config, Opening { for_evaluation: true, vocabulary: None })?;
        note(data.summary());
        if let TaskData::Images(images) = &data {
            check_outputs(config, images)?;
        }
        let (mut task, quantizer) = tasks::build(config, &*engine, data.classes())?;
        score(config, &mut *task, &Pass::new(&*engine, &quantizer), &data, &Counters::default(), 0)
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
    counters: &Counters,
    epoch: u64,
) -> Result<Row> {
    task.prepare_evaluation(data, pass.engine)?;
    let evaluation = task.evaluate(pass, counters, data);
    if let Some(incident) = pass.quantizer.take_first_incident() {
        let trouble =
            if incident.is_non_finite { "met NaN or infinity" } else { "clipped values far out of range" };
        note(format_args!("warning: the evaluation {trouble}. {}", Culprit::new(&incident, config, false)));
    }
    let evaluation = evaluation?;
    note(format_args!("{} on {}: {}", config.title(), data.description(), evaluation.headline));
    let mut row = vec![
        ("format", config.numerics_name()),
        ("epoch", epoch.to_string()),
        ("step", counters.step.to_string()),
    ];
    let [_, columns] = task.columns();
    row.extend(columns.iter().copied().zip(evaluation.cells));
    Ok(row)
}

/// The run's settings with the flags on top, provided that its parameters still fit them.
fn changed_by_flags(checkpoint: &Checkpoint, flags: Settings) -> Result<Config> {
    let mut settings = Settings::of(&checkpoint.config)?;
    settings.remove("threads");
    settings.yield_numerics_to(&flags, &checkpoint.config);
    if flags.has("device") {
        settings.remove("engine");
    }
    if flags.has("fid.inception") {
        // Weights are given to be used, even if training went without FID.
        settings.set("fid.enabled", true);
    }
    let config = settings.under(flags).resolve()?;
    parent::check_same_network(&config, &checkpoint.config)?;
    Ok(config)
}

fn warn_of_caveats(folder: &Path, checkpoint: &Checkpoint) {
    let status = Record::read(folder).map(|record| record.status);
    if let Some(status) = status.filter(|&status| status != Status::Finished) {
        let step = checkpoint.state.counters.step;
        note(format_args!(
            "warning: the run's status is {}, and its checkpoint is from after step {step}",
            name_of(&status)
        ));
    }
    if let Some(version) = checkpoint.state.arithmetic.other_version() {
        note(format_args!(
            "note: the run was made in arithmetic version {version}, and this is version {ARITHMETIC_VERSION}, so the \
             last digits may differ from its eval.csv"
        ));
    }
}

/// Refuses images of other classes than the run's, and says if the data is not the run's.
fn check_data(config: &Config, data: &TaskData, checkpoint: &Checkpoint) -> Result<()> {
    let state = &checkpoint.state;
    let is_same_data = data.fingerprint() == state.data_fingerprint;
    if let Objective::Classify { .. } = config.model.objective() {
        let names = state.class_names.as_deref();
        let doubt = data.images()?.check_classes(state.classes, names, &config.data)?;
        // The very images and labels of the run need no names to vouch for them.
        if let Some(doubt) = doubt.filter(|_| !is_same_data || names.is_none()) {
            note(format_args!("warning: {doubt}"));
        }
    }
    if !is_same_data {
        note(format_args!(
            "note: the {} are not exactly those that the run used",
            config.model.examples().plural()
        ));
    }
    Ok(())
}
