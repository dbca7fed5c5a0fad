//! The paper's two algorithms. Where they say 2^(N−1), a scaled float uses its largest code.

use serde::{Deserialize, Serialize};

use super::{StoreReport, StoreRequest};
use crate::format::{Format, power_of_two};

/// Algorithm 2's constants.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Autoflex {
    pub alpha: f64,
    pub beta: f64,
    /// Unset, it is 100 · 2^(N−16): a fixed 100 would fill the whole range of a narrow mantissa.
    pub gamma: Option<f64>,
    pub window: usize,
}

impl Default for Autoflex {
    fn default() -> Self {
        Self { alpha: 2.0, beta: 3.0, gamma: None, window: 16 }
    }
}

/// ⌈log2 x⌉, exact at powers of two, and very negative at zero.
pub fn ceil_log2(x: f64) -> i32 {
    let (exponent, fraction) = ((x.to_bits() >> 52) as i32 & 0x7ff, x.to_bits() << 12);
    exponent - 1023 + i32::from(fraction != 0)
}

/// Algorithm 1: the first shift of a site. Every trial's Γ follows from one measuring pass.
pub fn initial_shift(format: Format, measured: &StoreReport, clamp: impl Fn(i32) -> i32) -> i32 {
    let grid = format.grid();
    let Format::Flex(flex) = format else {
        // The target of the search: the largest value just under half of the range.
        return clamp(ceil_log2(2.0 * measured.largest() / grid.highest));
    };
    let bits = i32::from(flex.mantissa_bits);
    let stride = (bits - 1) / 2;
    let mut shift = clamp(0);
    loop {
        let trial =
            StoreReport::from_extremes(&StoreRequest::nearest(format, shift), measured.extremes, None)
                .max_mantissa;
        let (jump, done) = if trial >= grid.highest {
            (stride, false)
        } else if trial < power_of_two(bits - 2) {
            (ceil_log2(trial.max(1.0)) - (bits - 2), trial > power_of_two(stride - 2))
        } else {
            (0, true)
        };
        let next = clamp(shift + jump);
        if done || next == shift {
            return next;
        }
        shift = next;
    }
}

/// Adds `value` to a history of at most `window` values, and returns their maximum.
pub fn remember(history: &mut Vec<f64>, value: f64, window: usize) -> f64 {
    history.push(value);
    history.drain(..history.len().saturating_sub(window));
    history.iter().copied().fold(0.0, f64::max)
}

impl Autoflex {
    /// Algorithm 2: extends the history of Φ = Γκ, and returns χ, the maximum to expect next.
    pub fn predict(&self, history: &mut Vec<f64>, store: &StoreRequest, seen: &StoreReport) -> f64 {
        let grid = store.format.grid();
        let mut max_mantissa = seen.max_mantissa.min(-grid.lowest);
        if max_mantissa >= grid.highest {
            history.clear();
            max_mantissa *= 2.0;
        }
        let max = remember(history, max_mantissa * store.scale(), self.window);
        let count = history.len() as f64;
        let mean = history.iter().sum::<f64>() / count;
        let deviation = (history.iter().map(|phi| (phi - mean) * (phi - mean)).sum::<f64>() / count).sqrt();
        let gamma = self.gamma.unwrap_or(100.0 * -grid.lowest / 32768.0);
        self.alpha * (max + self.beta * deviation + gamma * store.scale())
    }
}
