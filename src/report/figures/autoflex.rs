//! The paper's figure of exponent management: Γ, κ and Φ at each write, from trace.csv.

use anyhow::Result;

use super::selection::{BySite, Recorded};
use super::{Figure, NARROW, SiteChoice, WIDE, example, page, seed_note};
use crate::report::chart::{Axis, Colour, Key, MUTED, Mark, Marker, Pen, Plot, Point, Scale};
use crate::report::runs::{Experiment, Group, Run};
use crate::report::style;

const SITES_PER_FIGURE: usize = 3;
const WINDOW_MAX: Pen = Pen::solid(Colour(0x999999), 1.3);
const PREDICTION: Pen = Pen { dash: Some("4 2"), ..Pen::solid(Colour(0x333333), 1.1) };
const CEILING: Pen = Pen { dash: Some("1.5 2"), ..Pen::solid(MUTED, 1.0) };

/// Each quantity against the step. One that the format or policy does not have is empty.
#[derive(Default)]
struct Trace {
    gamma: Vec<Point>,
    scale: Vec<Point>,
    phi: Vec<Point>,
    window_max: Vec<Point>,
    prediction: Vec<Point>,
    overflows: Vec<f64>,
}

fn read(run: &Run) -> Result<Vec<Recorded<Trace>>> {
    let mut sites = BySite::<Trace>::default();
    run.rows("trace.csv", &["step", "site", "role", "exponent", "scale", "gamma", "phi"], |row| {
        let step = row.count("step")?;
        let trace = sites.of(row)?;
        for (column, points) in [
            ("gamma", &mut trace.gamma),
            ("scale", &mut trace.scale),
            ("phi", &mut trace.phi),
            ("window_max", &mut trace.window_max),
            ("prediction", &mut trace.prediction),
        ] {
            points.extend(row.number(column)?.map(|value| (step, value)));
        }
        // A float with no shared exponent has no scale to manage, whatever is written for it.
        if row.text("exponent").is_empty() && !row.text("scale").is_empty() {
            trace.scale.pop();
        }
        if row.whole("overflow")?.is_some_and(|overflow| overflow > 0.0) {
            trace.overflows.push(step);
        }
        Ok(())
    })?;
    for Recorded { data, .. } in &mut sites.recorded {
        for points in
            [&mut data.gamma, &mut data.scale, &mut data.phi, &mut data.window_max, &mut data.prediction]
        {
            points.sort_by(|a, b| a.0.total_cmp(&b.0));
        }
    }
    Ok(sites.recorded)
}

/// The plots of Γ, κ and Φ for one site.
fn column(site: &Recorded<Trace>, group: &Group, leftmost: bool) -> [Plot; 3] {
    let trace = &site.data;
    let colour = group.pen.colour;
    let steps = trace.phi.iter().chain(&trace.gamma).map(|point| point.0);
    let first = steps.clone().fold(f64::INFINITY, f64::min);
    let last = steps.fold(0.0, f64::max);
    let plot = |x: &str, y: &str, layers| {
        let y = Axis::new(if leftmost { y } else { "" }, Scale::Log2);
        let start = if first <= 1.0 { 0.0 } else { first };
        Plot { layers, ..Plot::new(Axis::new(x, Scale::Whole).holding([start, last]), y) }
    };
    let mut gamma = vec![Mark::Dots(trace.gamma.clone(), colour)];
    if let Some((mantissa, _)) = style::flex_widths(group.format()) {
        let ceiling = 2f64.powi(i32::from(mantissa) - 1);
        gamma.push(Mark::Line(vec![(first, ceiling), (last, ceiling)], CEILING));
    }
    // Crosses closer than this would only cover each other.
    let mut overflows = trace.overflows.clone();
    overflows.dedup_by(|next, kept| (*next - *kept).abs() < (last - first) / 100.0);
    gamma.extend(overflows.into_iter().map(|step| Mark::Event(step, Colour(0))));
    let phi = vec![
        Mark::Line(trace.window_max.clone(), WINDOW_MAX),
        Mark::Line(trace.phi.clone(), Pen::solid(colour, 0.9)),
        Mark::Line(trace.prediction.clone(), PREDICTION),
    ];
    let top = plot("", "Largest mantissa Γ", gamma).titled(site.role_title());
    [
        Plot { subtitle: site.site.clone(), ..top },
        plot("", "Scale κ", vec![Mark::Dots(trace.scale.clone(), colour)]),
        plot("Step", "Largest value Φ", phi),
    ]
}

fn figure(
    experiment: &Experiment,
    group: &Group,
    run: &Run,
    sites: &[&Recorded<Trace>],
    name: String,
) -> Figure {
    let any = |has: fn(&Trace) -> bool| sites.iter().any(|site| has(&site.data));
    let scaled = any(|trace| !trace.scale.is_empty());
    let subject = match run.setting("scaling") {
        _ if !scaled => "largest values",
        "auto" | "autoflex" | "" => "Autoflex at work",
        _ => "scaling at work",
    };
    let width = if sites.len() > 1 { WIDE } else { NARROW };
    let mut page = page(experiment, width, &format!("{subject} ({}, {})", group.label, seed_note(run)));
    let keys = [
        (true, Key::new(if scaled { "Φ = Γκ" } else { "Φ" }, Pen::solid(group.pen.colour, 1.3))),
        (any(|trace| !trace.window_max.is_empty()), Key::new("window maximum", WINDOW_MAX)),
        (any(|trace| !trace.prediction.is_empty()), Key::new("prediction χ", PREDICTION)),
        (style::flex_widths(group.format()).is_some(), Key::new("limit of Γ", CEILING)),
        (any(|trace| !trace.overflows.is_empty()), Key::mark("overflow", Marker::Cross, Colour(0))),
    ];
    page.legend(&keys.into_iter().filter(|(shown, _)| *shown).map(|(_, key)| key).collect::<Vec<_>>());
    let mut rows: [Vec<Plot>; 3] = Default::default();
    for (index, site) in sites.iter().enumerate() {
        let [gamma, scale, mut phi] = column(site, group, index == 0);
        if !scaled {
            (phi.title, phi.subtitle) = (gamma.title.clone(), gamma.subtitle.clone());
        }
        rows.iter_mut().zip([gamma, scale, phi]).for_each(|(row, plot)| row.push(plot));
    }
    let plots: Vec<_> = rows.into_iter().skip(if scaled { 0 } else { 2 }).flatten().collect();
    page.plots(&plots, sites.len(), 125.0);
    Figure::new(name, page)
}

/// Figures for each group that has a trace.
pub fn figures(experiment: &Experiment, choice: &mut SiteChoice) -> Result<Vec<Figure>> {
    let mut figures = Vec::new();
    for group in &experiment.groups {
        let Some(run) = example(group, "trace.csv") else { continue };
        let mut recorded = read(run)?;
        recorded.retain(|site| !site.data.phi.is_empty());
        for sites in choice.choose(&recorded, SITES_PER_FIGURE)?.chunks(SITES_PER_FIGURE) {
            figures.push(figure(experiment, group, run, sites, format!("autoflex-{}", group.label)));
        }
    }
    Ok(figures)
}
