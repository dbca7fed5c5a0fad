//! The paper's histograms of log2 magnitudes, from histograms.csv.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::selection::{BySite, Recorded};
use super::{Figure, NARROW, SiteChoice, WIDE, example, page, seed_note};
use crate::format::{AnyFormat, BlockFormat, Format, ScaleKind};
use crate::report::chart::{Axis, Colour, Key, Mark, Pen, Plot, Scale};
use crate::report::runs::{Experiment, Row, Run};
use crate::report::style::percent;

const FIRST_EPOCH: Colour = Colour(0xa6a6a6);
/// Weights, activations, updates and deltas.
const SITES_SHOWN: usize = 4;
/// log2 of the smallest step and of the limit of flex16+5, over all its exponents. Every plot of a stored tensor spans these.
const FLEX_REACH: (i64, i64) = (-31, 15);
/// The powers of two that a 16-bit mantissa spans.
const MANTISSA_SPAN: i64 = 15;

/// What the bar above a histogram stands for.
#[derive(Clone, Copy, Default, PartialEq)]
enum Range {
    /// The run recorded none.
    #[default]
    None,
    /// log2 of the smallest and of the largest magnitude that the site could hold.
    Own([f64; 2]),
    /// The same for the block with the tensor's largest value, and log2 of the least that any block can hold.
    OfBlocks { top_block: [f64; 2], least: f64 },
    /// The site is in float32, so the bar shows what flex16+5 would cover, as in the paper.
    OfFlex16,
}

#[derive(Default)]
struct Histogram {
    /// Counts by ⌊log2 |v|⌋.
    bins: BTreeMap<i64, f64>,
    zeros: f64,
    format: String,
    range: Range,
}

/// By [`time_column`].
type Epochs = BTreeMap<i64, Histogram>;

/// What tells a run's histograms of one site apart.
fn time_column(run: &Run) -> &'static str {
    if run.settings.contains_key("log.statistics_every") { "step" } else { "epoch" }
}

impl Histogram {
    fn total(&self) -> f64 {
        (self.zeros + self.bins.values().sum::<f64>()).max(1.0)
    }

    /// The outline of the bars, in percent of all values.
    fn outline(&self) -> Vec<(f64, f64)> {
        let Some((&first, &last)) = self.bins.keys().next().zip(self.bins.keys().next_back()) else {
            return vec![];
        };
        let total = self.total();
        let top = (first..=last).flat_map(|bin| {
            let height = 100.0 * self.bins.get(&bin).unwrap_or(&0.0) / total;
            [(bin as f64, height), (bin as f64 + 1.0, height)]
        });
        [(first as f64, 0.0)].into_iter().chain(top).chain([(last as f64 + 1.0, 0.0)]).collect()
    }

    /// The ends of the bar. One that reaches far beyond the values is cut off, so that it does not squeeze them.
    fn marked_range(&self) -> Option<[f64; 2]> {
        let least = FLEX_REACH.0.min(*self.bins.keys().next()?) - 2;
        let most = FLEX_REACH.1.max(*self.bins.keys().next_back()?) + 2;
        match self.range {
            Range::None => None,
            Range::Own(ends) => Some(ends.map(|end| end.clamp(least as f64, most as f64))),
            Range::OfBlocks { top_block, .. } => Some(top_block),
            Range::OfFlex16 => self.flex_range().map(|(low, high)| [low as f64, high as f64]),
        }
    }

    /// The ends of the thin line, which shows how far down the scales of other blocks reach. It is cut off likewise.
    fn reach_of_blocks(&self) -> Option<[f64; 2]> {
        let Range::OfBlocks { top_block: [low, _], least } = self.range else { return None };
        Some([least.max(low.min(*self.bins.keys().next()? as f64) - 2.0), low])
    }

    /// log2 of the ends of the range that flex16+5 would give these values.
    fn flex_range(&self) -> Option<(i64, i64)> {
        // One power of two up to the top of the highest bin, and one for Autoflex's factor α = 2.
        let limit = (self.bins.keys().next_back()? + 2).clamp(FLEX_REACH.0 + MANTISSA_SPAN, FLEX_REACH.1);
        Some((limit - MANTISSA_SPAN, limit))
    }
}

fn read(run: &Run) -> Result<Vec<Recorded<Epochs>>> {
    let mut sites = BySite::<Epochs>::default();
    let time = time_column(run);
    run.rows("histograms.csv", &[time, "site", "role", "log2", "count"], |row| {
        let histogram = sites.of(row)?.entry(row.count(time)? as i64).or_default();
        let count = row.count("count")?;
        match row.whole("log2")? {
            None => histogram.zeros += count,
            Some(bin) => {
                ensure!(bin.abs() <= 1100.0, "log2 is {bin}, which no number has; fix or delete the row");
                if count > 0.0 {
                    *histogram.bins.entry(bin as i64).or_default() += count;
                }
            }
        }
        Ok(())
    })?;
    let mut recorded = sites.recorded;
    run.rows("tensors.csv", &["site"], |row| {
        let Some(site) = recorded.iter_mut().find(|site| site.site == row.text("site")) else {
            return Ok(());
        };
        if let Some(histogram) = row.whole(time)?.and_then(|epoch| site.data.get_mut(&(epoch as i64))) {
            histogram.format = row.format();
            histogram.range = run.definitions.scope(|| range_of(row))?;
        }
        Ok(())
    })?;
    Ok(recorded)
}

fn range_of_blocks(format: BlockFormat, largest_value: f64) -> Range {
    let grid = format.element.grid();
    let high = largest_value.log2();
    let low = high + (grid.smallest() / grid.largest()).log2();
    let least = match format.scale {
        ScaleKind::E8m0 | ScaleKind::Float32 => f64::NEG_INFINITY,
        ScaleKind::Tensor => low,
        ScaleKind::TwoLevel { float, .. } => low + (float.grid().smallest() / float.grid().largest()).log2(),
    };
    Range::OfBlocks { top_block: [low, high], least }
}

/// The range of a row of tensors.csv, at the epoch's last write.
fn range_of(row: &Row) -> Result<Range> {
    let format = match row.format().parse() {
        Ok(AnyFormat::Tensor(format)) => format,
        Ok(AnyFormat::Block(format)) => {
            let largest_value = row.number("max_value")?.filter(|&value| value > 0.0);
            return Ok(largest_value.map_or(Range::None, |value| range_of_blocks(format, value)));
        }
        Err(_) => return Ok(Range::None),
    };
    if format == Format::FLOAT32 {
        return Ok(Range::OfFlex16);
    }
    // Older runs have only the exponent, which gives the shift unless they moved its offset.
    let by_exponent = row.whole("exponent_last")?.map(|exponent| f64::from(format.shift(0)) - exponent);
    let shift = row.whole("shift_last")?.or(by_exponent).unwrap_or(0.0);
    let grid = format.grid();
    Ok(Range::Own([grid.smallest(), grid.largest()].map(|code| code.log2() + shift)))
}

/// The first and last epoch with their colours, or only the last if there is just one.
fn ends(epochs: &Epochs, colour: Colour) -> Vec<(i64, &Histogram, Colour)> {
    let first =
        epochs.first_key_value().filter(|_| epochs.len() > 1).map(|(epoch, h)| (*epoch, h, FIRST_EPOCH));
    first.into_iter().chain(epochs.last_key_value().map(|(epoch, h)| (*epoch, h, colour))).collect()
}

fn plot(site: &Recorded<Epochs>, colour: Colour, leftmost: bool) -> Plot {
    let ends = ends(&site.data, colour);
    let shared_span =
        [FLEX_REACH.0 as f64, FLEX_REACH.1 as f64].into_iter().filter(|_| site.role != "operand");
    let x = Axis::new("log₂ |value|", Scale::Whole).holding(shared_span);
    let y = Axis::new(if leftmost { "Share of values (%)" } else { "" }, Scale::Linear).holding([0.0]);
    let mut plot = Plot::new(x, y).titled(site.site.clone());
    let zeros: Vec<_> =
        ends.iter().map(|(_, histogram, _)| percent(histogram.zeros / histogram.total())).collect();
    let formats = ends.last().map(|(_, histogram, _)| &histogram.format).filter(|format| !format.is_empty());
    let format = formats.map_or(String::new(), |format| format!(" in {format}"));
    plot.subtitle = format!("{}{format}; zeros: {}", site.role_title(), zeros.join(" → "));
    let peak =
        ends.iter().flat_map(|(_, histogram, _)| histogram.outline()).fold(1.0, |peak, p| p.1.max(peak));
    for (index, (_, histogram, colour)) in ends.into_iter().enumerate() {
        let opacity = if colour == FIRST_EPOCH { 0.55 } else { 0.1 };
        plot.layers.push(Mark::Area(histogram.outline(), colour, opacity));
        if colour != FIRST_EPOCH {
            plot.layers.push(Mark::Line(histogram.outline(), Pen::solid(colour, 1.2)));
        }
        let y = peak * (1.16 - 0.07 * index as f64);
        for (ends, width) in [(histogram.reach_of_blocks(), 1.0), (histogram.marked_range(), 4.0)] {
            plot.layers.extend(
                ends.map(|[low, high]| Mark::Line(vec![(low, y), (high, y)], Pen::solid(colour, width))),
            );
        }
    }
    plot
}

/// A figure for each group that has histograms.
pub fn figures(experiment: &Experiment, choice: &mut SiteChoice) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for group in &experiment.groups {
        let Some(run) = example(group, "histograms.csv") else { continue };
        let recorded = read(run)?;
        let sites = choice.choose(&recorded, SITES_SHOWN)?;
        let colour = group.pen.colour;
        let Some(first) = sites.first() else { continue };
        let columns = if sites.len() == SITES_SHOWN { 2 } else { sites.len().min(3) };
        let what = if first.role == "operand" { "cast operands" } else { "stored values" };
        let subject = format!("magnitudes of {what} ({}, {})", group.label, seed_note(run));
        let mut page = page(experiment, if columns > 1 { WIDE } else { NARROW }, &subject);
        let key =
            |(time, _, colour)| Key::new(format!("{} {time}", time_column(run)), Pen::solid(colour, 4.0));
        page.legend(&ends(&first.data, colour).into_iter().map(key).collect::<Vec<_>>());
        let plots: Vec<_> =
            sites.iter().enumerate().map(|(i, site)| plot(site, colour, i % columns == 0)).collect();
        page.plots(&plots, columns, 160.0);
        let histograms = || sites.iter().flat_map(|site| site.data.values());
        if histograms().any(|histogram| matches!(histogram.range, Range::Own(_))) {
            page.note(
                "A bar above marks the range of the site's format at that epoch's last write, from its smallest step to \
                 its largest value. It is cut off at the plot's edge.",
            );
        }
        if histograms().any(|histogram| histogram.reach_of_blocks().is_some()) {
            page.note(
                "For a block format, the bar marks the range of the block that holds the tensor's largest value. Blocks \
                 of smaller values have it further down, as far as the thin line goes or past the plot's edge.",
            );
        }
        if histograms().any(|histogram| histogram.range == Range::OfFlex16) {
            page.note(
                "Above a site in float32, a bar marks the range that flex16+5 would cover, with Autoflex's one bit of \
                 headroom over the largest value.",
            );
        }
        figures.push(Figure::new(format!("histograms-{}", group.label), page));
    }
    Ok(figures)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_marked_range_is_one_that_flex16_5_has() {
        let range = |top| Histogram { bins: [(top, 1.0)].into(), ..Histogram::default() }.flex_range();
        // A maximum of 0.4 predicts a little over 0.8, so the limit is 1 and the scale 2^-15.
        assert_eq!(range(-2), Some((-15, 0)));
        assert_eq!(range(-40), Some((-31, -16)));
        assert_eq!(range(20), Some((0, 15)));
    }
}
