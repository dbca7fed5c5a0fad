//! Rounding to a format's codes, step for step as `cpu/round.rs` does.

use cubecl::prelude::*;

use super::exact::*;
use super::ptx::{element, load_f32};
use super::record::{is, record, tags};
use crate::format::NOISE_MULTIPLIERS;

const FIRST_MULTIPLIER: u32 = NOISE_MULTIPLIERS[0];
const SECOND_MULTIPLIER: u32 = NOISE_MULTIPLIERS[1];
const NOISE_CELL: f32 = 1.0 / (1 << 23) as f32;
const HALF_NOISE_CELL: f32 = NOISE_CELL / 2.0;
const HIGHEST_BINADE: f32 = f32::from_bits(254 << 23);
/// Adding this rounds a small number to an integer, and leaves it in the low bits.
const ROUNDING_BIAS: f32 = (3 << 22) as f32;
const ROUNDING_BIAS_BITS: u32 = ROUNDING_BIAS.to_bits();

/// Of a [`Step`](crate::format::Step).
const STEP_BYTES: u64 = 12;

tags!(NEAREST, TOWARD_ZERO, STOCHASTIC);

/// As [`crate::format::noise`].
#[cube]
pub fn noise(key: u64, position: u32) -> f32 {
    let mut hash = position + key as u32;
    hash = ((hash ^ (hash >> 16u32)) * FIRST_MULTIPLIER) ^ (key >> 32u64) as u32;
    hash = (hash ^ (hash >> 15u32)) * SECOND_MULTIPLIER;
    let cell = (hash ^ (hash >> 15u32)) >> 9u32;
    mul_add(cell as f32, NOISE_CELL, HALF_NOISE_CELL)
}

record! {
    /// A [`Grid`](crate::format::Grid) in float32, and a way of rounding to it.
    Rounder {
        varying {
            noise_key: u64 => key_follows,
            /// The address of the steps, if the grid has levels. They stay there for good.
            steps: u64 => steps_follow,
        }
        fixed {
            rounding: u32,
            /// The least and the greatest finite code.
            lowest: f32,
            highest: f32,
            /// The ends of `Grid::range`.
            range_start: f32,
            range_end: f32,
            /// Without binades, the codes are the integers.
            has_binades: bool,
            smallest_normal: f32,
            half_codes_per_binade: f32,
            /// The spacing of the codes from 1 to 2.
            spacing: f32,
            /// Whether a code beyond the range becomes `overflow`, which is infinity or NaN.
            overflows: bool,
            overflow: f32,
            zero: f32,
            step_count: u32,
        }
    }
}

#[cube]
impl Rounder {
    fn round_to_integer(&self, steps: f32, position: u32) -> f32 {
        let mut whole = truncate(steps);
        if is(self.rounding, NEAREST) {
            whole = round_even(steps);
        } else if is(self.rounding, STOCHASTIC) {
            let fraction = times_sign_of(minus(steps, whole), steps);
            let away_from_zero = plus(whole, times_sign_of(1.0f32, steps));
            whole = select(noise(self.noise_key, position) < fraction, away_from_zero, whole);
        }
        whole
    }

    fn round_to_level(&self, x: f32, position: u32) -> f32 {
        let mut first = 0u32;
        let mut end = self.step_count;
        while first + 1 < end {
            let middle = (first + end) / 2;
            let is_below = x < load_f32(element(self.steps, middle, STEP_BYTES));
            end = select(is_below, middle, end);
            first = select(is_below, first, middle);
        }
        let step = element(self.steps, first, STEP_BYTES);
        let mut level = load_f32(step + 4u64);
        if is(self.rounding, STOCHASTIC) {
            let outer = load_f32(step + 8u64);
            let fraction = over(minus(x, level), minus(outer, level));
            level = select(noise(self.noise_key, position) < fraction, outer, level);
        }
        select(is_nan(x) | is_nan(level), x, level)
    }

    /// The code of `x`, which is in units of the scale, if the range had no end.
    pub fn round_unbounded(&self, x: f32, position: u32) -> f32 {
        if is(self.step_count, 0u32) {
            self.round_by_spacing(x, position)
        } else {
            self.round_to_level(x, position)
        }
    }

    fn round_by_spacing(&self, x: f32, position: u32) -> f32 {
        if self.has_binades {
            let binade = lesser(greater(from_bits(bits(x) & EXPONENT), self.smallest_normal), HIGHEST_BINADE);
            // Inverting the exponent field of 2^e gives 2^(1 − e), which is always a normal number.
            let twice_inverse = from_bits(bits(binade) ^ EXPONENT);
            let steps = times(times(x, twice_inverse), self.half_codes_per_binade);
            times(times(self.round_to_integer(steps, position), self.spacing), binade)
        } else {
            self.round_to_integer(x, position)
        }
    }

    /// The code to store, for a `value` that became `rounded`. NaN passes through.
    pub fn bound(&self, value: f32, rounded: f32) -> f32 {
        let mut code = plus(lesser(self.highest, greater(self.lowest, rounded)), self.zero);
        if self.overflows {
            let mut is_beyond = self.highest < magnitude(rounded);
            // Rounding toward zero never turns a finite value into an infinite one.
            if is(self.rounding, TOWARD_ZERO) {
                is_beyond = bits(magnitude(value)) == EXPONENT;
            }
            code = select(is_beyond, times(code, self.overflow), code);
        }
        code
    }

    /// A block's element, which always saturates. NaN passes through.
    pub fn saturated(&self, x: f32, position: u32) -> f32 {
        plus(self.round_unbounded(lesser(self.highest, greater(self.lowest, x)), position), self.zero)
    }
}

/// The two's complement of the mantissa that is nearest to `x`, for a flex format of up to 16 bits.
#[cube]
pub fn nearest_between(x: f32, lowest: f32, highest: f32) -> u32 {
    let clamped = lesser_number(greater_number(x, lowest), highest);
    bits(plus(clamped, ROUNDING_BIAS)) - ROUNDING_BIAS_BITS
}
