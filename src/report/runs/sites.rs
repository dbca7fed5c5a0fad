//! tensors.csv, summed up for each site over epochs and seeds.

use std::collections::HashMap;

use anyhow::Result;

use super::run::Run;
use crate::report::style::{EXACT_DECIBELS, decibels, percent};

/// One way in which a format can fail a tensor.
#[derive(Clone, Copy, PartialEq)]
pub enum Measure {
    Zeroed,
    /// The share of writes that overflowed.
    Overflows,
    /// The share of values that were out of range.
    Overflowed,
    Unchanged,
    AtLimit,
    Bits,
    /// The signal-to-noise ratio of a write.
    Snr,
    /// The same, of an epoch's updates.
    UpdateSnr,
    /// The share of those updates that arrived.
    Arrived,
}

impl Measure {
    pub const ALL: [Self; 9] = [
        Self::Zeroed,
        Self::Overflows,
        Self::Overflowed,
        Self::Unchanged,
        Self::AtLimit,
        Self::Bits,
        Self::Snr,
        Self::UpdateSnr,
        Self::Arrived,
    ];

    /// Whether less of it is worse.
    pub fn is_merit(self) -> bool {
        matches!(self, Self::Bits | Self::Snr | Self::UpdateSnr | Self::Arrived)
    }

    /// A value of it in a table or a figure.
    pub fn text(self, value: f64) -> String {
        match self {
            Self::Bits => format!("{value:.1}"),
            Self::Snr | Self::UpdateSnr => decibels(value),
            Self::Arrived => format!("{:.0}%", (100.0 * value).round() + 0.0),
            _ => percent(value),
        }
    }

    pub fn column(self) -> &'static str {
        match self {
            Self::Zeroed => "zeroed_share",
            Self::Overflows => "overflow_rate",
            Self::Overflowed => "overflowed_share",
            Self::Unchanged => "unchanged_share",
            Self::AtLimit => "limit_share",
            Self::Bits => "bits_used",
            Self::Snr => "snr_db",
            Self::UpdateSnr => "update_snr_db",
            Self::Arrived => "update_share",
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Zeroed => "Values lost to zero",
            Self::Overflows => "Writes that overflowed",
            Self::Overflowed => "Values out of range",
            Self::Unchanged => "Weights left unchanged",
            Self::AtLimit => "Exponent at its limit",
            Self::Bits => "Bits used",
            Self::Snr => "Signal to noise",
            Self::UpdateSnr => "Updates' signal to noise",
            Self::Arrived => "Updates that arrive",
        }
    }
}

pub struct Site {
    pub name: String,
    pub role: &'static str,
    pub format: String,
    pub writes: f64,
    pub overflows: f64,
    /// For each measure, its sum weighted by writes, and the sum of those weights.
    sums: [(f64, f64); Measure::ALL.len()],
}

impl Site {
    /// The mean over all writes, if the measure applies to this site.
    pub fn mean(&self, measure: Measure) -> Option<f64> {
        let (sum, weight) = self.sums[measure as usize];
        (weight > 0.0).then(|| sum / weight)
    }
}

/// Sites in the order of the file, which is that of the network.
pub struct Sites(pub Vec<Site>);

impl Sites {
    pub fn read<'a>(runs: impl IntoIterator<Item = &'a Run>) -> Result<Self> {
        let (mut sites, mut places) = (Vec::new(), HashMap::<String, usize>::new());
        for run in runs {
            run.rows("tensors.csv", &["site", "role", "writes", "overflows"], |row| {
                let name = row.text("site");
                let role = row.role()?;
                let place = places.get(name).copied().unwrap_or_else(|| {
                    let [name, format] = ["site", "format"].map(|column| row.text(column).to_owned());
                    places.insert(name.clone(), sites.len());
                    sites.push(Site {
                        name,
                        role,
                        format,
                        writes: 0.0,
                        overflows: 0.0,
                        sums: Default::default(),
                    });
                    sites.len() - 1
                });
                let site = &mut sites[place];
                let writes = row.count("writes")?;
                let overflows = row.whole("overflows")?;
                site.writes += writes;
                site.overflows += overflows.unwrap_or(0.0);
                for (measure, (sum, weight)) in Measure::ALL.into_iter().zip(&mut site.sums) {
                    let value = match measure {
                        Measure::Overflows => overflows.map(|overflows| overflows / writes),
                        Measure::Bits | Measure::Arrived => row.number(measure.column())?,
                        Measure::Snr | Measure::UpdateSnr => row
                            .number(measure.column())?
                            .filter(|ratio| !ratio.is_nan())
                            .map(|ratio| ratio.min(EXACT_DECIBELS)),
                        _ => row.share(measure.column())?,
                    };
                    if let Some(value) = value.filter(|value| value.is_finite()) {
                        *sum += value * writes;
                        *weight += writes;
                    }
                }
                Ok(())
            })?;
        }
        Ok(Self(sites))
    }

    /// (writes that overflowed, all writes), unless nothing was recorded.
    pub fn overflows(&self) -> Option<(f64, f64)> {
        self.0.iter().map(|site| (site.overflows, site.writes)).reduce(|a, b| (a.0 + b.0, a.1 + b.1))
    }

    /// The sites that have a measure, the worst first. Those without any of a harm are left out.
    pub fn worst(&self, measure: Measure) -> Vec<&Site> {
        let harm = |site: &Site| site.mean(measure).map(|mean| if measure.is_merit() { -mean } else { mean });
        let is_listed = |site: &&Site| harm(site).is_some_and(|harm| harm > 0.0 || measure.is_merit());
        let mut sites: Vec<_> = self.0.iter().filter(is_listed).collect();
        sites.sort_by(|a, b| harm(b).unwrap_or(0.0).total_cmp(&harm(a).unwrap_or(0.0)));
        sites
    }
}
