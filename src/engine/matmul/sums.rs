//! How each accumulator sums one chunk, in plain scalar code. This is the specification, against which the tuned
//! engine's vector code is tested.
//!
//! A product of two float32 numbers is exact in float64.

use crate::format::{Float, Grid, Instruction, Rounding, Summation, power_of_two};
use crate::quant::SumStatistics;

/// A tensor core's running sum is a float32, whose subnormals have this exponent.
pub const LEAST_SUM_EXPONENT: i32 = f32::MIN_EXP - 1;

/// An integer accumulator's start is held to this magnitude, which leaves its exact sum room in 128 bits.
pub const LARGEST_INTEGER_START: f64 = power_of_two(100);

/// What an accumulator holds when it is started at `start`.
pub fn first_value(summation: Summation, start: f64) -> f64 {
    match summation {
        Summation::Float(float) => float.grid().round(start, Rounding::Nearest, 0.0),
        Summation::Integer { .. } => {
            start.round_ties_even().clamp(-LARGEST_INTEGER_START, LARGEST_INTEGER_START)
        }
        Summation::TensorCore(_) => (start as f32).into(),
    }
}

/// `first` + Σ left · right. A sum of zero has no sign.
pub fn sum(
    summation: Summation,
    first: f64,
    left: &[f32],
    right: &[f32],
    statistics: &mut SumStatistics,
) -> f32 {
    let products = left.iter().zip(right).map(|(&a, &b)| f64::from(a) * f64::from(b));
    let sum = match summation {
        Summation::Float(float) => float_sum(float, first, products) as f32,
        Summation::Integer { bits, wraps } => {
            integer_sum(bits, wraps, first as i128, products.map(|product| product as i128), statistics)
                as f32
        }
        Summation::TensorCore(instruction) => {
            let groups = left.chunks(instruction.terms).zip(right.chunks(instruction.terms));
            groups.fold(first, |sum, (left, right)| tensor_core_step(instruction, sum, left, right)) as f32
        }
    };
    sum + 0.0
}

/// a + b rounded to float64, and what that rounding lost. This is Knuth's two-sum.
#[inline(always)]
pub fn two_sum(a: f64, b: f64) -> (f64, f64) {
    let sum = a + b;
    let part_of_b = sum - a;
    (sum, (a - (sum - part_of_b)) + (b - part_of_b))
}

fn float_sum(float: Float, first: f64, products: impl Iterator<Item = f64>) -> f64 {
    let grid = float.grid();
    products.fold(first, |sum, product| {
        let (mut near, lost) = two_sum(sum, product);
        // Rounding to float64 can land on a tie of the format, which the exact sum is to one side of.
        if (near / grid.spacing(near)).fract().abs() == 0.5 && lost != 0.0 {
            near = if lost > 0.0 { near.next_up() } else { near.next_down() };
        }
        grid.round(near, Rounding::Nearest, 0.0)
    })
}

/// The bits of the shortest two's complement number that holds `value`.
fn signed_bits(value: i128) -> u8 {
    let magnitude = if value < 0 { !value } else { value };
    (i128::BITS - magnitude.leading_zeros() + 1) as u8
}

/// What an accumulator of so many `bits` holds in the end.
pub fn integer_sum(
    bits: u8,
    wraps: bool,
    first: i128,
    products: impl Iterator<Item = i128>,
    statistics: &mut SumStatistics,
) -> i128 {
    let half_range = 1i128 << (bits - 1);
    let fit = |sum: i128| match wraps {
        true => (sum + half_range).rem_euclid(2 * half_range) - half_range,
        false => sum.clamp(-half_range, half_range - 1),
    };
    let mut exact = first;
    let mut held = fit(exact);
    let mut running_bits = signed_bits(exact);
    for product in products {
        exact += product;
        held = fit(held + product);
        running_bits = running_bits.max(signed_bits(exact));
    }
    let final_bits = signed_bits(exact);
    let overflows = if wraps { final_bits > bits } else { running_bits > bits };
    *statistics =
        statistics.join(SumStatistics { sums: 1, overflows: overflows.into(), running_bits, final_bits });
    held
}

/// Adds one group of terms to the running sum.
fn tensor_core_step(instruction: Instruction, sum: f64, left: &[f32], right: &[f32]) -> f64 {
    let terms = || left.iter().zip(right).map(|(&a, &b)| [f64::from(a), f64::from(b)]);
    let unaligned = terms().fold(sum, |sum, [a, b]| sum + a * b);
    if !unaligned.is_finite() {
        return unaligned;
    }
    let exponent = |x: f64, least: i32| (x != 0.0).then(|| libm::ilogb(x).max(least));
    let [least_left, least_right] = instruction.least_exponents;
    let product_exponents =
        terms().filter_map(|[a, b]| Some(exponent(a, least_left)? + exponent(b, least_right)?));
    let Some(greatest) = product_exponents.chain(exponent(sum, LEAST_SUM_EXPONENT)).max() else { return 0.0 };

    let unit = power_of_two(greatest - instruction.alignment_bits);
    let units: f64 = terms().map(|[a, b]| a * b).chain([sum]).map(|term| (term / unit).trunc()).sum();
    let result_grid =
        Grid { binades: Some((instruction.result_bits, LEAST_SUM_EXPONENT)), ..Float::FLOAT32.grid() };
    let cut = result_grid.round_unbounded(units * unit, Rounding::TowardZero, 0.0);
    // A result beyond float32's range becomes infinite.
    (cut as f32).into()
}
