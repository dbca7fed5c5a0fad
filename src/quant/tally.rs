//! A site's statistics over one epoch.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{StoreReport, StoreRequest};

/// A part of a whole.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Share {
    part: u64,
    whole: u64,
}

impl Share {
    pub fn add(&mut self, part: u64, whole: u64) {
        self.part += part;
        self.whole += whole;
    }

    fn cell(self) -> String {
        if self.whole == 0 {
            String::new()
        } else {
            ((self.part as f64 / self.whole as f64) as f32).to_string()
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tally {
    pub writes: u64,
    pub overflows: u64,
    non_finite_writes: u64,
    /// The least, greatest and last e.
    exponents: Option<[i32; 3]>,
    max_value: f64,
    bits_used: Share,
    zeroed: Share,
    overflowed: Share,
    at_limit: Share,
    pub unchanged: Share,
    /// Sampled values by ⌊log2 |v|⌋.
    pub histogram: BTreeMap<i32, u64>,
    pub zeros: u64,
}

impl Tally {
    /// The columns of [`Self::cells`].
    pub const COLUMNS: [&str; 12] = [
        "writes",
        "overflows",
        "exponent_min",
        "exponent_max",
        "exponent_last",
        "max_value",
        "bits_used",
        "zeroed_share",
        "overflowed_share",
        "limit_share",
        "unchanged_share",
        "non_finite_writes",
    ];

    pub fn record(&mut self, store: &StoreRequest, seen: &StoreReport, scaled: bool) {
        self.writes += 1;
        self.overflows += u64::from(seen.overflow);
        if let Some(shifts) = store.format.shifts().filter(|_| scaled) {
            let exponent = store.format.exponent(store.shift);
            let [least, greatest, _] = self.exponents.unwrap_or([exponent; 3]);
            self.exponents = Some([least.min(exponent), greatest.max(exponent), exponent]);
            self.at_limit.add(u64::from([shifts.start(), shifts.end()].contains(&&store.shift)), 1);
        }
        if seen.max_mantissa.is_finite() {
            // The sign, and the significant bits of the largest code.
            let grid = store.format.grid();
            let largest = seen.max_mantissa.min(grid.highest);
            let steps = (largest / grid.spacing(largest)) as u64;
            self.bits_used.add(steps.checked_ilog2().map_or(0, |bits| u64::from(bits) + 2), 1);
            self.max_value = self.max_value.max(seen.max_mantissa * store.scale());
        } else {
            self.non_finite_writes += 1;
        }
        if let Some(counts) = seen.counts {
            self.zeroed.add(counts.zeroed, counts.nonzero);
            self.overflowed.add(counts.overflowed, counts.values);
        }
    }

    /// Adds stored values to the histogram. Those that are not finite are left out.
    pub fn observe(&mut self, values: &[f32]) {
        let mut bins = [0u64; 2048];
        for &value in values {
            bins[(f64::from(value).to_bits() >> 52) as usize & 0x7ff] += 1;
        }
        self.zeros += bins[0];
        for (biased, &count) in bins.iter().enumerate().take(2047).skip(1).filter(|(_, count)| **count > 0) {
            *self.histogram.entry(biased as i32 - 1023).or_default() += count;
        }
    }

    pub fn cells(&self) -> [String; 12] {
        let exponent = |which: usize| self.exponents.map_or(String::new(), |all| all[which].to_string());
        [
            self.writes.to_string(),
            self.overflows.to_string(),
            exponent(0),
            exponent(1),
            exponent(2),
            if self.writes > self.non_finite_writes {
                (self.max_value as f32).to_string()
            } else {
                String::new()
            },
            self.bits_used.cell(),
            self.zeroed.cell(),
            self.overflowed.cell(),
            self.at_limit.cell(),
            self.unchanged.cell(),
            self.non_finite_writes.to_string(),
        ]
    }
}
