//! Learning curves: a line for each group, with a band over its seeds.

use super::{Figure, NARROW, WIDE, page};
use crate::metrics::wasserstein::WINDOW;
use crate::report::chart::{Axis, Canvas, Key, MUTED, Mark, Marker, Page, Pen, Plot, Point, Scale};
use crate::report::runs::{Experiment, Group, Metric, Run, Spread, Status};

/// The most points of a curve that has a value for every step.
const MOST_POINTS: usize = 150;
/// With this many evaluations, the error figure also shows the second half enlarged.
const ENLARGE_FROM: usize = 20;

/// Averages neighbouring points. A value that is not finite stays apart, so it spoils no mean.
fn smooth(points: &[Point], width: usize) -> Vec<Point> {
    let pieces =
        points.chunk_by(|a, b| a.1.is_finite() == b.1.is_finite()).flat_map(|piece| piece.chunks(width));
    let mean = |piece: &[Point]| {
        let (x, y) = piece.iter().fold((0.0, 0.0), |sum, point| (sum.0 + point.0, sum.1 + point.1));
        (x / piece.len() as f64, y / piece.len() as f64)
    };
    pieces.map(mean).collect()
}

/// The line's height at `x`, if it reaches there.
pub(super) fn interpolate(line: &[Point], x: f64) -> Option<f64> {
    let index = line.partition_point(|point| point.0 < x);
    let after = line.get(index)?;
    if after.0 == x {
        return Some(after.1);
    }
    let before = line.get(index.checked_sub(1)?)?;
    Some(before.1 + (after.1 - before.1) * (x - before.0) / (after.0 - before.0))
}

/// The spread of several lines wherever all of them reach, so that a mean never changes its members.
fn across(lines: &[Vec<Point>]) -> Vec<(f64, Spread)> {
    let at = |&(x, _): &Point| {
        let heights: Option<Vec<f64>> = lines.iter().map(|line| interpolate(line, x)).collect();
        Some((x, Spread::of(heights?)?))
    };
    lines.iter().max_by_key(|line| line.len()).into_iter().flatten().filter_map(at).collect()
}

/// One metric of one experiment, ready to plot.
pub(super) struct Curves<'a> {
    experiment: &'a Experiment<'a>,
    metric: Metric,
    /// Where the x axis starts.
    from: f64,
    /// How many rows of train.csv make one point.
    smoothing: usize,
}

impl<'a> Curves<'a> {
    pub(super) fn new(experiment: &'a Experiment, metric: Metric) -> Self {
        let rows = experiment.runs().iter().map(|run| run.steps.len()).max().unwrap_or(0);
        let per_step = matches!(metric, Metric::TrainingLoss | Metric::Wasserstein);
        let smoothing = if per_step { rows.div_ceil(MOST_POINTS).max(1) } else { 1 };
        Self { experiment, metric, from: 0.0, smoothing }
    }

    pub(super) fn line(&self, run: &Run) -> Vec<Point> {
        let mut line = smooth(&self.metric.series(run), self.smoothing);
        line.retain(|point| point.0 >= self.from);
        // One point makes no curve, and the table has its value.
        if line.len() < 2 { Vec::new() } else { line }
    }

    /// (what lies behind all lines, the group's lines). `line_of` gives each run's.
    pub(super) fn layers(
        &self,
        group: &Group,
        line_of: impl Fn(&Run) -> Vec<Point>,
    ) -> (Option<Mark>, Vec<Mark>) {
        let colour = group.pen.colour;
        let lines: Vec<_> = group.finished().map(&line_of).filter(|line| !line.is_empty()).collect();
        let spreads = across(&lines);
        let top = spreads.iter().map(|(x, spread)| (*x, spread.most));
        let outline = top.chain(spreads.iter().rev().map(|(x, spread)| (*x, spread.least))).collect();
        let mut layers = Vec::new();
        let band = (lines.len() > 1).then_some(Mark::Area(outline, colour, 0.16));
        if !spreads.is_empty() {
            let means = spreads.iter().map(|(x, spread)| (*x, spread.mean)).collect();
            layers.push(Mark::Line(means, group.pen));
        }
        if !matches!(self.metric, Metric::TrainingLoss | Metric::Wasserstein) {
            let evaluations = group.runs.iter().flat_map(|run| &run.evaluations);
            let diverged = evaluations.filter(|row| row.has_diverged && row.progress >= self.from);
            layers.extend(diverged.map(|row| Mark::Event(row.progress, colour)));
        }
        for run in group.with_status(|status| status != Status::Finished) {
            let line = line_of(run);
            let thin = Pen { width: 0.9, marker: None, ..group.pen };
            let end = line.last().copied();
            if run.status() == Status::Diverged {
                let x =
                    if self.metric == Metric::Wasserstein { run.last_step() } else { run.last_progress() };
                layers.extend(end.map(|_| Mark::Stray(line, thin)));
                layers.extend((x >= self.from).then_some(Mark::Event(x, colour)));
            } else if let Some(end) = end {
                layers.extend([Mark::Line(line, thin), Mark::Symbol(end, Marker::Ring, colour)]);
            }
        }
        (band, layers)
    }

    /// Owns up to any smoothing.
    fn remark(&self) -> String {
        match self.smoothing {
            1 => String::new(),
            rows => format!("{}: each point is a mean of {rows} logged steps.", self.metric.name()),
        }
    }

    pub(super) fn axes(&self) -> Plot {
        let epochs = self.experiment.runs().iter().map(|run| run.last_progress()).fold(0.0, f64::max);
        let x = match self.metric {
            Metric::Wasserstein => Axis::new("Generator step", Scale::Whole),
            _ if self.experiment.runs()[0].counts_steps() => Axis::new("Step", Scale::Whole),
            _ => Axis::new("Epoch", if epochs >= 3.0 { Scale::Whole } else { Scale::Linear }),
        };
        let linear = matches!(self.metric, Metric::Top1 | Metric::Top5 | Metric::Wasserstein);
        let y = Axis::new(self.metric.name(), if linear { Scale::Linear } else { Scale::Auto });
        Plot::new(x.holding([self.from]), y)
    }

    fn plot(&self) -> Plot {
        let (bands, lines): (Vec<_>, Vec<_>) =
            self.experiment.groups.iter().map(|group| self.layers(group, |run| self.line(run))).unzip();
        Plot {
            layers: bands.into_iter().flatten().chain(lines.into_iter().flatten()).collect(),
            ..self.axes()
        }
    }
}

/// The legend entry of a group, which says how many of its seeds are not in its mean.
fn key(group: &Group) -> Key {
    let label = &group.label;
    let troubles = group.troubles();
    match group.runs.len() {
        _ if troubles.is_empty() => Key::new(label, group.pen),
        1 => Key::new(format!("{label} ({})", troubles.trim_start_matches("1 ")), group.pen),
        seeds => Key::new(format!("{label} ({seeds} seeds: {troubles})"), group.pen),
    }
}

/// Says what lines, bands and marks stand for, and over how many seeds.
fn explanation(experiment: &Experiment) -> String {
    let counts = experiment.groups.iter().map(|group| group.finished().count()).filter(|&count| count > 0);
    let mut text = match counts.clone().min().zip(counts.max()) {
        None => String::new(),
        Some((_, 1)) => "One seed for each line.".to_owned(),
        Some((least, most)) => {
            let seeds = if least == most { most.to_string() } else { format!("{least} to {most}") };
            format!("Lines are means over {seeds} finished seeds; bands span the lowest to the highest.")
        }
    };
    if experiment.runs().iter().any(|run| run.status() != Status::Finished) {
        text += " Thin lines are single runs that diverged or did not finish.";
    }
    text
}

pub(super) fn figure(
    experiment: &Experiment,
    name: &str,
    subject: &str,
    plots: Vec<Plot>,
    remark: &str,
) -> Option<Figure> {
    let has_curve = |plot: &Plot| plot.layers.iter().any(|layer| !matches!(layer, Mark::Event(..)));
    let plots = Vec::from_iter(plots.into_iter().filter(has_curve));
    let layers = || plots.iter().flat_map(|plot| &plot.layers);
    layers().next()?;
    let mut page = page(experiment, if plots.len() > 1 { WIDE } else { NARROW }, subject);
    let is_drawn = |group: &&Group| layers().any(|layer| layer.colour() == group.pen.colour);
    let (drawn, left_out): (Vec<_>, Vec<_>) = experiment.groups.iter().partition(is_drawn);
    let mut keys: Vec<_> = drawn.into_iter().map(key).collect();
    if layers().any(|layer| matches!(layer, Mark::Event(..))) {
        keys.push(Key::mark("a run or an evaluation diverged", Marker::Cross, MUTED));
    }
    if layers().any(|layer| matches!(layer, Mark::Symbol(..))) {
        keys.push(Key::mark("got this far", Marker::Ring, MUTED));
    }
    page.legend(&keys);
    page.plots(&plots, plots.len(), 270.0);
    let is_stray = |layer: &Mark| matches!(layer, Mark::Stray(..));
    let strays = if layers().any(is_stray) { "A line that blew up may leave the plot." } else { "" };
    let left_out = match Vec::from_iter(left_out.into_iter().map(|group| key(group).label)).join("; ") {
        labels if labels.is_empty() => labels,
        labels => format!("Left out for having fewer than two points to draw: {labels}."),
    };
    page.note(&format!("{} {remark} {strays} {left_out}", explanation(experiment)));
    Some(Figure::new(name, page))
}

fn quality(experiment: &Experiment, metric: Metric) -> Option<Figure> {
    let curves = Curves::new(experiment, metric);
    let mut plots = vec![curves.plot()];
    let longest = experiment.runs().iter().map(|run| metric.series(run)).max_by_key(Vec::len)?;
    if longest.len() >= ENLARGE_FROM {
        plots[0].title = "Whole run".to_owned();
        plots.push(Curves { from: longest[longest.len() / 2].0, ..curves }.plot().titled("Second half"));
    }
    let (subject, remark) = match metric {
        Metric::Fid(_) => ("Fréchet Inception Distance", "Lower is better."),
        Metric::RandomFeatures => (
            "distance between generated and real images",
            "A Fréchet distance over fixed random convolution features; lower is better.",
        ),
        Metric::ValidationLoss => ("validation loss", "In nats for each token."),
        Metric::Perplexity => ("validation perplexity", ""),
        _ => ("validation error", ""),
    };
    figure(experiment, &metric.slug(), subject, plots, remark)
}

/// The paper's measures of quality, then the loss or the Wasserstein estimate.
pub fn figures(experiment: &Experiment) -> Vec<Figure> {
    let runs = experiment.runs();
    let mut figures: Vec<_> =
        Metric::of_quality(&runs).into_iter().filter_map(|m| quality(experiment, m)).collect();
    figures.extend(if runs[0].is_gan() {
        let curves = Curves::new(experiment, Metric::Wasserstein);
        let remark =
            format!("Each run is a centred median over {WINDOW} generator steps. {}", curves.remark());
        figure(experiment, "wasserstein", "the critic's Wasserstein estimate", vec![curves.plot()], &remark)
    } else {
        let training = Curves::new(experiment, Metric::TrainingLoss);
        let plots = vec![training.plot(), Curves::new(experiment, Metric::ValidationLoss).plot()];
        figure(experiment, "loss", "loss", plots, &training.remark())
    });
    figures
}

/// The curves of an experiment of one run. It is drawn while the run goes on, so is not marked unfinished.
pub fn of_one_run(experiment: &Experiment) -> Canvas {
    let group = &experiment.groups[0];
    let run = group.runs[0];
    let first = if run.is_gan() { Metric::Wasserstein } else { Metric::TrainingLoss };
    let plot = |metric| {
        let curves = Curves::new(experiment, metric);
        let mut plot = curves.axes();
        let line = curves.line(run);
        let pen = Pen { marker: group.pen.marker.filter(|_| line.len() <= 16), ..group.pen };
        plot.layers.extend((!line.is_empty()).then_some(Mark::Line(line, pen)));
        plot
    };
    let of_quality = Metric::of_quality(&[run]).into_iter().map(plot).filter(|plot| !plot.layers.is_empty());
    let plots: Vec<_> = std::iter::once(plot(first)).chain(of_quality).collect();
    let ending = if run.status() == Status::Diverged { ", diverged" } else { "" };
    let title = format!("{}: {}, seed {}{ending}", experiment.title(), group.label, run.setting("seed"));
    let mut page = Page::new(if plots.len() > 1 { WIDE } else { NARROW }, &title, &experiment.data());
    page.plots(&plots, plots.len(), 240.0);
    page.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mean_is_taken_only_where_every_seed_has_a_value() {
        let spreads =
            across(&[vec![(1.0, 4.0), (2.0, 2.0), (3.0, 1.0), (4.0, 0.0)], vec![(1.0, 6.0), (3.0, 2.0)]]);
        let means: Vec<_> = spreads.iter().map(|(x, spread)| (*x, spread.mean)).collect();
        assert_eq!(means, [(1.0, 5.0), (2.0, 3.0), (3.0, 1.5)]);
    }

    #[test]
    fn smoothing_keeps_the_steps_just_before_a_divergence() {
        let line = smooth(&[(1.0, 2.0), (2.0, 4.0), (3.0, 9.0), (4.0, f64::INFINITY)], 2);
        assert_eq!(line, [(1.5, 3.0), (3.0, 9.0), (4.0, f64::INFINITY)]);
    }
}
