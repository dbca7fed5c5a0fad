//! Why a format fails, at a glance: each group against each role, one figure for each measure.

use super::{Figure, WIDE, page};
use crate::report::chart::{Cell, Key, heatmap};
use crate::report::runs::{Experiment, Measure, ROLES, Sites, Spread};
use crate::report::style::percent;

fn cell(sites: &Sites, role: &str, measure: Measure) -> Option<Cell> {
    let spread =
        Spread::of(sites.0.iter().filter(|site| site.role == role).filter_map(|site| site.mean(measure)))?;
    let (text, mean) = match measure {
        Measure::Bits => (format!("{:.1}", spread.least), format!("{:.1}", spread.mean)),
        _ => (percent(spread.most), percent(spread.mean)),
    };
    let shade = match measure {
        Measure::Bits => (1.0 - spread.least / 12.0).max(0.0),
        // One overflow in a hundred writes already matters.
        Measure::Overflows => spread.most.powf(0.35),
        _ => spread.most,
    };
    Some(Cell { shade, text, detail: format!("mean {mean}") })
}

fn figure(experiment: &Experiment, sites: &[Sites], measure: Measure) -> Option<Figure> {
    let (name, subject, meaning) = match measure {
        Measure::Zeroed => (
            "zeros",
            "values lost to zero",
            "The share of non-zero values that were stored as zero. \
             Under \"no update\", the share of weights that an update left as they were.",
        ),
        Measure::Overflows => {
            ("overflows", "overflows", "The share of writes in which a value was out of range.")
        }
        Measure::AtLimit => (
            "exponent-limit",
            "exponents at the end of their range",
            "The share of writes whose shared exponent was at its lowest or highest value.",
        ),
        _ => (
            "bits",
            "bits used",
            "The bits, sign included, that a tensor's largest mantissa took; fewer is darker.",
        ),
    };
    let mut columns: Vec<_> = ROLES.iter().map(|&role| (role, role, measure)).collect();
    if measure == Measure::Zeroed {
        columns.push(("no update", "weight", Measure::Unchanged));
    }
    columns.retain(|&(_, role, measure)| sites.iter().any(|sites| cell(sites, role, measure).is_some()));
    let mut rows = Vec::new();
    for (group, sites) in experiment.groups.iter().zip(sites) {
        let cells: Vec<_> = columns.iter().map(|&(_, role, measure)| cell(sites, role, measure)).collect();
        if cells.iter().any(Option::is_some) {
            rows.push((Key::new(&group.label, group.pen), cells));
        }
    }
    rows.first()?;
    let mut page = page(experiment, WIDE, subject);
    heatmap(&mut page, &columns.iter().map(|column| column.0.to_owned()).collect::<Vec<_>>(), &rows);
    page.note(&format!(
        "{meaning} Each cell gives the worst site of its role and the mean of its sites, over all epochs and seeds."
    ));
    Some(Figure::new(name, page))
}

/// `sites` holds one entry for each of the experiment's groups.
pub fn figures(experiment: &Experiment, sites: &[Sites]) -> Vec<Figure> {
    let measures = [Measure::Zeroed, Measure::Overflows, Measure::AtLimit, Measure::Bits];
    measures.into_iter().filter_map(|measure| figure(experiment, sites, measure)).collect()
}
