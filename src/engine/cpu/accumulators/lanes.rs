//! The accumulators of `products/sums.rs`, on many sums at once.
//!
//! They need lanes of 64 bits, which [`Simd`](crate::engine::cpu::simd::Simd) does not have. So each is a loop over
//! an array of lanes, without branches, which the compiler turns into the vectors of the instruction set that it is
//! inlined into. Every operation is exact or correctly rounded, so all instruction sets agree.

use std::ops::Range;

use crate::engine::matmul::sums::{LEAST_SUM_EXPONENT, two_sum};
use crate::format::{Float, Instruction, power_of_two};
use crate::quant::SumStatistics;

/// Enough independent sums to hide the latency of one term, which is about 45 cycles in a float accumulator.
pub const LANES: usize = 32;
pub type Lanes<T> = [T; LANES];

const FRACTION_BITS: i32 = f64::MANTISSA_DIGITS as i32 - 1;
const EXPONENT_FIELD: u64 = f64::INFINITY.to_bits();
/// Beyond every finite sum and product of float32 numbers. It stands for the binade of infinity and NaN.
const HIGHEST_BINADE: f64 = power_of_two(300);
/// Below every product of float32 numbers. It stands for the binade of a sum with no nonzero term.
const LOWEST_BINADE: f64 = power_of_two(-300);
/// Adding this rounds a smaller number to an integer, and leaves that in the low bits.
const INTEGER_SHIFTER: f64 = 1.5 * power_of_two(FRACTION_BITS);

/// Gives `b` if `a` is NaN. Unlike `f64::max`, it is one instruction.
#[inline(always)]
fn greater<T: PartialOrd>(a: T, b: T) -> T {
    if a > b { a } else { b }
}

/// Gives `b` if `a` is NaN.
#[inline(always)]
fn lesser<T: PartialOrd>(a: T, b: T) -> T {
    if a < b { a } else { b }
}

/// The power of two at which the binade of `x` begins, but at least `least`.
#[inline(always)]
fn binade(x: f64, least: f64) -> f64 {
    lesser(greater(f64::from_bits(x.to_bits() & EXPONENT_FIELD), least), HIGHEST_BINADE)
}

/// As [`binade`], but zero for zero.
#[inline(always)]
fn nonzero_binade(x: f64, least: f64) -> f64 {
    if x == 0.0 { 0.0 } else { binade(x, least) }
}

/// 1 / `power`, for a power of two.
#[inline(always)]
fn reciprocal(power: f64) -> f64 {
    f64::from_bits((2 * 1f64.to_bits()).wrapping_sub(power.to_bits()))
}

/// a + b, with its last bit set if it is inexact. Rounding this again, to fewer bits, is as good as rounding once.
#[inline(always)]
fn add_rounding_to_odd(a: f64, b: f64) -> f64 {
    let (sum, lost) = two_sum(a, b);
    let went_away_from_zero = (sum.to_bits() ^ lost.to_bits()) >> 63;
    let odd = f64::from_bits(sum.to_bits().wrapping_sub(went_away_from_zero) | 1);
    if lost.abs() > 0.0 { odd } else { sum }
}

#[inline(always)]
fn to_float32(sums: Lanes<f64>) -> Lanes<f32> {
    let mut narrow = [0.0; LANES];
    for lane in 0..LANES {
        narrow[lane] = sums[lane] as f32;
    }
    narrow
}

/// As [`careful_float_sums`], but with a shorter wait for each term, for sums that stay in range and are never rounded twice wrongly.
/// Rounding to float64 first does harm only where it is inexact and lands on a tie of the format.
#[inline(always)]
fn quick_float_sums(
    float: Float,
    mut sums: Lanes<f64>,
    left: &[Lanes<f32>],
    right: &[f32],
) -> Option<Lanes<f32>> {
    let highest = float.grid().highest;
    let smallest_normal = power_of_two(float.least_exponent());
    let spacing_of_one = power_of_two(-i32::from(float.mantissa_bits));
    let mut doubts = [0; LANES];
    for (left, &right) in left.iter().zip(right) {
        for lane in 0..LANES {
            let before = sums[lane];
            let product = f64::from(left[lane]) * f64::from(right);
            let sum = before + product;
            let binade = greater(f64::from_bits(sum.to_bits() & EXPONENT_FIELD), smallest_normal);
            let shifter = binade * (INTEGER_SHIFTER * spacing_of_one);
            let rounded = (sum + shifter) - shifter;
            sums[lane] = rounded;

            let is_tie = (sum - rounded).abs() == binade * (0.5 * spacing_of_one);
            let is_inexact = (sum - before != product) | (sum - product != before);
            let is_in_range = rounded.abs() <= highest;
            doubts[lane] |= u64::from((is_tie & is_inexact) | !is_in_range).wrapping_neg();
        }
    }
    (doubts == [0; LANES]).then_some(to_float32(sums))
}

#[inline(always)]
pub fn float_sums(float: Float, first: Lanes<f64>, left: &[Lanes<f32>], right: &[f32]) -> Lanes<f32> {
    match quick_float_sums(float, first, left, right) {
        Some(sums) => sums,
        None => careful_float_sums(float, first, left, right),
    }
}

#[inline(always)]
fn careful_float_sums(float: Float, mut sums: Lanes<f64>, left: &[Lanes<f32>], right: &[f32]) -> Lanes<f32> {
    let grid = float.grid();
    let smallest_normal = power_of_two(float.least_exponent());
    let shifter_of_one = INTEGER_SHIFTER * power_of_two(-i32::from(float.mantissa_bits));
    let beyond_range = grid.overflow.unwrap_or(grid.highest);
    for (left, &right) in left.iter().zip(right) {
        for lane in 0..LANES {
            let sum = add_rounding_to_odd(sums[lane], f64::from(left[lane]) * f64::from(right));
            // The shifter's last bit is the format's spacing, so adding it rounds to nearest-even there.
            let shifter = binade(sum, smallest_normal) * shifter_of_one;
            let rounded = (sum + shifter) - shifter;
            sums[lane] = if rounded.abs() > grid.highest { beyond_range.copysign(rounded) } else { rounded };
        }
    }
    to_float32(sums)
}

#[inline(always)]
pub fn tensor_core_sums(
    instruction: Instruction,
    mut sums: Lanes<f64>,
    left: &[Lanes<f32>],
    right: &[f32],
) -> Lanes<f32> {
    let least_left = power_of_two(instruction.least_exponents[0]);
    let least_right = power_of_two(instruction.least_exponents[1]);
    let least_sum = power_of_two(LEAST_SUM_EXPONENT);
    let alignment_step = power_of_two(-instruction.alignment_bits);
    let result_step = power_of_two(-instruction.result_bits);
    for (left, right) in left.chunks(instruction.terms).zip(right.chunks(instruction.terms)) {
        let mut greatest = [0.0; LANES];
        for lane in 0..LANES {
            greatest[lane] = greater(nonzero_binade(sums[lane], least_sum), LOWEST_BINADE);
        }
        for (left, &right) in left.iter().zip(right) {
            let right = nonzero_binade(right.into(), least_right);
            for lane in 0..LANES {
                greatest[lane] =
                    greater(nonzero_binade(left[lane].into(), least_left) * right, greatest[lane]);
            }
        }

        // The sums now count units of the last bit that alignment keeps, so they are exact integers.
        let mut units_in_one = [0.0; LANES];
        for lane in 0..LANES {
            units_in_one[lane] = reciprocal(greatest[lane] * alignment_step);
            sums[lane] = (sums[lane] * units_in_one[lane]).trunc();
        }
        for (left, &right) in left.iter().zip(right) {
            for lane in 0..LANES {
                sums[lane] += (f64::from(left[lane]) * f64::from(right) * units_in_one[lane]).trunc();
            }
        }

        for lane in 0..LANES {
            let sum = sums[lane] * reciprocal(units_in_one[lane]);
            let spacing = binade(sum, least_sum) * result_step;
            sums[lane] = f64::from(((sum * reciprocal(spacing)).trunc() * spacing) as f32);
        }
    }
    to_float32(sums)
}

/// What the integer sums of each lane have needed so far.
#[derive(Default)]
pub struct IntegerLog {
    chunks: u64,
    overflows: Lanes<u64>,
    /// The [`magnitude`]s of all partial sums, joined by a bitwise or, which keeps the highest bit of any.
    running: Lanes<i64>,
    /// Likewise for the finished sums.
    finished: Lanes<i64>,
}

impl IntegerLog {
    pub fn statistics(&self, lanes: Range<usize>) -> SumStatistics {
        let signed_bits = |magnitudes: &[i64]| {
            let joined = magnitudes.iter().fold(0, |joined, magnitude| joined | magnitude);
            (i64::BITS - joined.leading_zeros() + 1) as u8
        };
        SumStatistics {
            sums: self.chunks * lanes.len() as u64,
            overflows: self.overflows[lanes.clone()].iter().sum(),
            running_bits: signed_bits(&self.running[lanes.clone()]),
            final_bits: signed_bits(&self.finished[lanes]),
        }
    }
}

/// A number that needs as many bits beside its sign as `value` does in two's complement.
#[inline(always)]
fn magnitude(value: i64) -> i64 {
    value ^ (value >> 63)
}

/// The exact sums must fit 63 bits.
#[inline(always)]
pub fn integer_sums(
    bits: u8,
    wraps: bool,
    left: &[Lanes<f32>],
    right: &[f32],
    log: &mut IntegerLog,
) -> Lanes<f32> {
    let unused_bits = i64::BITS - u32::from(bits);
    let highest = i64::MAX >> unused_bits;
    let mut exact = [0i64; LANES];
    let mut running = [0i64; LANES];
    let mut saturated = [0i64; LANES];
    for (left, &right) in left.iter().zip(right) {
        for lane in 0..LANES {
            // AVX2 has no instruction that converts a float64 to an integer of 64 bits.
            let shifted = f64::from(left[lane]) * f64::from(right) + INTEGER_SHIFTER;
            let product = shifted.to_bits().wrapping_sub(INTEGER_SHIFTER.to_bits()) as i64;
            exact[lane] += product;
            running[lane] |= magnitude(exact[lane]);
            saturated[lane] = lesser(greater(saturated[lane] + product, !highest), highest);
        }
    }
    let mut sums = [0.0; LANES];
    log.chunks += 1;
    for lane in 0..LANES {
        let finished = magnitude(exact[lane]);
        let wrapped = (exact[lane] << unused_bits) >> unused_bits;
        sums[lane] = if wraps { wrapped } else { saturated[lane] } as f32;
        log.overflows[lane] += u64::from(if wraps { finished } else { running[lane] } > highest);
        log.running[lane] |= running[lane];
        log.finished[lane] |= finished;
    }
    sums
}
