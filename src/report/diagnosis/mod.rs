//! What a diagnosis found: a few sentences, a ranked table, a figure and diagnosis.csv.

mod results;
mod sentences;

use std::path::Path;

use anyhow::Result;

use self::results::{Results, TrialResult};
use super::chart::{Axis, Colour, Key, Marker, Pen, Ranking, RankingRow, Scale};
use super::figures::{self, Figure, NARROW};
use super::runs::{Baseline, Experiment, experiments, find_runs};
use super::{Options, exports, html, outputs, terminal, write_figure, write_report};
use crate::config::diagnosis::{Diagnosis, TrialKind};
use crate::support::name_of;

const KINDS: [(TrialKind, &str, Colour); 3] = [
    (TrialKind::Baseline, "baseline", Colour(0x000000)),
    (TrialKind::Role, "one part in float32", Colour(0x0072b2)),
    (TrialKind::Remedy, "remedy", Colour(0xd55e00)),
];
const NOISE_BAND: Colour = Colour(0xdcdcdc);

fn write_csv(path: &Path, results: &Results) -> Result<()> {
    let row = |result: &&TrialResult| {
        vec![
            result.trial.name.clone(),
            name_of(&result.trial.kind),
            result.trial.role.clone().unwrap_or_default(),
            result.trial.flags.clone(),
            result.status.name().to_owned(),
            results.metric.cell(result.value()),
            results.recovered(result).map_or(String::new(), |share| (share as f32 + 0.0).to_string()),
        ]
    };
    // A cell of flags must stay as it is to be pasted, so this file is not defused for spreadsheets.
    exports::write_verbatim(
        path,
        &exports::DIAGNOSIS_COLUMNS,
        &Vec::from_iter(results.ranked().iter().map(row)),
    )
}

fn table(results: &Results) -> String {
    let header = ["Trial", &results.metric.name(), "Gap closed", "Flags to add"].map(str::to_owned);
    let row = |result: &&TrialResult| {
        let recovered = match results.recovered(result) {
            Some(_) if result.trial.kind == TrialKind::Baseline => "-".to_owned(),
            Some(share) if results.helps(result) => format!("{:.0}%", 100.0 * share),
            Some(share) => format!("({:.0}%)", (100.0 * share).round() + 0.0),
            None => "-".to_owned(),
        };
        vec![result.trial.name.clone(), results.figure_of(result), recovered, result.trial.flags.clone()]
    };
    let rows = Vec::from_iter(results.ranked().iter().map(row));
    let has_brackets = rows.iter().any(|row| row[2].starts_with('('));
    let note =
        if has_brackets { "Brackets mark a share that is no gain beyond the seeds' noise.\n" } else { "" };
    terminal::table(&header, &rows) + note
}

fn figure(experiment: &Experiment, results: &Results, subject: &str) -> Figure {
    let row = |result: &&TrialResult| RankingRow {
        label: result.trial.name.clone(),
        colour: KINDS.iter().find(|kind| kind.0 == result.trial.kind).map_or(Colour(0), |kind| kind.2),
        values: result
            .spread
            .filter(|_| result.value().is_some())
            .map(|spread| [spread.mean, spread.least, spread.most]),
        figure: results.figure_of(result),
    };
    let band = results
        .baseline()
        .value()
        .map(|value| ([(value - results.noise).max(0.0), value + results.noise], NOISE_BAND));
    let ranking = Ranking {
        axis: Axis::new(results.metric.name(), Scale::Auto),
        rows: results.ranked().iter().map(row).collect(),
        band,
    };

    let mut page = figures::page(experiment, NARROW, &format!("what fixes {subject}"));
    let is_shown = |kind: TrialKind| results.trials.iter().any(|result| result.trial.kind == kind);
    let mut keys = Vec::from_iter(
        KINDS
            .into_iter()
            .filter(|kind| is_shown(kind.0))
            .map(|(_, name, colour)| Key::mark(name, Marker::Disc, colour)),
    );
    keys.extend(band.map(|_| {
        Key::new(format!("within noise of {}", results.baseline_name()), Pen::solid(NOISE_BAND, 10.0))
    }));
    page.legend(&keys);
    ranking.draw(&mut page);
    page.note(&match results.seeds {
        1 => format!(
            "One seed for each trial. The noise comes from {}'s results with three.",
            results.baseline_name()
        ),
        seeds => format!("Points are means over {seeds} seeds; bars span the lowest to the highest."),
    });
    Figure::new("diagnosis", page)
}

/// Refuses a folder in which a diagnosis's own table or figure would replace a user's file.
pub fn check_diagnosis_folder(out: &Path) -> Result<()> {
    outputs::check(out, ["diagnosis.csv", "diagnosis.svg", "diagnosis.png", "diagnosis.pdf"])
}

/// Writes the files of a diagnosis whose runs are all over, and returns its findings for a terminal.
pub fn write_diagnosis(out: &Path, diagnosis: &Diagnosis) -> Result<String> {
    let folders = Vec::from_iter(diagnosis.members().iter().map(|member| out.join(&member.folder)));
    let runs = find_runs(&folders)?;
    let results = Results::new(diagnosis, &runs)?;
    let baseline = Baseline::named(results.baseline_name());
    let experiment = &experiments(&runs, &baseline)[0];
    let subject = diagnosis.given().numerics_name();
    let sentences = sentences::findings(&results)?;
    let figure = figure(experiment, &results, &subject);
    check_diagnosis_folder(out)?;
    write_csv(&out.join("diagnosis.csv"), &results)?;
    write_figure(out, &figure)?;

    let table = table(&results);
    let preface = html::findings("Diagnosis", &sentences, &table, &[figure]);
    write_report(&folders, out, &Options { preface, baseline, ..Options::default() })?;
    Ok(terminal::findings(
        &format!("{} in {subject}, on {}", experiment.title(), experiment.data()),
        &sentences,
        &table,
    ))
}
