//! Sorting runs into experiments, and those into groups that differ only in seed.

use std::collections::BTreeSet;

use super::metric::{Metric, Spread};
use super::run::{Run, Settings, Status, flattened};
use crate::config::defaults_of;
use crate::report::chart::Pen;
use crate::report::style;

/// The same settings under several seeds: one line in a figure and one row in the table.
pub struct Group<'a> {
    pub label: String,
    pub pen: Pen,
    /// The settings that can change a result, with the data named by its content.
    pub settings: Settings,
    /// One for each seed, in order.
    pub runs: Vec<&'a Run>,
    /// The settings that its model has where nothing says otherwise.
    pub(super) defaults: Settings,
}

/// The runs of one model, which share figures.
pub struct Experiment<'a> {
    pub groups: Vec<Group<'a>>,
    /// Runs that are left out because their group already has their seed.
    pub repeats: Vec<&'a Run>,
    /// Whether its figures go without titles and captions.
    pub is_bare: bool,
}

/// Names a run's data so that one set under two paths is one value, and two sets are two.
fn data_name(run: &Run, runs: &[Run]) -> String {
    if run.is_synthetic() {
        return "synthetic".to_owned();
    }
    let print = |run: &Run| Some(run.record.data.as_ref()?.fingerprint.as_ref()?.to_string());
    // A run that failed before it read its data is placed with those that had the same path.
    let same_path = runs.iter().filter(|other| other.setting("data") == run.setting("data"));
    let real = runs.iter().filter(|other| !other.is_synthetic());
    let known = [run].into_iter().chain(same_path).chain(real).find_map(print).unwrap_or_default();
    known.chars().filter(char::is_ascii_alphanumeric).take(8).collect()
}

/// The setting that names a user's own network.
const NETWORK_FILE: &str = "onnx.file";

fn network_file_name(run: &Run) -> &str {
    run.setting(NETWORK_FILE).rsplit(['/', '\\']).next().unwrap_or_default()
}

/// Names a run's network by its file, with the folder only if another run's file has the same name.
fn network_name<'a>(run: &'a Run, runs: &[Run]) -> &'a str {
    let path = run.setting(NETWORK_FILE);
    let name = network_file_name(run);
    let has_namesake =
        runs.iter().any(|other| network_file_name(other) == name && other.setting(NETWORK_FILE) != path);
    if has_namesake { path } else { name }
}

fn shared_settings(run: &Run, runs: &[Run]) -> Settings {
    let mut settings = run.settings.clone();
    settings.retain(|key, _| {
        !matches!(key.as_str(), "seed" | "threads" | "checkpoint_minutes" | "keep_checkpoints" | "classes")
            && !key.starts_with("log.")
    });
    settings.insert("data".to_owned(), data_name(run, runs));
    if let Some(file) = settings.get_mut(NETWORK_FILE) {
        *file = network_name(run, runs).to_owned();
    }
    settings
}

/// The keys that do not have one value in all of `settings`.
pub(super) fn differing<'a>(settings: &[&'a Settings]) -> BTreeSet<&'a str> {
    let keys = settings.iter().flat_map(|settings| settings.keys());
    let keys: BTreeSet<&str> = keys.map(String::as_str).collect();
    keys.into_iter()
        .filter(|&key| settings.iter().any(|other| other.get(key) != settings[0].get(key)))
        .collect()
}

/// Orders text with the numbers in it by value, so that flex8+5 comes before flex10+5.
fn natural(text: &str) -> Vec<(u64, Vec<u8>)> {
    let pieces = text.as_bytes().chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit());
    pieces.map(|piece| (String::from_utf8_lossy(piece).parse().unwrap_or(u64::MAX), piece.to_vec())).collect()
}

impl<'a> Group<'a> {
    pub fn format(&self) -> &'a str {
        self.runs[0].setting("format")
    }

    pub fn variant(&self) -> &'a str {
        self.runs[0].setting("variant")
    }

    /// Whether every tensor is float32, with no role, layer or product set to something else.
    pub fn is_float32(&self) -> bool {
        self.settings.iter().all(|(key, value)| match key.rsplit('.').next() {
            Some("format" | "first_and_last") => matches!(value.as_str(), "float32" | "none"),
            Some("accumulator") => value == "auto",
            Some("hadamard") => value == "false",
            _ => true,
        })
    }

    pub fn with_status(&self, wanted: impl Fn(Status) -> bool) -> impl Iterator<Item = &'a Run> {
        self.runs.iter().copied().filter(move |run| wanted(run.status()))
    }

    pub fn finished(&self) -> impl Iterator<Item = &'a Run> {
        self.with_status(|status| status == Status::Finished)
    }

    /// The final value of a metric over the seeds that finished.
    pub fn result(&self, metric: Metric) -> Option<Spread> {
        Spread::of(self.finished().filter_map(|run| metric.last(run)))
    }

    /// This group less `baseline`, seed by seed, over the seeds that finished in both.
    pub fn difference(&self, baseline: &Self, metric: Metric) -> Option<Spread> {
        Spread::of(self.finished().filter_map(|run| {
            let twin = baseline.finished().find(|other| other.setting("seed") == run.setting("seed"))?;
            Some(metric.last(run)? - metric.last(twin)?)
        }))
    }

    /// Such as "1 diverged, 2 unfinished"; empty if all seeds finished.
    pub fn troubles(&self) -> String {
        let counts = [
            (self.with_status(|status| status == Status::Diverged).count(), "diverged"),
            (self.with_status(Status::is_unfinished).count(), "unfinished"),
            (self.with_status(|status| status == Status::Failed).count(), "failed"),
        ];
        let parts: Vec<_> =
            counts.iter().filter(|(n, _)| *n > 0).map(|(n, what)| format!("{n} {what}")).collect();
        parts.join(", ")
    }
}

impl<'a> Experiment<'a> {
    pub fn runs(&self) -> Vec<&'a Run> {
        self.groups.iter().flat_map(|group| group.runs.iter().copied()).collect()
    }

    pub fn model(&self) -> &'a str {
        self.groups[0].runs[0].setting("model")
    }

    /// The network as the paper names it.
    pub fn title(&self) -> String {
        let depths: BTreeSet<_> = self.runs().iter().map(|run| run.setting("depth")).collect();
        match (self.model(), Vec::from_iter(depths).as_slice()) {
            ("resnet", [depth]) if !depth.is_empty() => format!("ResNet-{depth}"),
            ("resnet", _) => "ResNet".to_owned(),
            ("alexnet", _) => "AlexNet".to_owned(),
            ("wgan", _) => "WGAN".to_owned(),
            ("mlp", _) => "Perceptron".to_owned(),
            ("gpt", _) => "GPT".to_owned(),
            ("onnx", _) => self.file_names(),
            (other, _) => other.to_owned(),
        }
    }

    /// The networks' files, without their folders.
    fn file_names(&self) -> String {
        Vec::from_iter(self.runs().into_iter().map(network_file_name).collect::<BTreeSet<_>>()).join(", ")
    }

    /// What was trained on. Synthetic data is always called so.
    pub fn data(&self) -> String {
        let describe = |run: &&'a Run| match run.is_synthetic() {
            true if run.is_language_model() => Some("synthetic data (not real text)".to_owned()),
            true => Some("synthetic data (not real images)".to_owned()),
            false => run.data_name(),
        };
        Vec::from_iter(self.runs().iter().filter_map(describe).collect::<BTreeSet<_>>()).join("; ")
    }

    /// The metrics of the table: those of quality, or for a WGAN without any, its own estimate.
    pub fn metrics(&self) -> Vec<Metric> {
        let metrics = Metric::of_quality(&self.runs());
        if metrics.is_empty() { vec![Metric::Wasserstein] } else { metrics }
    }

    /// The settings that differ among the groups.
    pub fn varied(&self) -> BTreeSet<&str> {
        differing(&self.groups.iter().map(|group| &group.settings).collect::<Vec<_>>())
    }

    /// The float32 group on the same data whose settings are most like those of `group`.
    pub fn baseline(&self, group: &Group) -> Option<&Group<'a>> {
        let distance = |other: &&Group| {
            let keys = differing(&[&group.settings, &other.settings]);
            // A setting that does nothing in float32 matters less than one that changes its training.
            let minor = |key: &&&str| matches!(**key, "variant" | "name" | "rounding" | "scaling");
            (keys.len() - keys.iter().filter(minor).count(), keys.len())
        };
        let fits = |other: &&Group| {
            other.is_float32()
                && ["data", NETWORK_FILE, "gpt.weights", "from"]
                    .iter()
                    .all(|&key| other.settings.get(key) == group.settings.get(key))
        };
        self.groups.iter().filter(fits).min_by_key(distance).filter(|_| !group.is_float32())
    }
}

fn experiment<'a>(model: &str, runs: &'a [Run]) -> Experiment<'a> {
    let mut members: Vec<_> = runs.iter().filter(|run| run.setting("model") == model).collect();
    // Of two runs with one seed, the one that got further comes first and is kept.
    members.sort_by_cached_key(|run| (natural(run.setting("seed")), run.status(), -(run.last_step() as i64)));
    let mut groups = Vec::<Group>::new();
    let mut repeats = Vec::new();
    let defaults = flattened(defaults_of(model));
    for run in members {
        let settings = shared_settings(run, runs);
        match groups.iter_mut().find(|group| group.settings == settings) {
            Some(group) if group.runs.iter().any(|other| other.setting("seed") == run.setting("seed")) => {
                repeats.push(run);
            }
            Some(group) => group.runs.push(run),
            None => {
                let pen = style::pens(&[run.setting("format")])[0];
                groups.push(Group {
                    label: String::new(),
                    pen,
                    settings,
                    runs: vec![run],
                    defaults: defaults.clone(),
                });
            }
        }
    }
    for index in 0..groups.len() {
        groups[index].label = groups[index].label_among(&groups);
    }
    // The plainest variant of a format comes first, and so keeps the format's colour.
    groups.sort_by_cached_key(|group| {
        (
            style::rank(group.format()),
            natural(group.format()),
            group.label != group.format(),
            natural(&group.label),
        )
    });
    let pens = style::pens(&Vec::from_iter(groups.iter().map(Group::format)));
    groups.iter_mut().zip(pens).for_each(|(group, pen)| group.pen = pen);
    Experiment { groups, repeats, is_bare: false }
}

/// One experiment for each model among `runs`.
pub fn experiments(runs: &[Run]) -> Vec<Experiment<'_>> {
    let models: BTreeSet<_> = runs.iter().map(|run| run.setting("model")).collect();
    models.into_iter().map(|model| experiment(model, runs)).collect()
}
