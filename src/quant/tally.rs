//! The statistics of a site, and of a product's integer sums, over one epoch.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::exchange::{StoreReport, StoreRequest};
use super::log2::{BIASED_EXPONENTS, EXPONENT_BIAS, biased_exponent};
use super::noise::{Noise, Updates};
use crate::format::Grid;

/// A ratio whose numerator and denominator are summed separately.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ratio {
    #[serde(rename = "part")]
    numerator: u64,
    #[serde(rename = "whole")]
    denominator: u64,
}

impl Ratio {
    pub fn add(&mut self, numerator: u64, denominator: u64) {
        self.numerator += numerator;
        self.denominator += denominator;
    }

    /// The ratio, unless its denominator is zero.
    pub fn value(self) -> Option<f64> {
        (self.denominator > 0).then(|| self.numerator as f64 / self.denominator as f64)
    }
}

/// The exponents e that a site has used. Checkpoints hold them as an array, in this order.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "[i32; 3]", into = "[i32; 3]")]
pub struct Exponents {
    pub min: i32,
    pub max: i32,
    pub last: i32,
}

impl From<[i32; 3]> for Exponents {
    fn from([min, max, last]: [i32; 3]) -> Self {
        Self { min, max, last }
    }
}

impl From<Exponents> for [i32; 3] {
    fn from(Exponents { min, max, last }: Exponents) -> Self {
        [min, max, last]
    }
}

/// The statistics of one site since the epoch began. Checkpoints hold them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SiteStatistics {
    pub writes: u64,
    /// The writes in which at least one value overflowed.
    pub overflows: u64,
    /// The writes that stored a NaN or an infinity.
    pub non_finite_writes: u64,
    /// This is `None` until a write has been scaled by a policy.
    pub exponents: Option<Exponents>,
    /// The largest Φ of the finite writes.
    pub max_value: f64,
    /// The mean, over the finite writes, of the bits that the largest code takes.
    pub bits_used: Ratio,
    /// The share of the sampled nonzero values that were stored as zero.
    pub zeroed: Ratio,
    /// The share of the sampled values that overflowed.
    pub overflowed: Ratio,
    /// The share of the scaled writes whose exponent was at either end of its range.
    pub at_limit: Ratio,
    /// The share of the sampled weights that an update left as they were.
    pub unchanged: Ratio,
    /// The number of sampled values v for each ⌊log2 |v|⌋.
    pub histogram: BTreeMap<i32, u64>,
    /// The number of sampled values that are zero, which have no bin in the histogram.
    pub zeros: u64,
    pub noise: Noise,
    /// Only a parameter's own site has these.
    pub updates: Updates,
}

impl SiteStatistics {
    /// Adds one write, whose largest code takes `bits`. `scaled` says whether a policy chose its scale.
    pub fn record(&mut self, request: &StoreRequest, report: &StoreReport, scaled: bool, bits: u64) {
        self.writes += 1;
        self.overflows += u64::from(report.overflow);
        if scaled {
            self.record_exponent(request);
        }
        if report.max_mantissa.is_finite() {
            self.bits_used.add(bits, 1);
            self.max_value = self.max_value.max(report.max_mantissa * request.scale());
        } else {
            self.non_finite_writes += 1;
        }
        if let Some(counts) = report.counts {
            self.zeroed.add(counts.zeroed, counts.nonzero);
            self.overflowed.add(counts.overflowed, counts.values);
        }
    }

    fn record_exponent(&mut self, request: &StoreRequest) {
        let Some(shifts) = request.format.shifts() else { return };
        let last = request.format.exponent(request.shift);
        let min = self.exponents.map_or(last, |earlier| earlier.min.min(last));
        let max = self.exponents.map_or(last, |earlier| earlier.max.max(last));
        self.exponents = Some(Exponents { min, max, last });
        let is_at_limit = request.shift == *shifts.start() || request.shift == *shifts.end();
        self.at_limit.add(u64::from(is_at_limit), 1);
    }

    /// Adds stored values to the histogram. Those that are not finite are left out.
    pub fn add_to_histogram(&mut self, bins: &Bins) {
        let [zeros, normal @ .., _not_finite] = bins;
        self.zeros += zeros;
        let lowest_log2 = 1 - EXPONENT_BIAS;
        for (&count, log2) in normal.iter().zip(lowest_log2..) {
            if count > 0 {
                *self.histogram.entry(log2).or_default() += count;
            }
        }
    }
}

/// How many values have each exponent field as float64, in which every nonzero float32 is normal.
pub type Bins = [u64; BIASED_EXPONENTS];

pub fn bins_of(values: &[f32]) -> Bins {
    let mut bins = [0; BIASED_EXPONENTS];
    for &value in values {
        bins[biased_exponent(value.into())] += 1;
    }
    bins
}

/// The significant bits of a tensor's largest code, plus one for the sign. For a table, they are the bits that
/// would number its values up to that magnitude. A tensor of zeros uses none.
pub fn bits_used(max_mantissa: f64, grid: &Grid) -> u64 {
    if let Some(levels) = grid.levels.filter(|_| max_mantissa > 0.0) {
        let reached = levels.values.iter().filter(|value| f64::from(value.abs()) <= max_mantissa).count();
        return reached.next_power_of_two().ilog2().into();
    }
    // The lowest code of two's complement lies one step beyond the highest, but takes no more bits.
    let magnitude = max_mantissa.min(grid.highest);
    let significand = (magnitude / grid.spacing(magnitude)) as u64;
    let significant_bits = u64::from(u64::BITS - significand.leading_zeros());
    if significand == 0 { 0 } else { significant_bits + 1 }
}

/// What some integer sums needed. Each chunk of a product is one sum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SumStatistics {
    pub sums: u64,
    /// The sums that saturated at some term, or that wrapped and so ended wrong.
    pub overflows: u64,
    /// The bits, sign included, that hold every exact partial sum. A saturating accumulator needs these.
    pub running_bits: u8,
    /// The bits that hold every exact finished sum. An accumulator that wraps needs only these.
    pub final_bits: u8,
}

impl SumStatistics {
    pub fn join(self, other: Self) -> Self {
        Self {
            sums: self.sums + other.sums,
            overflows: self.overflows + other.overflows,
            running_bits: self.running_bits.max(other.running_bits),
            final_bits: self.final_bits.max(other.final_bits),
        }
    }
}
