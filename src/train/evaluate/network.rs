//! The network that is evaluated: a run's, or one that was trained elsewhere.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::config::{Config, Settings};
use crate::data::Dataset;
use crate::engine::{ARITHMETIC_VERSION, Engine};
use crate::models::{KINDS, ModelKind, Objective, Pretrained};
use crate::support::error::usage;
use crate::support::{name_of, note};
use crate::train::checkpoint::{self, Checkpoint};
use crate::train::divergence::{blow_up_of, untrained_loss};
use crate::train::inheritance::parent::check_same_network;
use crate::train::inheritance::settings_for_evaluation;
use crate::train::provenance::Provenance;
use crate::train::record::{Record, Status};
use crate::train::tasks::{Opening, TaskData};
use crate::train::trainer::{FirstWeights, Trainer};

/// How far a network's training came.
pub(super) struct Training {
    pub status: Status,
    pub divergence: Option<String>,
    pub epoch: u64,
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

/// A run's checkpoint. It is read once, since the run may go on and replace it.
struct OfRun {
    folder: PathBuf,
    bytes: Vec<u8>,
}

impl OfRun {
    fn checkpoint(&self) -> Result<Checkpoint> {
        Checkpoint::parse(&self.bytes, &self.folder.join(checkpoint::FILE))
    }
}

pub struct TrainedNetwork {
    /// What lies beneath the flags.
    pub settings: Settings,
    pub(super) training: Training,
    run: Option<OfRun>,
    /// Whether the user named the data, which then need not be the run's.
    names_data: bool,
}

fn is_run(folder: &Path) -> bool {
    folder.join(checkpoint::FILE).exists()
}

/// The model, and its setting, for a network that was trained elsewhere.
fn pretrained_at(path: &Path, flags: &Settings) -> Option<(&'static ModelKind, &'static Pretrained)> {
    // Without data, a path that leads nowhere is more likely a mistyped run than a name on the hub.
    let may_be_pretrained =
        !is_run(path) && (path.exists() || path.extension().is_some() || flags.has("data"));
    KINDS.into_iter().find_map(|kind| {
        let pretrained = kind.pretrained.as_ref()?;
        (may_be_pretrained && (pretrained.recognizes)(path)).then_some((kind, pretrained))
    })
}

impl TrainedNetwork {
    /// `name` is a run's folder, an ONNX file, or a GPT-2's folder or name on the hub.
    pub fn open(name: &str, flags: &Settings) -> Result<Self> {
        let names_data = flags.has("data");
        let Some((kind, pretrained)) = pretrained_at(Path::new(name), flags) else {
            return Self::of_run(Path::new(name), flags);
        };
        ensure!(!flags.has("model"), usage("the network names the model, so --set cannot"));
        let mut settings = Settings::parse(pretrained.evaluation_settings)?;
        settings.set("model", kind.name);
        settings.set(pretrained.key, name);
        settings.set("format", "float32");
        Ok(Self { settings, training: Training::elsewhere(), run: None, names_data })
    }

    fn of_run(folder: &Path, flags: &Settings) -> Result<Self> {
        ensure!(
            is_run(folder),
            "{} holds no {}: give the folder of one run, an ONNX file, or a GPT-2 with --data",
            folder.display(),
            checkpoint::FILE
        );
        let run = OfRun {
            folder: std::path::absolute(folder)?,
            bytes: checkpoint::read(&folder.join(checkpoint::FILE))?,
        };
        let checkpoint = run.checkpoint()?;
        let settings = settings_for_evaluation(&checkpoint.config, flags)?;
        let training = Training::of_run(folder, &checkpoint);
        if let Some(version) = checkpoint.state.arithmetic.other_version() {
            note(format_args!(
                "note: the run was made in arithmetic version {version}, and this is version {ARITHMETIC_VERSION}, so the \
                 last digits may differ from its eval.csv"
            ));
        }
        Ok(Self { settings, training, run: Some(run), names_data: flags.has("data") })
    }

    pub(super) fn run_folder(&self) -> Option<&Path> {
        self.run.as_ref().map(|run| &*run.folder)
    }

    /// Opens the data, and refuses it or the settings if they do not fit the network.
    pub(super) fn open_data(&self, config: &Config) -> Result<TaskData> {
        let checkpoint = self.run.as_ref().map(OfRun::checkpoint).transpose()?;
        let opening = match &checkpoint {
            Some(checkpoint) => {
                check_same_network(config, &checkpoint.config)?;
                checkpoint.opening_for_evaluation(config)
            }
            None => Opening { for_evaluation: true, ..Opening::default() },
        };
        let data = TaskData::open(config, opening)?;
        note(data.summary());
        match (&checkpoint, &data) {
            (Some(checkpoint), _) => check_data(config, &data, checkpoint, self.names_data)?,
            (None, TaskData::Images(images)) => check_outputs(config, images)?,
            (None, _) => {}
        }
        Ok(data)
    }

    /// The network with its weights in the formats of `config`.
    pub(super) fn load(&self, config: &Config, engine: &dyn Engine, data: &TaskData) -> Result<Trainer> {
        let Some(run) = &self.run else {
            return Trainer::new(config, engine, data.clone(), data.classes(), FirstWeights::New);
        };
        let mut checkpoint = run.checkpoint()?;
        let classes = checkpoint.state.classes;
        let mut trainer = Trainer::new(config, engine, data.clone(), classes, FirstWeights::Placeholders)?;
        trainer.take_weights_from(&mut checkpoint, engine)?;
        Ok(trainer)
    }

    pub(super) fn provenance(&self, config: &Config) -> Result<Provenance> {
        let Some(run) = &self.run else { return Provenance::of_new_run(config) };
        let checkpoint = run.checkpoint()?;
        Ok(checkpoint.state.provenance.branched_at(checkpoint.digest(), checkpoint.state.counters.step))
    }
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
