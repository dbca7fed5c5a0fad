//! What an architect weighs: the result against the bits that a step moves, and the bits that sums need.

use std::collections::BTreeMap;

use anyhow::Result;

use super::{Figure, NARROW, page};
use crate::report::chart::{Axis, Key, MUTED, Mark, Marker, Pen, Plot, Point, Ranking, RankingRow, Scale};
use crate::report::runs::{Experiment, Group, Spread};

/// The points that no other beats on both axes, from left to right.
fn frontier(mut points: Vec<Point>) -> Vec<Point> {
    points.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
    let mut lowest = f64::INFINITY;
    points.retain(|point| {
        let is_lower = point.1 < lowest;
        lowest = lowest.min(point.1);
        is_lower
    });
    points
}

pub fn bits_moved(experiment: &Experiment) -> Option<Figure> {
    let metric = experiment.metrics()[0];
    let measured = |group: &Group| Some((group.runs[0].record.bits_moved? as f64, group.result(metric)?));
    let groups = Vec::from_iter(experiment.groups.iter().filter_map(|group| Some((group, measured(group)?))));
    let most = groups.iter().map(|(_, (bits, _))| *bits).reduce(f64::max)?;
    groups.iter().find(|(_, (bits, _))| *bits < most)?;
    let (unit, name) = if most < 2e9 { (1e6, "Megabits") } else { (1e9, "Gigabits") };
    let x = Axis::new(format!("{name} moved in a step"), Scale::Linear).holding([0.0, 1.05 * most / unit]);
    let mut plot = Plot::new(x, Axis::new(metric.name(), Scale::Auto));
    let best = frontier(groups.iter().map(|(_, (bits, result))| (bits / unit, result.mean)).collect());
    let stairs =
        best.windows(2).flat_map(|pair| [pair[0], (pair[1].0, pair[0].1)]).chain(best.last().copied());
    let frontier_pen = Pen { dash: Some("4 3"), ..Pen::solid(MUTED, 1.0) };
    plot.layers.push(Mark::Line(stairs.collect(), frontier_pen));
    let mut keys = Vec::new();
    for (group, (bits, result)) in &groups {
        let (x, colour, marker) = (bits / unit, group.pen.colour, group.pen.marker.unwrap_or(Marker::Disc));
        plot.layers.push(Mark::Line(vec![(x, result.least), (x, result.most)], Pen::solid(colour, 1.4)));
        plot.layers.push(Mark::Symbol((x, result.mean), marker, colour));
        let mark = if best.contains(&(x, result.mean)) { " *" } else { "" };
        keys.push(Key::mark(&format!("{}{mark}", group.label), marker, colour));
    }
    keys.push(Key::new("frontier", frontier_pen));
    let mut page = page(experiment, NARROW, "final result against bits moved");
    page.legend(&keys);
    page.plots(&[plot], 1, 270.0);
    page.note(
        "* On the frontier: no other moves fewer bits and ends better. Bits are those that a step reads and writes. Points \
         are means over finished seeds, and bars span the lowest to the highest.",
    );
    Some(Figure::new("bits-moved", page))
}

/// For each kind of product, the most bits that each layer's sums needed in any of the group's runs.
fn needed_bits(group: &Group) -> Result<BTreeMap<String, BTreeMap<String, f64>>> {
    let mut kinds = BTreeMap::<String, BTreeMap<String, f64>>::new();
    for run in &group.runs {
        run.rows("accumulators.csv", &["sums", "overflows"], |row| {
            let Some(bits) = row.number("running_bits")? else { return Ok(()) };
            let name = row.text("product");
            let (layer, kind) = name.split('@').next().unwrap_or(name).rsplit_once('.').unwrap_or_default();
            let most = kinds.entry(kind.to_owned()).or_default().entry(layer.to_owned()).or_default();
            *most = most.max(bits);
            Ok(())
        })?;
    }
    Ok(kinds)
}

pub fn accumulator_bits(experiment: &Experiment) -> Result<Option<Figure>> {
    let mut rows = Vec::new();
    for group in &experiment.groups {
        for (kind, layers) in needed_bits(group)? {
            rows.extend(Spread::of(layers.into_values()).map(|bits| RankingRow {
                label: format!("{}: {kind}", group.label),
                colour: group.pen.colour,
                values: Some([bits.most, bits.least, bits.most]),
                figure: format!("{} bits", bits.most),
            }));
        }
    }
    if rows.is_empty() {
        return Ok(None);
    }
    let mut page = page(experiment, NARROW, "the bits that sums needed");
    Ranking { axis: Axis::new("Bits, with the sign", Scale::Whole), rows, band: None }.draw(&mut page);
    page.note(
        "They held every partial sum of every step and seed, as an accumulator that saturates needs. The point is the \
         widest layer's, and the bar reaches down to the narrowest layer's. With blocks, a sum is one block's.",
    );
    Ok(Some(Figure::new("accumulator-bits", page)))
}

#[test]
fn the_frontier_drops_what_another_point_beats() {
    let points = vec![(4.0, 1.0), (1.0, 9.0), (2.0, 3.0), (3.0, 5.0), (2.0, 4.0), (5.0, 1.0)];
    assert_eq!(frontier(points), [(1.0, 9.0), (2.0, 3.0), (4.0, 1.0)]);
}
