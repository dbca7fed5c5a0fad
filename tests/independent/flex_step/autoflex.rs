//! One site of flex16+5: rounding, and the Flexpoint paper's two algorithms as they are printed.

use std::collections::VecDeque;

/// N, the bits of a mantissa.
const N: i32 = 16;
const HIGHEST_MANTISSA: f64 = 32767.0;
const LOWEST_MANTISSA: f64 = -32768.0;
/// The scale is κ = 2^−e, and e has five bits.
const HIGHEST_EXPONENT: i32 = 31;

const ALPHA: f64 = 2.0;
const BETA: f64 = 3.0;
const GAMMA: f64 = 100.0;
pub const WINDOW: usize = 16;

/// `x` in units of 2^−e: to nearest, ties to even, and saturated.
pub fn mantissa(x: f64, exponent: i32) -> f64 {
    (x * 2f64.powi(exponent)).round_ties_even().clamp(LOWEST_MANTISSA, HIGHEST_MANTISSA)
}

fn ceil_log2(x: f64) -> i32 {
    (-64..64).find(|&power| 2f64.powi(power) >= x).unwrap()
}

/// Algorithm 1. Each trial stands for a kernel call that measures and stores nothing.
fn first_exponent(values: &[f64]) -> i32 {
    let mut exponent = 0;
    loop {
        let largest = values.iter().map(|&x| mantissa(x, exponent).abs()).fold(0.0, f64::max);
        let (change, is_final) = if largest >= HIGHEST_MANTISSA {
            (-((N - 1) / 2), false)
        } else if largest < 2f64.powi(N - 2) {
            (N - 2 - ceil_log2(largest.max(1.0)), largest > 2f64.powi((N - 1) / 2 - 2))
        } else {
            (0, true)
        };
        let next = (exponent + change).clamp(0, HIGHEST_EXPONENT);
        if is_final || next == exponent {
            return next;
        }
        exponent = next;
    }
}

#[derive(Default)]
pub struct Site {
    /// Unset until the first write that is not all zero.
    exponent: Option<i32>,
    /// The largest magnitude of each recent write.
    maxima: VecDeque<f64>,
    pub overflows: usize,
}

impl Site {
    /// The exponent with which `values` are written. Only a site's first values have a say in it.
    pub fn exponent_for(&mut self, values: &[f64]) -> i32 {
        if self.exponent.is_none() && values.iter().any(|&x| x != 0.0) {
            self.exponent = Some(first_exponent(values));
        }
        self.exponent.unwrap_or(0)
    }

    /// Algorithm 2, after a write of these mantissas.
    pub fn adjust(&mut self, mantissas: &[f64]) {
        let Some(exponent) = self.exponent else { return };
        let scale = 2f64.powi(-exponent);
        let mut largest = mantissas.iter().map(|mantissa| mantissa.abs()).fold(0.0, f64::max);
        if largest >= HIGHEST_MANTISSA {
            self.overflows += 1;
            self.maxima.clear();
            largest *= 2.0;
        }
        self.maxima.push_back(largest * scale);
        if self.maxima.len() > WINDOW {
            self.maxima.pop_front();
        }

        let count = self.maxima.len() as f64;
        let mean = self.maxima.iter().sum::<f64>() / count;
        let deviation = (self.maxima.iter().map(|x| (x - mean).powi(2)).sum::<f64>() / count).sqrt();
        let maximum = self.maxima.iter().copied().fold(0.0, f64::max);
        let prediction = ALPHA * (maximum + BETA * deviation + GAMMA * scale);
        self.exponent = Some((N - 1 - ceil_log2(prediction)).clamp(0, HIGHEST_EXPONENT));
    }
}
