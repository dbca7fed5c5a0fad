//! The columns in which tensors.csv and trace.csv describe a site, and accumulators.csv a product.

use crate::format::Format;
use crate::quant::{ProductTally, SiteStatistics, TracedWrite};

pub const TALLY_COLUMNS: [&str; 16] = [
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
    "snr_db",
    "update_snr_db",
    "update_share",
    "shift_last",
];

pub const TRACE_COLUMNS: [&str; 7] =
    ["exponent", "scale", "gamma", "phi", "window_max", "prediction", "overflow"];

pub const PRODUCT_COLUMNS: [&str; 6] =
    ["accumulator", "sums", "overflows", "overflow_share", "running_bits", "final_bits"];

pub fn product_cells(
    ProductTally { accumulator, statistics }: &ProductTally,
) -> [String; PRODUCT_COLUMNS.len()] {
    [
        accumulator.to_string(),
        statistics.sums.to_string(),
        statistics.overflows.to_string(),
        float_cell(Some(statistics.overflows as f64 / statistics.sums as f64)),
        statistics.running_bits.to_string(),
        statistics.final_bits.to_string(),
    ]
}

pub fn tally_cells(tally: &SiteStatistics, format: Format) -> [String; TALLY_COLUMNS.len()] {
    let has_finite_write = tally.writes > tally.non_finite_writes;
    [
        tally.writes.to_string(),
        tally.overflows.to_string(),
        integer_cell(tally.exponents.map(|exponents| exponents.min)),
        integer_cell(tally.exponents.map(|exponents| exponents.max)),
        integer_cell(tally.exponents.map(|exponents| exponents.last)),
        float_cell(has_finite_write.then_some(tally.max_value)),
        float_cell(tally.bits_used.value()),
        float_cell(tally.zeroed.value()),
        float_cell(tally.overflowed.value()),
        float_cell(tally.at_limit.value()),
        float_cell(tally.unchanged.value()),
        tally.non_finite_writes.to_string(),
        rounded_cell(tally.noise.snr_db(), 2),
        rounded_cell(tally.updates.snr_db(), 2),
        rounded_cell(tally.updates.share(), 4),
        integer_cell(tally.exponents.map(|exponents| format.shift(exponents.last))),
    ]
}

pub fn trace_cells(write: &TracedWrite) -> [String; TRACE_COLUMNS.len()] {
    [
        integer_cell(write.exponent),
        write.scale.to_string(),
        float_cell(Some(write.max_mantissa)),
        float_cell(Some(write.max_mantissa * write.scale)),
        float_cell(write.window_max),
        float_cell(write.prediction),
        u8::from(write.overflow).to_string(),
    ]
}

fn integer_cell(value: Option<i32>) -> String {
    value.map_or(String::new(), |value| value.to_string())
}

/// Writes only the digits of a float32, which keeps the files small.
fn float_cell(value: Option<f64>) -> String {
    value.map_or(String::new(), |value| (value as f32).to_string())
}

/// An estimate from a sample has no more digits than these.
fn rounded_cell(value: Option<f64>, decimals: usize) -> String {
    value.map_or(String::new(), |value| format!("{value:.decimals$}"))
}
