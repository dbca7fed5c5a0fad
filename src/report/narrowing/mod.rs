//! What a search for the narrowest formats found: a few sentences, a table, a figure, narrow.csv and narrowest.toml.

mod sentences;
mod yardstick;

use std::path::Path;

use anyhow::Result;
use serde::Serialize;

pub use self::yardstick::{Comparison, Yardstick};
use super::chart::{Axis, Colour, Key, MUTED, Mark, Marker, Pen, Plot, Scale};
use super::figures::{self, Figure};
use super::runs::{Baseline, Experiment, experiments, find_runs};
use super::{Options, exports, html, outputs, terminal, write_figure, write_report};
use crate::config::Config;
use crate::config::sweep::Member;
use crate::support::name_of;

const NARROWEST: &str = "narrowest.toml";
const TRIALS: &str = "narrow.csv";
const PASSES: (Marker, Colour) = (Marker::Disc, Colour(0x0072b2));
const FAILS: (Marker, Colour) = (Marker::Ring, Colour(0xd55e00));
const FIGURE_WIDTH: f64 = 760.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    Given,
    Role,
    Together,
    Accumulator,
    Layer,
    /// On seeds that nothing before it has used.
    Check,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    GivenFails,
    NothingNarrower,
    /// Every check failed.
    NothingHeld,
    /// A check passed, with so many bits more than the search found.
    Held {
        margin: u8,
    },
}

/// One trial.
pub struct Row {
    pub trial: String,
    pub stage: Stage,
    /// The name and the bits of the one width that is on trial.
    pub width: Option<(String, u8)>,
    /// The part whose precision that width is. An exponent's width has none.
    pub part: Option<String>,
    /// What that width makes of its part's format.
    pub format: Option<String>,
    pub seeds: Vec<u64>,
    pub comparison: Comparison,
    pub flags: String,
}

/// The formats of a role, the accumulator or a layer.
pub struct Choice {
    pub part: String,
    pub given: Option<String>,
    /// It is `None` if nothing narrower was found.
    pub found: Option<String>,
}

pub struct Findings {
    pub baseline: String,
    /// The name of the numerics that the search started from.
    pub given: String,
    pub yardstick: Yardstick,
    /// In the order of the search.
    pub rows: Vec<Row>,
    pub choices: Vec<Choice>,
    pub ending: Ending,
    pub config: Config,
}

impl Findings {
    fn write_csv(&self, path: &Path) -> Result<()> {
        let metric = self.yardstick.metric;
        let cells = |row: &Row| {
            let (part, bits) =
                row.width.clone().map(|(part, bits)| (part, bits.to_string())).unwrap_or_default();
            vec![
                exports::defuse(&row.trial),
                name_of(&row.stage),
                exports::defuse(&part),
                row.format.clone().unwrap_or_default(),
                bits,
                Vec::from_iter(row.seeds.iter().map(u64::to_string)).join(" "),
                metric.cell(row.comparison.value),
                metric.cell(row.comparison.gap()),
                u8::from(row.comparison.passes).to_string(),
                row.comparison.bits_moved.map_or(String::new(), |bits| bits.to_string()),
                row.flags.clone(),
            ]
        };
        // A cell of flags must stay as it is to be pasted.
        exports::write_verbatim(
            path,
            &exports::NARROWING_COLUMNS,
            &Vec::from_iter(self.rows.iter().map(cells)),
        )
    }

    /// The widest trial of a part that failed, and how.
    fn widest_failure(&self, part: &str) -> String {
        let failed =
            self.rows.iter().filter(|row| !row.comparison.passes && row.part.as_deref() == Some(part));
        let of_part = failed.filter_map(|row| Some((row.width.as_ref()?.1, row)));
        let Some((_, row)) = of_part.max_by_key(|&(bits, _)| bits) else { return "-".into() };
        let Yardstick { metric, spread, .. } = self.yardstick;
        let ending = row
            .comparison
            .gap()
            .map_or("diverged".to_owned(), |gap| metric.difference_in_words(gap, spread.mean) + " behind");
        format!("{}: {ending}", row.format.as_deref().unwrap_or_default())
    }

    fn table(&self) -> String {
        if self.ending == Ending::GivenFails {
            return String::new();
        }
        let row = |Choice { part, given, found }: &Choice| {
            let given = given.as_deref().unwrap_or("its roles'");
            vec![
                part.clone(),
                given.to_owned(),
                found.as_deref().unwrap_or(given).to_owned(),
                self.widest_failure(part),
            ]
        };
        let header = ["Part", "From", "Narrowest", "Widest that failed alone"].map(str::to_owned);
        terminal::table(&header, &Vec::from_iter(self.choices.iter().map(row)))
    }

    /// The trials of one width.
    fn plot(&self, name: &str, limit_pen: Pen) -> Plot {
        let of_width = self.rows.iter().filter_map(|row| {
            Some((f64::from(row.width.as_ref().filter(|width| width.0 == name)?.1), row.comparison))
        });
        let trials = Vec::from_iter(of_width);
        let (least, most) = trials
            .iter()
            .fold((f64::MAX, 0.0f64), |(least, most), trial| (least.min(trial.0), most.max(trial.0)));
        let limit = trials[0].1.baseline + self.yardstick.tolerance;
        let y = Axis::new(self.yardstick.metric.name(), Scale::Linear).holding([trials[0].1.baseline]);
        let mut plot = Plot::new(Axis::new("Bits", Scale::Whole), y).titled(name);
        plot.layers.push(Mark::Line(vec![(least - 1.0, limit), (most + 1.0, limit)], limit_pen));
        for (bits, comparison) in trials {
            let (marker, colour) = if comparison.passes { PASSES } else { FAILS };
            plot.layers.push(
                comparison
                    .value
                    .map_or(Mark::Event(bits, colour), |value| Mark::Symbol((bits, value), marker, colour)),
            );
        }
        plot
    }

    fn figure(&self, experiment: &Experiment) -> Option<Figure> {
        let mut names = Vec::new();
        for (name, _) in
            self.rows.iter().filter(|row| row.stage != Stage::Layer).filter_map(|row| row.width.as_ref())
        {
            names.extend(Some(name).filter(|name| !names.contains(name)));
        }
        let limit_pen = Pen { dash: Some("4 3"), ..Pen::solid(MUTED, 1.0) };
        let plots = Vec::from_iter(names.iter().map(|name| self.plot(name, limit_pen)));
        plots.first()?;
        let mut page = figures::page(experiment, FIGURE_WIDTH, &format!("narrowing {}", self.given));
        page.legend(&[
            Key::mark("passes", PASSES.0, PASSES.1),
            Key::mark("fails", FAILS.0, FAILS.1),
            Key::new(format!("{} plus the tolerance", self.baseline), limit_pen),
        ]);
        page.plots(&plots, plots.len().min(3), 130.0);
        page.note(
            "Each role is narrowed alone, and the accumulator with all the narrowed roles. A cross on the top edge marks a trial \
             that diverged.",
        );
        Some(Figure::new("narrow", page))
    }
}

/// Refuses a folder in which a search's own files would replace a user's.
pub fn check_narrowing_folder(out: &Path) -> Result<()> {
    outputs::check(out, [NARROWEST, TRIALS, "narrow.svg", "narrow.png", "narrow.pdf"])
}

/// Writes the files of a search that is over, with a report on the runs to be `shown`. Returns its findings for a terminal.
pub fn write_narrowing(out: &Path, findings: &Findings, shown: &[Member]) -> Result<String> {
    let folders = Vec::from_iter(shown.iter().map(|member| out.join(&member.folder)));
    let runs = find_runs(&folders)?;
    let baseline = Baseline::named(&findings.baseline);
    let experiment = &experiments(&runs, &baseline)[0];
    check_narrowing_folder(out)?;
    findings.write_csv(&out.join(TRIALS))?;
    let verdict = if findings.ending == Ending::GivenFails {
        "# These are the settings as given, and they did not pass.\n"
    } else {
        ""
    };
    let config = findings.config.to_portable_toml()?;
    outputs::write_sealed(
        &out.join(NARROWEST),
        &format!("{}{verdict}{config}\n# ", outputs::NARROWEST_HEADING),
    )?;
    let figures = Vec::from_iter(findings.figure(experiment));
    figures.iter().try_for_each(|figure| write_figure(out, figure))?;

    let (sentences, table) = (findings.sentences(), findings.table());
    let preface = html::findings("The narrowest formats", &sentences, &table, &figures);
    write_report(&folders, out, &Options { preface, baseline, ..Options::default() })?;
    Ok(terminal::findings(
        &format!("{} from {}, on {}", experiment.title(), findings.given, experiment.data()),
        &sentences,
        &table,
    ))
}
