//! `Grid::round` on vectors.

use super::simd::{Simd, Wide};
use crate::format::{Carrier, Format, NOISE_MULTIPLIERS, Rounding, power_of_two};
use crate::quant::{Counts, StoreRequest};

const SIGN: u32 = 1 << 31;
const EXPONENT: u32 = 0xff << 23;

/// `format::noise` for the positions from `at` on.
#[inline(always)]
pub fn noise<S: Simd>(simd: S, key: u64, at: usize) -> Wide<S> {
    let x = Wide::lane_numbers(simd).add_int(Wide::bits(simd, (at as u32).wrapping_add(key as u32)));
    let x = (x ^ x.shift_right(Wide::bits(simd, 16))).mul_int(Wide::bits(simd, NOISE_MULTIPLIERS[0]));
    let x = x ^ Wide::bits(simd, (key >> 32) as u32);
    let x = (x ^ x.shift_right(Wide::bits(simd, 15))).mul_int(Wide::bits(simd, NOISE_MULTIPLIERS[1]));
    let cell = (x ^ x.shift_right(Wide::bits(simd, 15))).shift_right(Wide::bits(simd, 9)).to_float();
    cell.mul_add(Wide::splat(simd, power_of_two(-23) as f32), Wide::splat(simd, power_of_two(-24) as f32))
}

/// The extremes of floats, found on their bits, where NaN beats infinity instead of being dropped.
#[derive(Clone, Copy)]
pub struct Extremes<S: Simd> {
    /// As unsigned integers, negative floats are greatest, and grow with their magnitude.
    negative: S::Vector,
    positive: S::Vector,
}

impl<S: Simd> Extremes<S> {
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        Self { negative: simd.splat(SIGN), positive: simd.splat(0) }
    }

    #[inline(always)]
    pub fn include(&mut self, Wide { simd, parts: [a, b, c, d] }: Wide<S>) {
        self.negative = simd
            .max_unsigned(self.negative, simd.max_unsigned(simd.max_unsigned(a, b), simd.max_unsigned(c, d)));
        self.positive =
            simd.max_signed(self.positive, simd.max_signed(simd.max_signed(a, b), simd.max_signed(c, d)));
    }

    /// The bits of the least and the greatest. The greater of two such, as integers, is the more extreme.
    #[inline(always)]
    pub fn bits(self, simd: S) -> [u32; 2] {
        let (mut negative, mut positive) = ([0; 16], [0; 16]);
        simd.store(self.negative, &mut negative);
        simd.store(self.positive, &mut positive);
        [negative.into_iter().fold(0, u32::max), positive.into_iter().fold(0, u32::max)]
    }
}

/// The cases that a single instruction rounds, and all the rest.
#[derive(Clone, Copy, PartialEq)]
pub enum Path {
    Float32,
    Float16,
    Int16,
    General,
}

/// A [`StoreRequest`] in the terms of vector instructions.
#[derive(Clone, Copy)]
pub struct Rounder {
    pub path: Path,
    pub carrier: Carrier,
    pub inverse_scale: f32,
    pub lowest: f32,
    pub highest: f32,
    pub rounding: Rounding,
    noise_key: u64,
    /// A float's smallest normal number, and its codes in each binade.
    binades: Option<(f32, f32)>,
    overflow: Option<f32>,
}

impl Rounder {
    pub fn new(store: &StoreRequest) -> Self {
        let (grid, carrier) = (store.format.grid(), store.format.carrier());
        let path = match store.format {
            Format::FLOAT32 => Path::Float32,
            _ if store.count || store.rounding != Rounding::Nearest => Path::General,
            Format::FLOAT16 if store.shift == 0 => Path::Float16,
            _ if carrier == Carrier::I16 => Path::Int16,
            _ => Path::General,
        };
        Self {
            path,
            carrier,
            inverse_scale: power_of_two(-store.shift) as f32,
            lowest: grid.lowest as f32,
            highest: grid.highest as f32,
            rounding: store.rounding,
            noise_key: store.noise_key,
            binades: grid
                .binades
                .map(|(bits, least)| (power_of_two(least) as f32, power_of_two(bits) as f32)),
            overflow: grid.overflow.map(|beyond| beyond as f32),
        }
    }

    #[inline(always)]
    fn whole<S: Simd>(&self, steps: Wide<S>, at: usize) -> Wide<S> {
        let simd = steps.simd;
        match self.rounding {
            Rounding::Nearest => steps.round_even(),
            Rounding::TowardZero => steps.trunc(),
            Rounding::Stochastic => {
                let (whole, sign) = (steps.trunc(), steps & Wide::bits(simd, SIGN));
                let away = whole + (Wide::splat(simd, 1.0) ^ sign);
                noise(simd, self.noise_key, at).less((steps - whole) ^ sign).select(away, whole)
            }
        }
    }

    /// `Grid::round_unbounded` for the values at `at`.
    #[inline(always)]
    pub fn round_unbounded<S: Simd>(&self, values: Wide<S>, at: usize) -> Wide<S> {
        let simd = values.simd;
        let x = values * Wide::splat(simd, self.inverse_scale);
        let Some((smallest_normal, per_binade)) = self.binades else { return self.whole(x, at) };
        let binade = (x & Wide::bits(simd, EXPONENT))
            .max(Wide::splat(simd, smallest_normal))
            .min(Wide::splat(simd, power_of_two(127) as f32));
        // Inverting the exponent field of 2^e gives 2^(1 − e), which is always a normal number.
        let steps = x * (binade ^ Wide::bits(simd, EXPONENT)) * Wide::splat(simd, 0.5 * per_binade);
        self.whole(steps, at) * Wide::splat(simd, 1.0 / per_binade) * binade
    }

    #[inline(always)]
    pub fn clamp<S: Simd>(&self, codes: Wide<S>) -> Wide<S> {
        Wide::splat(codes.simd, self.highest).min(Wide::splat(codes.simd, self.lowest).max(codes))
    }

    /// `Grid::bound`, for `values` that became `rounded`.
    #[inline(always)]
    pub fn bound<S: Simd>(&self, values: Wide<S>, rounded: Wide<S>) -> Wide<S> {
        let (simd, clamped) = (values.simd, self.clamp(rounded));
        let Some(beyond) = self.overflow else { return clamped };
        let (limit, tested) = match self.rounding {
            Rounding::TowardZero => (f32::MAX, values),
            _ => (self.highest, rounded),
        };
        let lost = Wide::splat(simd, limit).less(tested & Wide::bits(simd, !SIGN));
        lost.select(clamped * Wide::splat(simd, beyond), clamped)
    }

    /// Counts all but `values`, which the caller knows better.
    #[inline(always)]
    pub fn count<S: Simd>(&self, counts: &mut Counts, values: Wide<S>, rounded: Wide<S>) {
        let simd = values.simd;
        let (zero, low, high) =
            (Wide::bits(simd, 0), Wide::splat(simd, self.lowest), Wide::splat(simd, self.highest));
        let (zeros, doubled) = (values.equal(zero).count(), rounded + rounded);
        counts.nonzero += Wide::<S>::LANES as u64 - zeros;
        counts.zeroed += rounded.equal(zero).count() - zeros;
        counts.overflowed += rounded.less(low).count() + high.less(rounded).count();
        counts.in_top_bit += doubled.less(low).count() + high.less(doubled).count();
    }
}
