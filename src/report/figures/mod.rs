//! The figures, one file for each kind.

pub mod autoflex;
pub mod curves;
pub mod gap;
pub mod health;
pub mod histograms;
pub mod samples;
mod selection;
pub mod sizing;
pub mod widths;

pub use selection::SiteChoice;

use super::chart::{Canvas, Page};
use super::runs::{Experiment, Group, Metric, Run, Status};

/// The width of a figure with one plot: a column of a paper.
pub const NARROW: f64 = 520.0;
/// The width of a figure with several plots side by side.
const WIDE: f64 = 800.0;

pub struct Figure {
    /// What the figure shows, for its file name.
    pub name: String,
    pub canvas: Canvas,
}

impl Figure {
    pub fn new(name: impl Into<String>, page: Page) -> Self {
        Self { name: name.into(), canvas: page.finish() }
    }
}

/// Whether some figure can be called so.
pub fn is_subject(name: &str) -> bool {
    let metrics =
        [Metric::Top1, Metric::Top5, Metric::RandomFeatures, Metric::ValidationLoss, Metric::Perplexity];
    metrics.iter().any(|metric| metric.slug() == name)
        || name.trim_end_matches(|c: char| c.is_ascii_digit()) == "fid"
        || [
            "loss",
            "gap",
            "wasserstein",
            "samples",
            "mantissa-width",
            "exponent-width",
            "bits-moved",
            "accumulator-bits",
        ]
        .contains(&name)
        || health::OVERVIEWS.iter().any(|overview| overview.name == name)
        || ["autoflex-", "histograms-"].iter().any(|kind| name.starts_with(kind))
}

/// Starts a figure with the model and the data, so that it can be passed on alone.
pub fn page(experiment: &Experiment, width: f64, subject: &str) -> Page {
    if experiment.is_bare {
        return Page::bare(width);
    }
    Page::new(width, &format!("{}: {subject}", experiment.title()), &experiment.subtitle())
}

/// The run that stands for its group in a figure of one run: the first seed that has `file`.
fn example<'a>(group: &Group<'a>, file: &str) -> Option<&'a Run> {
    group.runs.iter().copied().find(|run| run.folder.join(file).exists())
}

/// Such as "seed 2" or "seed 2, diverged".
fn seed_note(run: &Run) -> String {
    let seed = format!("seed {}", run.setting("seed"));
    match run.status() {
        Status::Finished => seed,
        status if status.is_unfinished() => format!("{seed}, unfinished"),
        status => format!("{seed}, {}", status.name()),
    }
}
