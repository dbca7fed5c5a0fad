//! Sorting runs into experiments, and those into groups that differ only in seed.

use std::collections::{BTreeMap, BTreeSet};

use super::baseline::Baseline;
use super::identity::{differing, file_name, identities, obstacles};
use super::metric::{Metric, Spread};
use super::run::{Run, Settings};
use crate::config::FOREIGN_MODEL;
use crate::report::chart::Pen;
use crate::report::style;
use crate::train::record::Status;

/// The same settings under several seeds: one line in a figure and one row in the table.
pub struct Group<'a> {
    pub label: String,
    pub pen: Pen,
    /// Whether differences may be taken from it.
    pub is_baseline: bool,
    /// All that can change a result, with each file named by its content.
    pub settings: Settings,
    /// One for each seed, in order.
    pub runs: Vec<&'a Run>,
}

/// The runs of one model, which share figures.
pub struct Experiment<'a> {
    pub groups: Vec<Group<'a>>,
    /// Runs that are left out because their group already has their seed.
    pub repeats: Vec<&'a Run>,
    /// What differences are taken from, if any group is that.
    pub baseline_name: Option<String>,
    /// Whether its figures go without titles and captions.
    pub is_bare: bool,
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

    /// Its run with the seed of `other`.
    pub fn twin_of(&self, other: &Run) -> Option<&'a Run> {
        self.runs.iter().copied().find(|run| run.setting("seed") == other.setting("seed"))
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
            let twin = baseline.twin_of(run).filter(|twin| twin.status() == Status::Finished)?;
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

    /// Whether its folders hold evaluations, and no training.
    pub fn is_evaluation(&self) -> bool {
        self.runs().iter().all(|run| run.record.is_evaluation)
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
            ("onnx", _) => self.names_in("onnx.file"),
            (FOREIGN_MODEL, _) => self.names_in("class"),
            (other, _) => other.to_owned(),
        }
    }

    /// The runs' values of a setting, without the folders of any paths.
    fn names_in(&self, key: &str) -> String {
        let names = self.runs().into_iter().map(|run| file_name(run.setting(key)));
        Vec::from_iter(BTreeSet::from_iter(names)).join(", ")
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

    /// The metrics of the table: those of quality, or without any, what training itself measures.
    pub fn metrics(&self) -> Vec<Metric> {
        let metrics = Metric::of_quality(&self.runs());
        let own = if self.runs()[0].is_foreign() { Metric::TrainingLoss } else { Metric::Wasserstein };
        if metrics.is_empty() { vec![own] } else { metrics }
    }

    /// The settings that differ among the groups.
    pub fn varied(&self) -> BTreeSet<&str> {
        differing(&self.groups.iter().map(|group| &group.settings).collect::<Vec<_>>())
    }

    /// The baseline whose settings are most like those of `group`, unless that is one itself.
    pub fn nearest_baseline(&self, group: &Group) -> Option<&Group<'a>> {
        let distance = |other: &&Group| {
            let keys = differing(&[&group.settings, &other.settings]);
            // A setting that does nothing in float32 matters less than one that changes its training.
            let is_major = |key: &&&str| !matches!(**key, "variant" | "name" | "rounding" | "scaling");
            (
                obstacles(&group.settings, &other.settings).len(),
                keys.iter().filter(is_major).count(),
                keys.len(),
            )
        };
        self.groups.iter().filter(|other| other.is_baseline && !group.is_baseline).min_by_key(distance)
    }

    /// The baseline that differs from `group` in its numerics alone.
    pub fn baseline(&self, group: &Group) -> Option<&Group<'a>> {
        self.nearest_baseline(group).filter(|other| obstacles(&group.settings, &other.settings).is_empty())
    }
}

fn experiment<'a>(mut members: Vec<(&'a Run, Settings)>, baseline: &Baseline) -> Experiment<'a> {
    // Of two runs with one seed, the one that got further comes first and is kept.
    members.sort_by_cached_key(|(run, _)| {
        (natural(run.setting("seed")), run.status(), -(run.last_step() as i64))
    });
    let mut groups = Vec::<Group>::new();
    let mut repeats = Vec::new();
    for (run, settings) in members {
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
                    is_baseline: false,
                    settings,
                    runs: vec![run],
                });
            }
        }
    }
    let varied = differing(&Vec::from_iter(groups.iter().map(|group| &group.settings)));
    let labels = Vec::from_iter(groups.iter().map(|group| group.label_among(&groups, &varied)));
    groups.iter_mut().zip(labels).for_each(|(group, label)| group.label = label);
    let mut places = BTreeMap::new();
    for run in groups.iter().filter(|group| !group.variant().is_empty()).flat_map(|group| &group.runs) {
        let place = places.entry(run.setting("variant")).or_insert(run.place);
        *place = run.place.into_iter().chain(*place).min();
    }
    // Variants stand as they were written. Else the plainest group of a format comes first, and so keeps its colour.
    groups.sort_by_cached_key(|group| {
        (
            places.get(group.variant()).copied().flatten(),
            style::rank(group.format()),
            natural(group.format()),
            group.label != group.format(),
            natural(&group.label),
        )
    });
    let pens = style::pens(&Vec::from_iter(groups.iter().map(Group::format)));
    groups.iter_mut().zip(pens).for_each(|(group, pen)| group.pen = pen);
    let names = baseline.find(&Vec::from_iter(groups.iter().map(|group| &group.runs[0].settings)));
    groups.iter_mut().zip(&names).for_each(|(group, name)| group.is_baseline = name.is_some());
    let baseline_name = names.into_iter().flatten().next().map(str::to_owned);
    Experiment { groups, repeats, baseline_name, is_bare: false }
}

/// One experiment for each model among `runs`.
pub fn experiments<'a>(runs: &'a [Run], baseline: &Baseline) -> Vec<Experiment<'a>> {
    let mut models = BTreeMap::<_, Vec<_>>::new();
    for (run, identity) in runs.iter().zip(identities(runs)) {
        models.entry(run.setting("model")).or_default().push((run, identity));
    }
    models.into_values().map(|members| experiment(members, baseline)).collect()
}
