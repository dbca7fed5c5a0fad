//! The final metric against the mantissa or exponent width of flexN+M.

use super::{Figure, NARROW, page};
use crate::report::chart::{Axis, Colour, Key, MUTED, Mark, Marker, Pen, Plot, Scale};
use crate::report::runs::{Experiment, Group, Metric, Status};
use crate::report::style;

/// A line joins several formats, so its colour is its own. These are Okabe and Ito's.
const LINE_COLOURS: [Colour; 5] =
    [Colour(0x0072b2), Colour(0xd55e00), Colour(0x009e73), Colour(0xcc79a7), Colour(0xe69f00)];

/// Groups that differ in nothing but the width along the axis.
struct Series<'a> {
    other_width: u8,
    members: Vec<(f64, &'a Group<'a>)>,
}

fn alike(a: &Group, b: &Group) -> bool {
    let kept = |(key, _): &(&String, &String)| !matches!(key.as_str(), "format" | "variant" | "name");
    a.settings.iter().filter(kept).eq(b.settings.iter().filter(kept))
}

fn series<'a>(experiment: &'a Experiment, of_mantissa: bool) -> Vec<Series<'a>> {
    let mut all: Vec<Series> = Vec::new();
    for group in &experiment.groups {
        let Some((mantissa, exponent)) = style::flex_widths(group.format()) else { continue };
        let (width, other_width) = if of_mantissa { (mantissa, exponent) } else { (exponent, mantissa) };
        let member = (f64::from(width), group);
        match all
            .iter_mut()
            .find(|series| series.other_width == other_width && alike(series.members[0].1, group))
        {
            Some(series) => series.members.push(member),
            None => all.push(Series { other_width, members: vec![member] }),
        }
    }
    // A lone point is worth showing only beside a line of its own family.
    let spans = |series: &&Series| series.members.iter().any(|member| member.0 != series.members[0].0);
    let families: Vec<_> = all.iter().filter(spans).map(|series| series.other_width).collect();
    all.retain(|series| families.contains(&series.other_width));
    all
}

fn figure(experiment: &Experiment, metric: Metric, of_mantissa: bool) -> Option<Figure> {
    let all = series(experiment, of_mantissa);
    let mut widths: Vec<f64> = all.iter().flat_map(|series| &series.members).map(|member| member.0).collect();
    widths.sort_by(f64::total_cmp);
    widths.dedup();
    let left = widths.first()? - 0.5;
    let right = widths.last()? + 0.5;
    let (part, letter) = if of_mantissa { ("mantissa", 'N') } else { ("exponent", 'M') };
    let x =
        Axis::new(format!("Bits of {part}, {letter}"), Scale::Whole).holding([left, right]).ticks_at(widths);
    let mut plot = Plot::new(x, Axis::new(metric.name(), Scale::Auto));
    let mut keys = Vec::new();

    let mut baseline_pens = Vec::new();
    let members = || all.iter().flat_map(|series| &series.members).map(|member| member.1);
    for group in &experiment.groups {
        let is_baseline = members().filter_map(|m| experiment.baseline(m)).any(|b| std::ptr::eq(b, group));
        let Some(result) = group.result(metric).filter(|_| is_baseline) else { continue };
        let pen = Pen {
            width: 1.1,
            marker: None,
            ..style::distinct_pen(style::colour(group.format()), &baseline_pens)
        };
        baseline_pens.push(pen);
        let band =
            vec![(left, result.least), (right, result.least), (right, result.most), (left, result.most)];
        plot.layers.push(Mark::Area(band, pen.colour, 0.12));
        plot.layers.push(Mark::Line(vec![(left, result.mean), (right, result.mean)], pen));
        keys.push(Key::new(&group.label, pen));
    }

    let firsts: Vec<_> = all.iter().map(|series| series.members[0].1).collect();
    let mut pens = Vec::new();
    for (index, Series { other_width, members }) in all.iter().enumerate() {
        let pen = Pen { width: 1.2, ..style::distinct_pen(LINE_COLOURS[index % LINE_COLOURS.len()], &pens) };
        pens.push(pen);
        // Lines are set a little apart, so that their bars do not cover each other.
        let shift = (index as f64 - (all.len() - 1) as f64 / 2.0)
            * (0.012 * (right - left)).min(0.6 / all.len() as f64);
        let mean = |group: &Group| group.result(metric).map_or(f64::NAN, |result| result.mean);
        let line: Vec<_> = members.iter().map(|(width, group)| (width + shift, mean(group))).collect();
        if line.iter().filter(|point| point.1.is_finite()).count() > 1 {
            plot.layers.push(Mark::Line(line, Pen { marker: None, ..pen }));
        }
        for (width, group) in members {
            let x = width + shift;
            let colour = pen.colour;
            if let Some((result, marker)) = group.result(metric).zip(pen.marker) {
                plot.layers
                    .push(Mark::Line(vec![(x, result.least), (x, result.most)], Pen::solid(colour, 1.4)));
                plot.layers.push(Mark::Symbol((x, result.mean), marker, colour));
            }
            if group.runs.iter().any(|run| run.status() == Status::Diverged) {
                plot.layers.push(Mark::Event(x, colour));
            }
        }
        let mut label =
            vec![if of_mantissa { format!("flexN+{other_width}") } else { format!("flex{other_width}+M") }];
        label.extend(firsts[index].distinctions(&firsts));
        keys.push(Key::new(label.join(", "), pen));
    }
    plot.layers.iter().find(|layer| matches!(layer, Mark::Symbol(..) | Mark::Event(..)))?;
    if plot.layers.iter().any(|layer| matches!(layer, Mark::Event(..))) {
        keys.push(Key::mark("a seed diverged", Marker::Cross, MUTED));
    }

    let mut page = page(experiment, NARROW, &format!("final result against {part} width"));
    page.legend(&keys);
    page.plots(&[plot], 1, 270.0);
    let mut remark = match members().map(|group| group.finished().count()).max() {
        Some(seeds @ 2..) => {
            format!("Points are means over up to {seeds} seeds; bars span the lowest to the highest.")
        }
        _ => "One seed for each point.".to_owned(),
    };
    let troubled = members().filter(|group| !group.troubles().is_empty());
    let troubles: Vec<_> = troubled.map(|group| format!("{} ({})", group.label, group.troubles())).collect();
    if !troubles.is_empty() {
        remark += &format!(" Not in the means: {}.", troubles.join("; "));
    }
    page.note(&remark);
    Some(Figure::new(format!("{part}-width"), page))
}

/// A figure for each of the two widths that the experiment varies.
pub fn figures(experiment: &Experiment) -> Vec<Figure> {
    let metric = experiment.metrics()[0];
    [true, false].into_iter().filter_map(|of_mantissa| figure(experiment, metric, of_mantissa)).collect()
}
