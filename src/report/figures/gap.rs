//! The difference from the baseline, which shows what curves that lie on one another hide.

use super::curves::{self, Curves, interpolate};
use super::{Figure, NARROW, page};
use crate::report::chart::{Axis, Mark, Pen, Plot, Point, Ranking, RankingRow, Scale};
use crate::report::runs::{Experiment, Group, Metric, Run};
use crate::report::table::{decimals, number};

/// Gaps that stay under this share of the widest get a plot of their own too.
const CLOSE_SHARE: f64 = 0.2;

/// The gaps of one experiment, in its first metric.
struct Gaps<'a> {
    experiment: &'a Experiment<'a>,
    metric: Metric,
    baseline_name: &'a str,
    curves: Curves<'a>,
}

impl Gaps<'_> {
    fn label(&self) -> String {
        format!("{} − {}'s", self.metric.name(), self.baseline_name)
    }

    /// A run of `group`, less the baseline's run with the same seed.
    fn line(&self, group: &Group, run: &Run) -> Vec<Point> {
        let twin = self.experiment.baseline(group).and_then(|baseline| baseline.twin_of(run));
        let of_twin = twin.map(|twin| self.curves.line(twin)).unwrap_or_default();
        self.curves
            .line(run)
            .into_iter()
            .filter_map(|(x, y)| Some((x, y - interpolate(&of_twin, x)?)))
            .collect()
    }

    /// The group's largest gap at any time, if it has a finished line.
    fn reach(&self, group: &Group) -> Option<f64> {
        group.finished().flat_map(|run| self.line(group, run)).map(|point| point.1.abs()).reduce(f64::max)
    }

    fn plot(&self, groups: &[&Group]) -> Plot {
        let layers = groups.iter().map(|group| self.curves.layers(group, |run| self.line(group, run)));
        let (bands, lines): (Vec<_>, Vec<_>) = layers.unzip();
        let mut plot = self.curves.axes();
        plot.y = Axis::new(self.label(), Scale::Linear).holding([0.0]);
        plot.layers.extend(bands.into_iter().flatten());
        for baseline in self.experiment.groups.iter().filter(|group| group.is_baseline) {
            let zeros = self.curves.line(baseline.runs[0]).into_iter().map(|(x, _)| (x, 0.0));
            plot.layers.push(Mark::Line(zeros.collect(), Pen { marker: None, ..baseline.pen }));
        }
        plot.layers.extend(lines.into_iter().flatten());
        plot
    }

    fn over_training(&self, groups: &[&Group]) -> Option<Figure> {
        let has_line = |group: &&Group| group.runs.iter().any(|run| self.line(group, run).len() > 1);
        groups.iter().copied().find(has_line)?;
        let widest = groups.iter().filter_map(|group| self.reach(group)).fold(0.0, f64::max);
        let is_close = |group: &&Group| self.reach(group).is_some_and(|reach| reach < CLOSE_SHARE * widest);
        let close = Vec::from_iter(groups.iter().copied().filter(is_close));
        let plots = match close.is_empty() {
            true => vec![self.plot(groups)],
            false => vec![self.plot(groups).titled("All"), self.plot(&close).titled("The closest, enlarged")],
        };
        let subject = format!("the gap to {}", self.baseline_name);
        let remark = "Each run is taken less the baseline's run with the same seed. Above 0 is worse.";
        curves::figure(self.experiment, "gap", &subject, plots, remark)
    }

    /// For runs that were evaluated only once.
    fn at_the_end(&self, groups: &[&Group]) -> Option<Figure> {
        let row = |group: &&Group| {
            let spread = group.difference(self.experiment.baseline(group)?, self.metric)?;
            Some(RankingRow {
                label: group.label.clone(),
                colour: group.pen.colour,
                values: Some([spread.mean, spread.least, spread.most]),
                figure: number(spread.mean, decimals(self.experiment, self.metric), true),
            })
        };
        let rows = Vec::from_iter(groups.iter().filter_map(row));
        rows.first()?;
        let mut page = page(self.experiment, NARROW, &format!("the gap to {}", self.baseline_name));
        Ranking { axis: Axis::new(self.label(), Scale::Linear).holding([0.0]), rows, band: None }
            .draw(&mut page);
        page.note("Above 0 is worse. With several seeds, a bar spans their lowest gap to their highest.");
        Some(Figure::new("gap", page))
    }
}

pub fn figure(experiment: &Experiment) -> Option<Figure> {
    let metric = experiment.metrics()[0];
    let baseline_name = experiment.baseline_name.as_deref()?;
    let gaps = Gaps { experiment, metric, baseline_name, curves: Curves::new(experiment, metric) };
    let compared =
        Vec::from_iter(experiment.groups.iter().filter(|group| experiment.baseline(group).is_some()));
    gaps.over_training(&compared).or_else(|| gaps.at_the_end(&compared))
}
