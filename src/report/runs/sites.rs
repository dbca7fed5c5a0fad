//! tensors.csv, summed up for each site over epochs and seeds.

use std::collections::{BTreeSet, HashMap};

use anyhow::Result;

use super::overflows::Overflows;
use super::run::Run;
use super::sheet::Row;
use crate::report::style::{EXACT_DECIBELS, decibels, flex_widths, percent};
use crate::train::record::Status;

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
    /// The bits that the largest mantissa filled. Only flex has this measure: a float always fills its own.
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

    /// Whether a site with this value of it is worth a look.
    pub fn is_harmful(self, value: f64) -> bool {
        match self {
            // At five bits, a tensor's rounding is small beside a batch's own noise.
            Self::Snr => value < 30.0,
            Self::UpdateSnr => value < 20.0,
            Self::Arrived => value < 0.9,
            Self::Bits => false,
            _ => value >= 0.01,
        }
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

    /// Whether a value of it says that nothing was rounded. No mean of decibels can take that in.
    pub fn is_exact(self, value: f64) -> bool {
        matches!(self, Self::Snr | Self::UpdateSnr) && value >= EXACT_DECIBELS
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
            Self::Bits => "Flex mantissa bits filled",
            Self::Snr => "Signal to noise",
            Self::UpdateSnr => "Updates' signal to noise",
            Self::Arrived => "Updates that arrive",
        }
    }
}

#[derive(Default)]
pub struct Site {
    pub name: String,
    pub role: &'static str,
    pub format: String,
    pub writes: f64,
    pub overflows: f64,
    /// One for each measure.
    sums: [Sum; Measure::ALL.len()],
}

#[derive(Default)]
struct Sum {
    /// Weighted by writes.
    total: f64,
    writes: f64,
    has_exact_writes: bool,
}

impl Site {
    /// The mean over the writes, if the measure applies to this site. Exact writes count only if all are.
    pub fn mean(&self, measure: Measure) -> Option<f64> {
        let Sum { total, writes, has_exact_writes } = self.sums[measure as usize];
        if writes > 0.0 { Some(total / writes) } else { has_exact_writes.then_some(f64::INFINITY) }
    }

    /// Takes in a row of tensors.csv.
    fn add(&mut self, row: &Row) -> Result<Overflows> {
        let writes = row.count("writes")?;
        let overflows = row.whole("overflows")?;
        for (measure, sum) in Measure::ALL.into_iter().zip(&mut self.sums) {
            let value = match measure {
                Measure::Overflows => overflows.map(|overflows| overflows / writes),
                Measure::Bits if flex_widths(&self.format).is_none() => None,
                _ if measure.is_merit() => row.number(measure.column())?,
                _ => row.share(measure.column())?,
            };
            match value {
                Some(value) if measure.is_exact(value) => sum.has_exact_writes = true,
                Some(value) if value.is_finite() => {
                    sum.total += value * writes;
                    sum.writes += writes;
                }
                _ => {}
            }
        }
        let count = overflows.unwrap_or(0.0);
        self.writes += writes;
        self.overflows += count;
        Ok(Overflows { count, out_of: writes })
    }
}

/// Whether a tensors.csv with these `epochs` lacks some that the run went through.
fn is_thinned(run: &Run, epochs: &BTreeSet<i64>) -> bool {
    if run.settings.contains_key("log.statistics_every") {
        return false;
    }
    // An unfinished run has yet to log its latest epoch.
    let ends = [run.steps.first(), run.steps.last().filter(|_| run.status() == Status::Finished)];
    let mut known = epochs.clone();
    known.extend(ends.into_iter().flatten().map(|step| step.epoch as i64));
    let span = known.first().zip(known.last()).map_or(0, |(first, last)| last.saturating_sub(*first));
    !epochs.is_empty() && epochs.len() as i64 <= span
}

#[derive(Default)]
pub struct Sites {
    /// In the order of the file, which is that of the network.
    pub all: Vec<Site>,
    /// Whether some run's file keeps only some of its epochs.
    pub is_thinned: bool,
    /// In the writes of all sites.
    pub overflows: Option<Overflows>,
    /// Whether those lack some epochs too, since no summary has counted them.
    pub are_overflows_partial: bool,
}

impl Sites {
    pub fn read<'a>(runs: impl IntoIterator<Item = &'a Run>) -> Result<Self> {
        let mut sites = Self::default();
        let mut places = HashMap::<String, usize>::new();
        for run in runs {
            let mut epochs = BTreeSet::new();
            let mut overflows = Vec::new();
            run.rows("tensors.csv", &["site", "role", "writes", "overflows"], |row| {
                let role = row.role()?;
                let place = *places.entry(row.text("site").to_owned()).or_insert(sites.all.len());
                if place == sites.all.len() {
                    let name = row.text("site").to_owned();
                    sites.all.push(Site { name, role, format: row.format(), ..Site::default() });
                }
                overflows.push(sites.all[place].add(row)?);
                epochs.extend(row.whole("epoch")?.map(|epoch| epoch as i64));
                Ok(())
            })?;
            if is_thinned(run, &epochs) {
                sites.is_thinned = true;
                match Overflows::summarized(run) {
                    Some(of_all_epochs) => overflows = vec![of_all_epochs],
                    None => sites.are_overflows_partial = true,
                }
            }
            sites.overflows = Overflows::total(sites.overflows.into_iter().chain(overflows));
        }
        Ok(sites)
    }

    /// What the means of these sites cover, in words.
    pub fn coverage(of_groups: &[Self]) -> &'static str {
        match of_groups.iter().any(|sites| sites.is_thinned) {
            true => "over all seeds, but only the epochs that a thinned tensors.csv keeps",
            false => "over all epochs and seeds",
        }
    }

    /// The sites that have a measure, the worst first. Those without any of a harm are left out.
    pub fn worst(&self, measure: Measure) -> Vec<&Site> {
        let harm = |site: &Site| site.mean(measure).map(|mean| if measure.is_merit() { -mean } else { mean });
        let is_listed = |site: &&Site| harm(site).is_some_and(|harm| harm > 0.0 || measure.is_merit());
        let mut sites: Vec<_> = self.all.iter().filter(is_listed).collect();
        sites.sort_by(|a, b| harm(b).unwrap_or(0.0).total_cmp(&harm(a).unwrap_or(0.0)));
        sites
    }
}
