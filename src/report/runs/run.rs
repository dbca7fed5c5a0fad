//! One run folder: its settings, its status and its learning curves.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use toml::Value;

use super::sheet::{self, Row};
use crate::config::{FOREIGN_MODEL, Preset, definitions_in, stored_table};
use crate::format::Definitions;
use crate::support::text;
use crate::train::divergence::{blew_up, last_loss};
use crate::train::record::{Record, Status};

/// A config's values under dotted keys.
pub type Settings = BTreeMap<String, String>;

/// The key for the patterns of the layer rules, in their order. A later rule beats an earlier one.
pub const LAYER_ORDER: &str = "layers";

/// The loss of an untrained network with GPT-2's 50,257 outputs. One with fewer has less.
const MOST_UNTRAINED_LOSS: f64 = 10.8;

/// A row of train.csv.
pub struct Step {
    pub step: f64,
    pub epoch: f64,
    /// The steps that use up data: the critic's for a WGAN, else `step`.
    data_steps: f64,
    pub loss: Option<f64>,
    pub wasserstein_median: Option<f64>,
}

/// A row of eval.csv.
pub struct Evaluation {
    pub step: f64,
    /// Whether it met NaN or infinity, or saturated. Its figures then say nothing of the network.
    pub has_diverged: bool,
    /// As [`Run::progress_at`].
    pub progress: f64,
    pub train_loss: Option<f64>,
    pub val_loss: Option<f64>,
    pub top1_error: Option<f64>,
    pub top5_error: Option<f64>,
    pub perplexity: Option<f64>,
    pub fid: Option<f64>,
    pub fid_dims: Option<f64>,
    pub random_feature_distance: Option<f64>,
}

pub struct Run {
    pub folder: PathBuf,
    /// The folder's name, from the folder that the user gave on down.
    pub name: String,
    /// Its row in the summary of its sweep, which lists variants as they were written.
    pub place: Option<usize>,
    pub settings: Settings,
    pub definitions: Definitions,
    pub record: Record,
    pub steps: Vec<Step>,
    pub evaluations: Vec<Evaluation>,
}

fn flatten(key: &str, value: &Value, settings: &mut Settings) {
    let below = |part: &str| if key.is_empty() { part.to_owned() } else { format!("{key}.{part}") };
    match value {
        Value::Table(table) => table.iter().for_each(|(part, value)| flatten(&below(part), value, settings)),
        Value::Array(items) if items.iter().any(Value::is_table) => {
            for (index, item) in items.iter().enumerate() {
                flatten(&below(&(index + 1).to_string()), item, settings);
            }
        }
        Value::String(text) => drop(settings.insert(key.to_owned(), text.clone())),
        // A rate that passed through float32 would otherwise be labelled 0.10000000149011612.
        Value::Float(number) if f64::from(*number as f32) == *number => {
            settings.insert(key.to_owned(), (*number as f32).to_string());
        }
        other => drop(settings.insert(key.to_owned(), other.to_string())),
    }
}

/// A config as reports compare it.
pub(super) fn settings_of(mut config: toml::Table) -> Result<Settings> {
    // A preset's name stands for all that it resolved to, in the place of a format's.
    if let Ok(Some(preset)) = Preset::of(&config) {
        preset.undo(&mut config)?;
        let own_format = config.remove("format");
        config.extend(own_format.map(|format| ("stored_format".to_owned(), format)));
        config.insert("format".into(), preset.label().into());
        config.insert("preset".into(), preset.name.into());
    }
    let mut settings = Settings::new();
    if let Some(Value::Table(layers)) = config.get("layers") {
        settings.insert(LAYER_ORDER.to_owned(), Vec::from_iter(layers.keys().cloned()).join(" then "));
    }
    flatten("", &Value::Table(config), &mut settings);
    Ok(settings)
}

impl Run {
    pub fn read(folder: &Path, name: String) -> Result<Self> {
        let path = folder.join("config.toml");
        let unreadable = || format!("cannot read {}", path.display());
        let config = stored_table(&text::read(&path)?).with_context(unreadable)?;
        let definitions = definitions_in(&config).with_context(unreadable)?;
        let settings = settings_of(config)?;
        for key in ["model", "format"] {
            ensure!(
                settings.contains_key(key),
                "{} has no `{key}`; add the one that the run used",
                path.display()
            );
        }
        // Read before the CSVs, so that a run which says it has finished has written all of them.
        let record = Record::load(folder)?.unwrap_or_default();
        let mut run = Self {
            folder: folder.to_owned(),
            name,
            place: None,
            settings,
            definitions,
            record,
            steps: vec![],
            evaluations: vec![],
        };
        run.steps = run.read_steps()?;
        run.evaluations = run.read_evaluations()?;
        if run.is_foreign() {
            // Its settings do not say how long it is, and only runs of one length are compared.
            run.settings.insert("steps".into(), run.last_step().to_string());
        }
        if let Some(message) = run.unrecorded_divergence() {
            run.record.status = Status::Diverged;
            run.record.message = Some(message);
        }
        Ok(run)
    }

    /// Why a run that finished has no result.
    fn unrecorded_divergence(&self) -> Option<String> {
        if self.status() != Status::Finished {
            return None;
        }
        // Earlier releases, which record no `untrained_loss`, let a run finish that blew up without NaN.
        let logged = self.steps.iter().filter_map(|step| step.loss).filter(|loss| loss.is_finite());
        let mut losses = Vec::from_iter(logged);
        if let Some(&first) = losses.first() {
            losses.insert(0, first.max(self.untrained_loss().unwrap_or(MOST_UNTRAINED_LOSS)));
        }
        if self.record.untrained_loss.is_none() && !self.is_foreign() && blew_up(&losses) {
            return Some(format!("diverged: the loss blew up and ends at {:.1}", last_loss(&losses)));
        }
        let step = self.evaluations.last().filter(|last| last.has_diverged)?.step;
        Some(format!("diverged: its last evaluation, at step {step}, met NaN or infinity, or saturated"))
    }

    /// The loss of a network that has learnt nothing. Where none is recorded, the first loss from new weights is that.
    pub fn untrained_loss(&self) -> Option<f64> {
        let is_given = |key: &str| self.settings.contains_key(key);
        let is_pretrained = is_given("gpt.weights") || self.setting("onnx.from_scratch") == "false";
        let first = self.steps.first().filter(|_| !is_pretrained && !is_given("from"));
        self.record.untrained_loss.or(first.and_then(|step| step.loss))
    }

    /// Whether the run got as far as reading its data.
    pub fn has_begun(&self) -> bool {
        self.record.data.is_some()
    }

    /// The step after which a branch began, and 0 for any other run.
    pub fn start_step(&self) -> f64 {
        let logged = self.steps.first().map_or(0.0, |first| first.step - 1.0);
        self.record.provenance.start.as_ref().map_or(logged, |start| start.step as f64)
    }

    /// Calls `visit` for each row of one of the run's CSVs, whose header must have the `needed` columns.
    pub fn rows(&self, file: &str, needed: &[&str], visit: impl FnMut(&Row) -> Result<()>) -> Result<()> {
        let closed = matches!(self.status(), Status::Finished | Status::Diverged);
        sheet::read(&self.folder.join(file), needed, closed, visit)
    }

    fn read_steps(&self) -> Result<Vec<Step>> {
        let mut steps = Vec::new();
        let value = if self.is_gan() { "wasserstein_median" } else { "loss" };
        self.rows("train.csv", &["step", "epoch", value], |row| {
            let step = row.count("step")?;
            steps.push(Step {
                step,
                epoch: row.count("epoch")?,
                data_steps: row.whole("critic_steps")?.unwrap_or(step),
                loss: row.number("loss")?,
                wasserstein_median: row.number("wasserstein_median")?,
            });
            Ok(())
        })?;
        steps.sort_by(|a, b| a.step.total_cmp(&b.step));
        Ok(steps)
    }

    fn read_evaluations(&self) -> Result<Vec<Evaluation>> {
        let mut evaluations = Vec::new();
        let value = if self.is_gan() { "fid" } else { "top1_error" };
        self.rows("eval.csv", &["epoch", "step", value], |row| {
            let step = row.count("step")?;
            let data_steps = if self.is_gan() { row.whole("critic_steps")? } else { Some(step) };
            let epoch = row.count("epoch")?;
            let mut has_diverged = self.record.diverged_evaluations.contains(&(step as u64));
            for column in ["val_loss", "fid", "random_feature_distance"] {
                has_diverged |= row.number(column)?.is_some_and(|value| !value.is_finite());
            }
            evaluations.push(Evaluation {
                step,
                has_diverged,
                progress: data_steps.zip(self.steps_per_unit()).map_or(epoch, |(steps, each)| steps / each),
                train_loss: row.number("train_loss")?,
                val_loss: row.number("val_loss")?,
                top1_error: row.share("top1_error")?,
                top5_error: row.share("top5_error")?,
                perplexity: row.number("perplexity")?,
                fid: row.number("fid")?,
                fid_dims: row.whole("fid_dims")?,
                random_feature_distance: row.number("random_feature_distance")?,
            });
            Ok(())
        })?;
        // A spreadsheet may have sorted the rows by something else, and the last one is the result.
        evaluations.sort_by(|a, b| a.step.total_cmp(&b.step));
        Ok(evaluations)
    }

    /// A setting's value, or "" if it has none.
    pub fn setting(&self, key: &str) -> &str {
        self.settings.get(key).map_or("", String::as_str)
    }

    pub fn status(&self) -> Status {
        self.record.status
    }

    pub fn is_gan(&self) -> bool {
        self.setting("model") == "wgan"
    }

    pub fn is_synthetic(&self) -> bool {
        let recorded = self.record.data.as_ref().and_then(|data| data.synthetic);
        recorded.unwrap_or(self.setting("data") == "synthetic")
    }

    /// The data as a caption names it: without the form in which it was stored, and with any subset.
    pub fn data_name(&self) -> Option<String> {
        let data = self.record.data.as_ref()?;
        let description = data.description.as_deref()?;
        let name = [" (binary)", " (Python)"]
            .iter()
            .find_map(|form| description.strip_suffix(form))
            .unwrap_or(description);
        let subset = |key: &str, used: Option<u64>, split: &str| {
            let limit: u64 = self.setting(key).parse().ok()?;
            // A limit beyond the split's size takes all of it.
            used.is_none_or(|used| used >= limit).then(|| format!("{limit} {split}"))
        };
        let subsets = [
            subset("train_limit", data.train_images, "training"),
            subset("eval_limit", data.val_images, "validation"),
        ];
        let examples = if self.is_language_model() { "windows" } else { "images" };
        Some(match Vec::from_iter(subsets.into_iter().flatten()).join(" and ") {
            subsets if subsets.is_empty() => name.to_owned(),
            subsets => format!("{name}, a subset of {subsets} {examples}"),
        })
    }

    /// Whether the run trains on text. Its windows are drawn at random, so its curves count steps, not epochs.
    pub fn is_language_model(&self) -> bool {
        self.setting("model") == "gpt"
    }

    /// Whether it is the log of a PyTorch model.
    pub fn is_foreign(&self) -> bool {
        self.setting("model") == FOREIGN_MODEL
    }

    pub fn counts_steps(&self) -> bool {
        self.is_language_model() || self.is_foreign()
    }

    /// How many steps make one unit of progress.
    fn steps_per_unit(&self) -> Option<f64> {
        if self.counts_steps() {
            Some(1.0)
        } else {
            self.record.steps_per_epoch.filter(|&steps| steps > 0).map(|steps| steps as f64)
        }
    }

    /// How many epochs had passed at a step, with the fraction, or how many steps for a language model.
    pub fn progress_at(&self, step: &Step) -> f64 {
        self.steps_per_unit().map_or(step.epoch, |each| step.data_steps / each)
    }

    /// Its progress when the run was last heard of.
    pub fn last_progress(&self) -> f64 {
        let trained = self.steps.last().map_or(0.0, |step| self.progress_at(step));
        self.evaluations.last().map_or(trained, |evaluation| evaluation.progress.max(trained))
    }

    /// The step and the path of the last file in `samples` with this ending.
    pub fn latest_sample(&self, ending: &str) -> Option<(u64, PathBuf)> {
        let numbered = |entry: fs::DirEntry| {
            let name = entry.file_name();
            let step = name.to_str()?.strip_prefix("step-")?.strip_suffix(ending)?.strip_suffix('.')?;
            Some((step.parse().ok()?, entry.path()))
        };
        fs::read_dir(self.folder.join("samples")).ok()?.flatten().filter_map(numbered).max()
    }

    pub fn last_step(&self) -> f64 {
        let logged = [self.steps.last().map(|s| s.step), self.evaluations.last().map(|e| e.step)];
        logged.into_iter().flatten().fold(self.record.step as f64, f64::max)
    }
}
