//! Autoflex, the Flexpoint paper's way of choosing scales.
//!
//! Algorithm 1 searches for a site's first scale. Algorithm 2 predicts each later write's maximum from the recent
//! ones. Where the paper says 2^(N−1), a scaled float uses its largest code.

use serde::{Deserialize, Serialize};

use super::exchange::{StoreReport, StoreRequest};
use super::log2::ceil_log2;
use crate::format::{Format, power_of_two};

/// The paper's γ, which is meant for 16-bit mantissas.
const PAPER_GAMMA: f64 = 100.0;
/// 2^(N−1) for those mantissas.
const PAPER_FULL_SCALE: f64 = 32768.0;

/// The constants of Algorithm 2, which predicts χ = α · (max Φ + β · std Φ + γκ).
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Autoflex {
    /// The safety factor on the whole prediction.
    pub alpha: f64,
    /// The headroom in standard deviations of the recent maxima.
    pub beta: f64,
    /// The headroom in steps of the scale. Its default is 100 · 2^(N−16), because a fixed 100 would fill the whole
    /// range of a narrow mantissa.
    pub gamma: Option<f64>,
    /// The number of recent maxima that are kept.
    pub window: usize,
}

impl Default for Autoflex {
    fn default() -> Self {
        Self { alpha: 2.0, beta: 3.0, gamma: None, window: 16 }
    }
}

impl Autoflex {
    /// Algorithm 2: adds this write's Φ to the history, and returns χ.
    pub fn predict(&self, history: &mut Vec<f64>, request: &StoreRequest, report: &StoreReport) -> f64 {
        let grid = request.format.grid();
        let full_scale = grid.full_scale();
        // A float that does not saturate reports an infinite Γ when it overflows.
        let mut max_mantissa = report.max_mantissa.min(full_scale);
        if max_mantissa >= grid.largest() {
            // The true maximum is unknown, so the paper guesses twice the range and forgets the earlier ones.
            history.clear();
            max_mantissa *= 2.0;
        }
        push_to_window(history, max_mantissa * request.scale(), self.window);
        let gamma = self.gamma.unwrap_or(PAPER_GAMMA * full_scale / PAPER_FULL_SCALE);
        self.alpha * (maximum(history) + self.beta * standard_deviation(history) + gamma * request.scale())
    }
}

/// Algorithm 1: searches for a site's first shift. `clamp` limits a shift to those that the format has.
///
/// The paper runs the kernel again for each trial. Here every trial's Γ follows from the `measured` extremes.
pub fn initial_shift(format: Format, measured: &StoreReport, clamp: impl Fn(i32) -> i32) -> i32 {
    let grid = format.grid();
    let Format::Flex(flex) = format else {
        // A scaled float starts where the search aims: with its maximum just under half of the range.
        return clamp(ceil_log2(2.0 * measured.largest() / grid.largest()));
    };
    let mantissa_bits = i32::from(flex.mantissa_bits);
    // The search aims at a Γ of 2^(N−2), which is half of the range.
    let target_bits = mantissa_bits - 2;
    let overflow_step = (mantissa_bits - 1) / 2;
    // A smaller Γ has too few bits to tell how far off the scale is, so another trial has to follow.
    let reliable_mantissa = power_of_two(overflow_step - 2);

    let mut shift = clamp(0);
    loop {
        let trial = StoreRequest::nearest(format, shift);
        let max_mantissa = StoreReport::from_extremes(&trial, measured.extremes, None).max_mantissa;
        let next_shift;
        if max_mantissa >= grid.largest() {
            next_shift = clamp(shift + overflow_step);
        } else if max_mantissa < power_of_two(target_bits) {
            let unused_bits = target_bits - ceil_log2(max_mantissa.max(1.0));
            next_shift = clamp(shift - unused_bits);
            if max_mantissa > reliable_mantissa {
                return next_shift;
            }
        } else {
            return shift;
        }
        if next_shift == shift {
            // The format's exponent can move no further.
            return shift;
        }
        shift = next_shift;
    }
}

/// Appends `value` to `history`, and drops the oldest values beyond `window`.
pub fn push_to_window(history: &mut Vec<f64>, value: f64, window: usize) {
    history.push(value);
    history.drain(..history.len().saturating_sub(window));
}

/// The largest of some magnitudes, or zero if there are none.
pub fn maximum(magnitudes: &[f64]) -> f64 {
    magnitudes.iter().copied().fold(0.0, f64::max)
}

/// The population's standard deviation, which divides by the count and not by one less.
fn standard_deviation(values: &[f64]) -> f64 {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let variance = values.iter().map(|value| (value - mean) * (value - mean)).sum::<f64>() / count;
    variance.sqrt()
}
