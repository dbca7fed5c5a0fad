//! `Grid::round` on vectors, and the extremes that a store reports.

use super::simd::{MAX_LANES, Simd, Wide};
use super::source::BF16_SHIFT;
use crate::engine::extremes::ExtremeBits;
use crate::format::{Carrier, Format, NOISE_MULTIPLIERS, Rounding, Step, power_of_two};
use crate::quant::{Counts, StoreRequest};

/// The fields of a float32.
const SIGN: u32 = 1 << 31;
const EXPONENT: u32 = 0xff << 23;
/// The exponent of float32's highest binade.
const MAX_EXPONENT: i32 = 127;
/// Noise has this many bits, so that a float32 holds the middle of each of its cells exactly.
const NOISE_BITS: u32 = 23;

#[inline(always)]
fn xor_shift<S: Simd>(hash: Wide<S>, bits: u32) -> Wide<S> {
    hash ^ hash.shift_right(Wide::bits(hash.simd, bits))
}

/// [`format::noise`](crate::format::noise) for the positions from `at` on: a hash of the position and the key,
/// as a number between 0 and 1.
#[inline(always)]
pub fn noise<S: Simd>(simd: S, key: u64, at: usize) -> Wide<S> {
    let first = (at as u32).wrapping_add(key as u32);
    let mut hash = Wide::lane_numbers(simd).add_int(Wide::bits(simd, first));
    hash = xor_shift(hash, 16).mul_int(Wide::bits(simd, NOISE_MULTIPLIERS[0]));
    hash = hash ^ Wide::bits(simd, (key >> 32) as u32);
    hash = xor_shift(hash, 15).mul_int(Wide::bits(simd, NOISE_MULTIPLIERS[1]));
    let cell = xor_shift(hash, 15).shift_right(Wide::bits(simd, u32::BITS - NOISE_BITS)).to_float();
    let cell_width = 1.0 / (1u32 << NOISE_BITS) as f32;
    cell.mul_add(Wide::splat(simd, cell_width), Wide::splat(simd, cell_width / 2.0))
}

/// The nearest bfloat16, ties to even, as a float32.
#[inline(always)]
pub fn to_bfloat16<S: Simd>(x: Wide<S>) -> Wide<S> {
    let simd = x.simd;
    let dropped_bits = (1 << BF16_SHIFT) - 1;
    let last_kept_bit = x.shift_right(Wide::bits(simd, BF16_SHIFT)) & Wide::bits(simd, 1);
    // A carry out of the mantissa raises the exponent, and from the highest binade it makes infinity.
    let carried = x.add_int(Wide::bits(simd, dropped_bits / 2)).add_int(last_kept_bit);
    x.equal(x).select(carried & Wide::bits(simd, !dropped_bits), Wide::splat(simd, f32::NAN))
}

/// `Levels::round_unbounded` for the numbers at the positions from `at` on. `steps` are those of the `rounding`.
#[inline(always)]
pub fn round_to_level<S: Simd>(
    x: Wide<S>,
    steps: &[Step],
    rounding: Rounding,
    key: u64,
    at: usize,
) -> Wide<S> {
    let simd = x.simd;
    let mut level = Wide::splat(simd, steps[0].inner);
    if rounding == Rounding::Stochastic {
        let mut outer = level;
        for step in &steps[1..] {
            let is_below = x.less(Wide::splat(simd, step.start));
            level = is_below.select(level, Wide::splat(simd, step.inner));
            outer = is_below.select(outer, Wide::splat(simd, step.outer));
        }
        level = noise(simd, key, at).less((x - level) / (outer - level)).select(outer, level);
    } else {
        for step in &steps[1..] {
            level = x.less(Wide::splat(simd, step.start)).select(level, Wide::splat(simd, step.inner));
        }
    }
    x.equal(x).select(level.equal(level).select(level, x), x)
}

/// The running extremes of some floats and zero, in each lane. They are compared as integers, where NaN
/// beats infinity; a float maximum would drop it.
#[derive(Clone, Copy)]
pub struct Extremes<S: Simd> {
    /// As unsigned integers, negative floats are greatest, and grow with their magnitude.
    least: S::Vector,
    /// As signed integers, positive floats are greatest, and grow with their magnitude.
    greatest: S::Vector,
}

impl<S: Simd> Extremes<S> {
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        Self { least: simd.splat(ExtremeBits::ZERO.least), greatest: simd.splat(ExtremeBits::ZERO.greatest) }
    }

    #[inline(always)]
    pub fn include(&mut self, Wide { simd, parts: [a, b, c, d] }: Wide<S>) {
        let least = simd.max_unsigned(simd.max_unsigned(a, b), simd.max_unsigned(c, d));
        let greatest = simd.max_signed(simd.max_signed(a, b), simd.max_signed(c, d));
        self.least = simd.max_unsigned(self.least, least);
        self.greatest = simd.max_signed(self.greatest, greatest);
    }

    /// Takes in those of some other floats, once each is multiplied by a positive `factor` and raised to `floor`.
    #[inline(always)]
    pub fn include_scaled(&mut self, simd: S, other: Self, factor: f32, floor: f32) {
        let factor = simd.splat(factor.to_bits());
        let least = simd.max(simd.splat(floor.to_bits()), simd.mul(other.least, factor));
        let greatest = simd.mul(other.greatest, factor);
        // Multiplying a NaN can change its sign, so either may now belong to the other end.
        self.include(Wide { simd, parts: [least, greatest, least, greatest] });
    }

    /// The extremes of all lanes.
    #[inline(always)]
    pub fn bits(self, simd: S) -> ExtremeBits {
        let mut least = [0; MAX_LANES];
        let mut greatest = [0; MAX_LANES];
        simd.store(self.least, &mut least);
        simd.store(self.greatest, &mut greatest);
        ExtremeBits {
            least: least.into_iter().fold(0, u32::max),
            greatest: greatest.into_iter().fold(0, u32::max),
        }
    }
}

/// Which code rounds a store.
#[derive(Clone, Copy, PartialEq)]
pub enum Path {
    /// Nothing is rounded.
    Float32,
    /// One instruction rounds to the nearest float16.
    Float16,
    /// A few integer instructions round to the nearest bfloat16.
    Bfloat16,
    /// One instruction rounds to the nearest integer.
    Int16,
    /// Any other flex or float, and any rounding, with counts if they are asked for.
    General,
    /// The same for a format that has levels.
    Levels,
}

/// The spacing of a float format's codes. A binade is the numbers from one power of two to the next.
#[derive(Clone, Copy)]
struct Binades {
    /// Below this, codes keep the spacing of the lowest binade.
    smallest_normal: f32,
    codes_per_binade: f32,
}

/// A [`StoreRequest`] in the terms of vector instructions.
#[derive(Clone, Copy)]
pub struct Rounder {
    pub path: Path,
    pub carrier: Carrier,
    /// Turns a value into a code that is not yet rounded.
    pub inverse_scale: f32,
    pub rounding: Rounding,
    /// The least and the greatest finite code.
    pub lowest: f32,
    pub highest: f32,
    /// `Grid::range`.
    range: [f32; 2],
    noise_key: u64,
    /// Absent for flex formats, whose codes are the integers.
    binades: Option<Binades>,
    /// What a code beyond the range becomes: infinity or NaN. Absent if the format saturates.
    overflow: Option<f32>,
    /// `Grid::zero`.
    zero: f32,
    /// Empty unless the format has levels.
    steps: &'static [Step],
}

impl Rounder {
    /// For a result of `len` values.
    pub fn new(store: &StoreRequest, len: usize) -> Self {
        let grid = store.format.grid();
        let carrier = store.format.carrier();
        let path = match store.format {
            Format::FLOAT32 => Path::Float32,
            _ if grid.levels.is_some() => Path::Levels,
            _ if store.count || store.rounding != Rounding::Nearest => Path::General,
            Format::FLOAT16 if store.shift == 0 => Path::Float16,
            Format::BFLOAT16 if store.shift == 0 => Path::Bfloat16,
            _ if carrier == Carrier::I16 => Path::Int16,
            _ => Path::General,
        };
        let binades = grid.binades.map(|(mantissa_bits, min_exponent)| Binades {
            smallest_normal: power_of_two(min_exponent) as f32,
            codes_per_binade: power_of_two(mantissa_bits) as f32,
        });
        Self {
            path,
            carrier,
            inverse_scale: power_of_two(-store.shift) as f32,
            rounding: store.rounding,
            lowest: grid.lowest as f32,
            highest: grid.highest as f32,
            range: grid.range(),
            noise_key: store.noise_key_for(len),
            binades,
            overflow: grid.overflow.map(|overflow| overflow as f32),
            zero: grid.zero,
            steps: grid.levels.map_or(&[], |levels| levels.steps(store.rounding)),
        }
    }

    /// Rounds `steps`, which belong to the positions from `at` on, to whole numbers.
    #[inline(always)]
    fn round_to_integer<S: Simd>(&self, steps: Wide<S>, at: usize) -> Wide<S> {
        let simd = steps.simd;
        match self.rounding {
            Rounding::Nearest => steps.round_even(),
            Rounding::TowardZero => steps.trunc(),
            Rounding::Stochastic => {
                let sign = steps & Wide::bits(simd, SIGN);
                let toward_zero = steps.trunc();
                let away_from_zero = toward_zero + (Wide::splat(simd, 1.0) ^ sign);
                let fraction = (steps - toward_zero) ^ sign;
                noise(simd, self.noise_key, at).less(fraction).select(away_from_zero, toward_zero)
            }
        }
    }

    /// `Grid::round_unbounded` for the values at `at`: their codes, if the format's range had no end.
    #[inline(always)]
    pub fn round_unbounded<S: Simd>(&self, values: Wide<S>, at: usize) -> Wide<S> {
        let simd = values.simd;
        let x = values * Wide::splat(simd, self.inverse_scale);
        let Some(Binades { smallest_normal, codes_per_binade }) = self.binades else {
            return self.round_to_integer(x, at);
        };
        // The power of two at which each value's binade begins.
        let binade = (x & Wide::bits(simd, EXPONENT))
            .max(Wide::splat(simd, smallest_normal))
            .min(Wide::splat(simd, power_of_two(MAX_EXPONENT) as f32));
        // Inverting the exponent field of 2^e gives 2^(1 − e), which is always a normal number.
        let twice_inverse = binade ^ Wide::bits(simd, EXPONENT);
        let steps = x * twice_inverse * Wide::splat(simd, 0.5 * codes_per_binade);
        self.round_to_integer(steps, at) * Wide::splat(simd, 1.0 / codes_per_binade) * binade
    }

    /// The same for a format that has levels.
    #[inline(always)]
    pub fn round_to_level<S: Simd>(&self, values: Wide<S>, at: usize) -> Wide<S> {
        let x = values * Wide::splat(values.simd, self.inverse_scale);
        round_to_level(x, self.steps, self.rounding, self.noise_key, at)
    }

    /// Brings codes into the finite range. NaN passes through.
    #[inline(always)]
    pub fn clamp<S: Simd>(&self, codes: Wide<S>) -> Wide<S> {
        Wide::splat(codes.simd, self.highest).min(Wide::splat(codes.simd, self.lowest).max(codes))
    }

    /// `Grid::bound`: the codes to store, for `values` that became `rounded`.
    #[inline(always)]
    pub fn bound<S: Simd>(&self, values: Wide<S>, rounded: Wide<S>) -> Wide<S> {
        let simd = values.simd;
        let clamped = self.clamp(rounded) + Wide::splat(simd, self.zero);
        let Some(overflow) = self.overflow else { return clamped };
        // Rounding toward zero never turns a finite value into an infinite one.
        let (limit, tested) = match self.rounding {
            Rounding::TowardZero => (f32::MAX, values),
            _ => (self.highest, rounded),
        };
        let overflows = Wide::splat(simd, limit).less(tested & Wide::bits(simd, !SIGN));
        overflows.select(clamped * Wide::splat(simd, overflow), clamped)
    }

    /// Adds to every field of `counts` but `values`, since only the caller knows how many lanes are in use.
    /// Unused lanes must be zero.
    #[inline(always)]
    pub fn count<S: Simd>(&self, counts: &mut Counts, values: Wide<S>, rounded: Wide<S>) {
        let simd = values.simd;
        let zero = Wide::splat(simd, 0.0);
        let lowest = Wide::splat(simd, self.lowest);
        let highest = Wide::splat(simd, self.highest);
        let is_zero = values.equal(zero);
        let doubled = rounded + rounded;
        counts.nonzero += Wide::<S>::LANES as u64 - is_zero.count();
        counts.zeroed += is_zero.select(Wide::splat(simd, 1.0), rounded).equal(zero).count();
        let unrounded = values * Wide::splat(simd, self.inverse_scale);
        counts.overflowed += unrounded.less(Wide::splat(simd, self.range[0])).count();
        counts.overflowed += Wide::splat(simd, self.range[1]).less(unrounded).count();
        counts.clipped += rounded.less(lowest).count() + highest.less(rounded).count();
        counts.in_top_bit += doubled.less(lowest).count() + highest.less(doubled).count();
    }
}
