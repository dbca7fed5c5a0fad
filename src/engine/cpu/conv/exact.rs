//! Exact sums of int16 products, from instructions that have only 32 bits to add in.
//!
//! A sum is held as `high` · 2^24 + `low`. The multiply-adds go into `low`, in *runs* that are too short
//! to overflow it. After each run, all of `low` above its lowest 24 bits is carried into `high`. No bit
//! is lost, so it does not matter where the runs are cut, nor in which order they are added.
//!
//! A run is safe while the left operand's largest mantissa Γ, times the sum Σ|m| of the magnitudes of the
//! right operand's mantissas in that run, stays within [`RUN_LIMIT`].

use anyhow::{Result, ensure};

use crate::engine::cpu::simd::Simd;

/// The bits that stay in `low` after a carry. A float32 holds this many exactly, so [`to_float`] rounds only
/// once.
const LOW_BITS: u32 = 24;

/// The most that a run may add to `low`, in either direction. This leaves 2^25 of an i32's range: 2^24
/// for the previous run's remainder, and 2^24 for an earlier pass's `low`.
const RUN_LIMIT: u32 = (1 << 31) - (2 << LOW_BITS);

/// The most terms in one sum. A product is at most 2^30, so the sum is at most 2^54 and `high` at most 2^30.
pub const MOST_TERMS: usize = 1 << 24;

/// Refuses a sum of more than [`MOST_TERMS`] terms.
pub fn check_terms(terms: usize) -> Result<()> {
    ensure!(
        terms <= MOST_TERMS,
        "a layer sums {terms} products for each value, and an exact sum takes at most {MOST_TERMS}: make the \
         layer narrower"
    );
    Ok(())
}

/// The limits on runs and sums that follow from the two operands' largest mantissas.
#[derive(Clone, Copy)]
pub struct Bound {
    /// The largest Σ|m| of the right operand that a run may hold.
    pub run_magnitude: u32,
    /// A run of this many words is safe whatever the right operand holds. It is 0 if both Γ are so near
    /// 2^15 that a single word may be too much.
    pub run_words: usize,
    largest_product: u64,
}

impl Bound {
    pub fn new(left_max_mantissa: f64, right_max_mantissa: f64) -> Self {
        let left = (left_max_mantissa as u32).max(1);
        let right = (right_max_mantissa as u32).max(1);
        let run_magnitude = RUN_LIMIT / left;
        let run_words = (run_magnitude / 2 / right) as usize;
        Self { run_magnitude, run_words, largest_product: u64::from(left) * u64::from(right) }
    }

    /// Whether [`to_float`] can take every sum of this many terms.
    pub fn fits_two_floats(&self, terms: usize) -> bool {
        self.largest_product.saturating_mul(terms as u64) < 1 << (2 * LOW_BITS)
    }
}

/// What `low` carries into `high`.
#[inline(always)]
pub fn carry<S: Simd>(simd: S, low: S::Vector) -> S::Vector {
    simd.shift_right_signed(low, simd.splat(LOW_BITS))
}

/// The most runs whose carries [`carry_two`] can add up.
pub const MOST_RUNS: usize = 1 << (i16::BITS + LOW_BITS - u32::BITS);

/// Adds the carries of two sums to their high parts, which are a pair of int16 in `highs`.
#[inline(always)]
pub fn carry_two<S: Simd>(simd: S, highs: S::Vector, first: S::Vector, second: S::Vector) -> S::Vector {
    const { assert!(LOW_BITS + u8::BITS == u32::BITS) };
    simd.add_highest_bytes(highs, first, second)
}

/// The first or the second of such high parts, by its `index`.
#[inline(always)]
pub fn one_of_two<S: Simd>(simd: S, highs: S::Vector, index: u32) -> S::Vector {
    let on_top = simd.shift_left(highs, simd.splat(i16::BITS * (1 - index)));
    simd.shift_right_signed(on_top, simd.splat(i16::BITS))
}

/// What stays in `low` after its [`carry`].
#[inline(always)]
pub fn remainder<S: Simd>(simd: S, low: S::Vector) -> S::Vector {
    simd.and(low, simd.splat((1 << LOW_BITS) - 1))
}

/// The nearest float32 to a sum under 2^48. Both parts convert exactly, and the multiply-add rounds once.
#[inline(always)]
pub fn to_float<S: Simd>(simd: S, high: S::Vector, low: S::Vector) -> S::Vector {
    let unit = simd.splat(((1 << LOW_BITS) as f32).to_bits());
    simd.mul_add(simd.to_float(high), unit, simd.to_float(low))
}

/// Joins the high and the low part of one sum.
#[inline(always)]
pub fn to_integer(high: u32, low: u32) -> i64 {
    (i64::from(high as i32) << LOW_BITS) + i64::from(low)
}

/// Replaces the low parts of sums of any size by the bits of the nearest float32.
pub fn round_all(low: &mut [u32], high: &[u32]) {
    for (low, &high) in low.iter_mut().zip(high) {
        *low = (to_integer(high, *low) as f32).to_bits();
    }
}
