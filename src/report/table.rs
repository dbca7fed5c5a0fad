//! The closing table: each group's result, beside the baseline's.

use std::collections::BTreeMap;

use anyhow::Result;

use super::runs::{Experiment, Group, Metric, Overflows, Run, Sites, Spread, Status, obstacles};
use super::style::percent;
use super::terminal;
use crate::support::counted;

const NOTHING: &str = "-";
/// Marks a difference whose interval holds zero.
const NOISE: &str = "≈";

pub struct Table {
    pub header: Vec<String>,
    /// One for each group of the experiment.
    pub rows: Vec<Vec<String>>,
    /// How many of the columns, from the first, belong in a paper.
    pub result_columns: usize,
    /// What its signs mean.
    pub legend: Vec<String>,
    pub notes: Vec<String>,
}

/// Decimals that show at least three digits of a metric's smallest result.
pub fn decimals(experiment: &Experiment, metric: Metric) -> usize {
    if matches!(metric, Metric::Top1 | Metric::Top5) {
        return 2;
    }
    // Formats that train a language model differ in the third decimal.
    if matches!(metric, Metric::ValidationLoss | Metric::Perplexity) {
        return 3;
    }
    let values = experiment.runs().into_iter().filter_map(|run| metric.last(run)).map(f64::abs);
    let smallest = values.filter(|value| value.is_normal()).fold(1.0, f64::min);
    (2.0 - smallest.log10().floor()).min(8.0) as usize
}

/// A figure of a run that has blown up would fill its line, so it gets an exponent.
pub fn number(value: f64, decimals: usize, signed: bool) -> String {
    let sign = if signed && value.is_sign_positive() { "+" } else { "" };
    if value.abs() < 1e6 { format!("{sign}{value:.decimals$}") } else { format!("{sign}{value:.2e}") }
}

fn mean_and_deviation(spread: Spread, decimals: usize) -> String {
    let deviation = spread.deviation.map(|deviation| format!(" ± {}", number(deviation, decimals, false)));
    number(spread.mean, decimals, false) + &deviation.unwrap_or_default()
}

fn result(group: &Group, metric: Metric, decimals: usize) -> String {
    if let Some(spread) = group.result(metric) {
        let mark = if spread.count < group.runs.len() { " *" } else { "" };
        return mean_and_deviation(spread, decimals) + mark;
    }
    // Unfinished seeds stand at different steps, so a mean of them would describe nothing.
    let going =
        group.with_status(Status::is_unfinished).filter_map(|run| Some((run.last_step(), metric.last(run)?)));
    match going.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((_, value)) => format!("({value:.decimals$} so far)"),
        None if group.runs.iter().any(|run| run.status() == Status::Diverged) => "diverged".to_owned(),
        None => NOTHING.to_owned(),
    }
}

fn difference(experiment: &Experiment, group: &Group, metric: Metric, decimals: usize) -> String {
    let Some(spread) = experiment.baseline(group).and_then(|baseline| group.difference(baseline, metric))
    else {
        return NOTHING.to_owned();
    };
    let signed = |value| number(value, decimals, true);
    let mut parts = vec![signed(spread.mean)];
    parts.extend(spread.interval().map(|ends| format!("[{}]", ends.map(signed).join(", "))));
    parts.extend(spread.is_within_noise().then(|| NOISE.to_owned()));
    parts.extend((spread.count < group.runs.len()).then(|| "*".to_owned()));
    parts.join(" ")
}

fn speed(group: &Group) -> String {
    let speeds =
        group.runs.iter().filter_map(|run| run.record.images_per_second).filter(|&speed| speed > 0.0);
    Spread::of(speeds)
        .map_or(NOTHING.to_owned(), |speed| format!("{:.*}", usize::from(speed.mean < 100.0), speed.mean))
}

fn overflow_cell(overflows: Option<Overflows>) -> String {
    match overflows {
        None => NOTHING.to_owned(),
        Some(Overflows { count: 0.0, .. }) => "0".to_owned(),
        Some(Overflows { count, out_of }) => format!("{count} ({})", percent(count / out_of)),
    }
}

/// Why a group is not set against the baseline that is most like it.
fn missing_baseline(experiment: &Experiment, group: &Group) -> Option<String> {
    let keys = obstacles(&group.settings, &experiment.nearest_baseline(group)?.settings).join(", ");
    let name = experiment.baseline_name.as_ref().filter(|_| !keys.is_empty())?;
    Some(format!("`{}` is not compared with {name}, which also differs in {keys}.", group.label))
}

/// Each warning that the runs kept, once.
fn warnings(runs: &[&Run]) -> Vec<String> {
    let mut warned = BTreeMap::<&str, Vec<&str>>::new();
    for run in runs {
        run.record.warnings.iter().for_each(|warning| warned.entry(warning).or_default().push(&run.name));
    }
    let note = |(warning, names): (&str, Vec<&str>)| match names.len() {
        count @ 2.. if count == runs.len() => format!("Warning in every run: {warning}"),
        _ => format!("Warning in {}: {warning}", names.join(", ")),
    };
    warned.into_iter().map(note).collect()
}

fn legend(experiment: &Experiment, rows: &[Vec<String>]) -> Vec<String> {
    let is_used = |sign: &str| rows.iter().flat_map(|row| &row[1..]).any(|cell| cell.contains(sign));
    let has_lone_difference = experiment.groups.iter().any(|group| {
        let difference = experiment
            .baseline(group)
            .and_then(|baseline| group.difference(baseline, experiment.metrics()[0]));
        difference.is_some_and(|spread| spread.count == 1)
    });
    let sentences = [
        (is_used("±"), "Mean ± standard deviation over seeds."),
        (is_used("["), "Differences are taken seed by seed, with their 95% interval in brackets."),
        (is_used(NOISE), "≈ Within noise: the interval holds 0."),
        (
            has_lone_difference && !experiment.is_evaluation(),
            "A difference on one seed has no interval, and may be chance.",
        ),
        (is_used(" *"), "* Over fewer seeds than were started: only finished runs with a result count."),
    ];
    sentences.into_iter().filter(|sentence| sentence.0).map(|sentence| sentence.1.to_owned()).collect()
}

fn notes(experiment: &Experiment, sites: &[Sites]) -> Vec<String> {
    let mut notes = Vec::new();
    if sites.iter().any(|sites| sites.are_overflows_partial) {
        notes.push("† Only in the epochs that a thinned tensors.csv keeps.".to_owned());
    }
    if experiment.baseline_name.is_none() && experiment.varied().contains("format") {
        notes.push(
            "No run is the baseline, so there are no differences. --baseline NAME names one.".to_owned(),
        );
    }
    notes.extend(experiment.variant_notes());
    notes.extend(experiment.groups.iter().filter_map(|group| missing_baseline(experiment, group)));
    let metrics = experiment.metrics();
    for run in experiment.runs() {
        let diverged = Vec::from_iter(run.evaluations.iter().filter(|row| row.has_diverged));
        if let Some(first) = diverged.first().filter(|_| run.status() != Status::Diverged) {
            let count = counted(diverged.len(), "evaluation");
            notes.push(format!("{count} of {} diverged, the first at step {}.", run.name, first.step));
        }
        if run.status() == Status::Finished && metrics.iter().all(|metric| metric.last(run).is_none()) {
            notes.push(format!("{} finished, but its CSVs hold no result.", run.name));
        }
        if matches!(run.status(), Status::Diverged | Status::Failed) {
            let status = run.status().name();
            notes.push(match (&run.record.message, run.last_step()) {
                (Some(message), _) if message.starts_with(status) => format!("{} {message}", run.name),
                (Some(message), _) => format!("{} {status}: {message}", run.name),
                (None, 0.0) => format!("{} {status}", run.name),
                (None, step) => format!("{} {status} at step {step}", run.name),
            });
        }
    }
    let repeats = experiment.repeats.iter();
    notes.extend(
        repeats.map(|run| format!("{} is left out: another run has its settings and seed.", run.name)),
    );
    notes.extend(warnings(&experiment.runs()));
    notes
}

impl Table {
    /// `sites` holds one entry for each of the experiment's groups.
    pub fn new(experiment: &Experiment, sites: &[Sites]) -> Result<Self> {
        let groups = &experiment.groups;
        let mut header = Vec::new();
        let mut rows = vec![Vec::new(); groups.len()];
        // Returns how many columns there are by then.
        let mut column = |name: &str, cell: &dyn Fn(&Group, usize) -> String| {
            header.push(name.to_owned());
            for (index, (row, group)) in rows.iter_mut().zip(groups).enumerate() {
                row.push(cell(group, index));
            }
            header.len()
        };
        column("Format", &|group, _| group.label.clone());
        column("Seeds", &|group, _| match group.troubles() {
            troubles if troubles.is_empty() => group.runs.len().to_string(),
            troubles => format!("{} ({troubles})", group.runs.len()),
        });
        let compared = groups.iter().any(|group| experiment.baseline(group).is_some());
        let versus = format!("vs {}", experiment.baseline_name.as_deref().unwrap_or_default());
        for metric in experiment.metrics() {
            let decimals = decimals(experiment, metric);
            column(&metric.name(), &|group, _| result(group, metric, decimals));
            if compared {
                column(&versus, &|group, _| difference(experiment, group, metric, decimals));
            }
        }
        // With a choice of baselines, say which one was taken.
        let several = groups.iter().filter(|group| group.is_baseline).count() > 1;
        if compared && several {
            column("Baseline", &|group, _| {
                experiment.baseline(group).map_or(NOTHING, |b| &b.label).to_owned()
            });
        }
        let mut sums = Vec::new();
        for group in groups {
            let of_runs: Result<Vec<_>> = group.runs.iter().map(|run| Overflows::of_sums(run)).collect();
            sums.push(Overflows::total(of_runs?.into_iter().flatten()));
        }
        let has_sums = sums.iter().any(Option::is_some);
        let with_overflows = column(if has_sums { "Write overflows" } else { "Overflows" }, &|_, index| {
            overflow_cell(sites[index].overflows)
                + if sites[index].are_overflows_partial { " †" } else { "" }
        });
        if has_sums {
            column("Sum overflows", &|_, index| overflow_cell(sums[index]));
        }
        if !experiment.is_evaluation() && !experiment.runs()[0].is_foreign() {
            column(
                if experiment.runs()[0].is_language_model() { "Windows/s" } else { "Images/s" },
                &|group, _| speed(group),
            );
        }
        let mut notes = notes(experiment, sites);
        if has_sums {
            notes.insert(0, "Sum overflows cover the products that accumulators.csv logs.".to_owned());
        }
        Ok(Self {
            legend: legend(experiment, &rows),
            header,
            rows,
            result_columns: with_overflows - 1,
            notes,
        })
    }

    /// The legend as one paragraph, and then each note.
    pub fn paragraphs(&self) -> Vec<String> {
        let legend = Some(self.legend.join(" ")).filter(|legend| !legend.is_empty());
        legend.into_iter().chain(self.notes.clone()).collect()
    }

    /// The table in aligned columns, for a terminal.
    pub fn text(&self, heading: &str) -> String {
        [terminal::paragraph(heading), terminal::table(&self.header, &self.rows)]
            .into_iter()
            .chain(self.paragraphs().iter().map(|note| terminal::paragraph(note)))
            .collect()
    }
}
