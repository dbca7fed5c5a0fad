//! Why a format fails, at a glance: each group against each role, one figure for each measure.

use super::{Figure, WIDE, page};
use crate::report::chart::{Cell, Key, heatmap};
use crate::report::runs::{Experiment, Measure, ROLES, Sites, Spread};

/// One of the figures.
pub(super) struct Overview {
    pub name: &'static str,
    subject: &'static str,
    meaning: &'static str,
    /// What each role's column shows.
    measure: Measure,
    /// Columns about the weights that come before those, with their headings.
    of_weights: &'static [(&'static str, Measure)],
}

/// The first one is the best guide to harm.
pub(super) const OVERVIEWS: [Overview; 5] = [
    Overview {
        name: "snr",
        subject: "how much survives being stored",
        meaning: "Under \"updates arriving\", how far weights moved as the optimizer meant them to, over an epoch; under \
                  \"update SNR\", that intended change against what is missing of it. Under each role, its values against their \
                  rounding error, where 6 dB is one bit. A dash marks float32, and no mean takes in an exact write.",
        measure: Measure::Snr,
        of_weights: &[("updates arriving", Measure::Arrived), ("update SNR", Measure::UpdateSnr)],
    },
    Overview {
        name: "zeros",
        subject: "values lost to zero",
        meaning: "The share of non-zero values that were stored as zero.",
        measure: Measure::Zeroed,
        of_weights: &[],
    },
    Overview {
        name: "overflows",
        subject: "overflows",
        meaning: "The share of writes in which a value was out of range.",
        measure: Measure::Overflows,
        of_weights: &[],
    },
    Overview {
        name: "exponent-limit",
        subject: "exponents at the end of their range",
        meaning: "The share of writes whose shared exponent was at its lowest or highest value.",
        measure: Measure::AtLimit,
        of_weights: &[],
    },
    Overview {
        name: "bits",
        subject: "how far flex fills its mantissas",
        meaning: "The bits, sign included, that a flex tensor's largest mantissa filled. The rest of its N bits were \
                  headroom. This is not what a value takes to store, and other formats have no such figure.",
        measure: Measure::Bits,
        of_weights: &[],
    },
];

/// From 0 for harmless to 1 for ruinous.
fn shade(measure: Measure, value: f64) -> f64 {
    match measure {
        Measure::Bits => 1.0 - value / 12.0,
        Measure::Snr => 1.0 - value / 30.0,
        // At 20 dB, nine tenths of an update arrive.
        Measure::UpdateSnr => 1.0 - value / 20.0,
        Measure::Arrived => 1.0 - value,
        // One overflow in a hundred writes already matters.
        Measure::Overflows => value.powf(0.35),
        _ => value,
    }
}

/// The worst site of a role, and the mean of the role's sites in that site's format.
fn cell(sites: &Sites, role: &str, measure: Measure) -> Option<Cell> {
    let of_role = sites.all.iter().filter(|site| site.role == role);
    let values = Vec::from_iter(of_role.filter_map(|site| Some((&site.format, site.mean(measure)?))));
    let harm = |value: f64| if measure.is_merit() { -value } else { value };
    let &(format, worst) = values.iter().max_by(|a, b| harm(a.1).total_cmp(&harm(b.1)))?;
    let alike = values.iter().filter(|site| site.0 == format && !measure.is_exact(site.1));
    let mean = Spread::of(alike.map(|site| site.1)).map(|spread| spread.mean);
    let mut details = Vec::from_iter(mean.map(|mean| format!("mean {}", measure.text(mean))));
    if values.iter().any(|site| site.0 != format) && harm(worst) != 0.0 {
        details.push(format.clone());
    }
    Some(Cell { shade: shade(measure, worst), text: measure.text(worst), details })
}

fn figure(experiment: &Experiment, sites: &[Sites], overview: &Overview) -> Option<Figure> {
    let of_weights = overview.of_weights.iter().map(|&(heading, measure)| (heading, "weight", measure));
    let mut columns = Vec::from_iter(of_weights.chain(ROLES.map(|role| (role, role, overview.measure))));
    columns.retain(|&(_, role, measure)| sites.iter().any(|sites| cell(sites, role, measure).is_some()));
    let mut rows = Vec::new();
    for (group, sites) in experiment.groups.iter().zip(sites) {
        let cells: Vec<_> = columns.iter().map(|&(_, role, measure)| cell(sites, role, measure)).collect();
        if cells.iter().any(Option::is_some) {
            rows.push((Key::new(&group.label, group.pen), cells));
        }
    }
    rows.first()?;
    let mut page = page(experiment, WIDE.max(96.0 * columns.len() as f64 + 190.0), overview.subject);
    heatmap(&mut page, &columns.iter().map(|column| column.0.to_owned()).collect::<Vec<_>>(), &rows);
    page.note(&format!(
        "{} Each cell gives the worst site and the mean of the sites in its format, {}. It names that format if the role \
         has several. Darker is worse. The stripe before a name is its colour in the other figures.",
        overview.meaning,
        Sites::coverage(sites)
    ));
    Some(Figure::new(overview.name, page))
}

/// `sites` holds one entry for each of the experiment's groups.
pub fn figures(experiment: &Experiment, sites: &[Sites]) -> Vec<Figure> {
    OVERVIEWS.iter().filter_map(|overview| figure(experiment, sites, overview)).collect()
}
