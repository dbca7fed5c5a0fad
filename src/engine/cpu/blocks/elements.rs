//! Rounding normalized values to a block format's elements, which always saturate.

use crate::engine::cpu::round::round_to_level;
use crate::engine::cpu::simd::{MAX_WIDE_LANES, Simd, Wide};
use crate::format::{Element, Rounding, Step, noise, power_of_two};
use crate::quant::Counts;

const EXPONENT_FIELD: u32 = f32::INFINITY.to_bits();

/// As integers, the bits of magnitudes have the order of the magnitudes, with NaN above infinity.
#[inline(always)]
pub fn magnitude_bits(value: f32) -> u32 {
    value.abs().to_bits()
}

/// What a cast has seen of some values. Adding these up gives the same in any order.
#[derive(Clone, Copy, Default)]
pub struct Seen {
    pub largest_input_bits: u32,
    pub largest_element_bits: u32,
    pub counts: Counts,
}

impl Seen {
    pub fn add(&mut self, other: Self) {
        self.largest_input_bits = self.largest_input_bits.max(other.largest_input_bits);
        self.largest_element_bits = self.largest_element_bits.max(other.largest_element_bits);
        self.counts += other.counts;
    }
}

#[derive(Clone, Copy)]
pub struct ElementRounder {
    smallest_normal: f32,
    elements_per_binade: f32,
    lowest: f32,
    highest: f32,
    /// `Grid::range` and `Grid::zero`.
    range: [f32; 2],
    zero: f32,
    /// Empty unless the elements are a table's.
    steps: &'static [Step],
    rounding: Rounding,
    noise_key: u64,
}

impl ElementRounder {
    pub fn new(element: Element, rounding: Rounding, noise_key: u64) -> Self {
        let grid = element.grid();
        let (mantissa_bits, min_exponent) = grid.binades.unwrap_or_default();
        Self {
            smallest_normal: power_of_two(min_exponent) as f32,
            elements_per_binade: power_of_two(mantissa_bits) as f32,
            lowest: grid.lowest as f32,
            highest: grid.highest as f32,
            range: grid.range(),
            zero: grid.zero,
            steps: grid.levels.map_or(&[], |levels| levels.steps(rounding)),
            rounding,
            noise_key,
        }
    }

    /// Replaces each of `values` by its rounded `normalized` value times its scale. The first lies at `position` in
    /// the tensor.
    #[inline(always)]
    pub fn round<S: Simd>(
        self,
        simd: S,
        values: &mut [f32],
        normalized: &[f32],
        scales: &[f32],
        position: usize,
    ) -> Seen {
        macro_rules! to_whole_by {
            (|$steps:ident, $index:pat_param| $whole:expr) => {
                self.settle(
                    values,
                    normalized,
                    scales,
                    #[inline(always)]
                    |x, $index| {
                        self.in_binade(
                            x,
                            #[inline(always)]
                            |$steps| $whole,
                        )
                    },
                )
            };
        }
        match self.rounding {
            _ if !self.steps.is_empty() => self.round_to_levels(simd, values, normalized, scales, position),
            Rounding::Nearest => to_whole_by!(|steps, _| steps.round_ties_even()),
            Rounding::TowardZero => to_whole_by!(|steps, _| steps.trunc()),
            Rounding::Stochastic => to_whole_by!(|steps, index| {
                steps.trunc() + f32::from(noise(self.noise_key, position + index) < steps - steps.trunc())
            }),
        }
    }

    /// The element of `x`. `to_whole` rounds a magnitude, counted in the spacing of the elements there.
    #[inline(always)]
    fn in_binade(self, x: f32, to_whole: impl Fn(f32) -> f32) -> f32 {
        let Self { smallest_normal, elements_per_binade, highest, zero, .. } = self;
        // No rounding takes a magnitude from the largest element on below that. This comparison lets NaN pass.
        let magnitude = if x.abs() > highest { highest } else { x.abs() };
        let binade_bits = (magnitude.to_bits() & EXPONENT_FIELD).max(smallest_normal.to_bits());
        // Inverting the exponent field of 2^e gives 2^(1 − e).
        let steps = magnitude * f32::from_bits(binade_bits ^ EXPONENT_FIELD) * (0.5 * elements_per_binade);
        (to_whole(steps) * (1.0 / elements_per_binade) * f32::from_bits(binade_bits)).copysign(x) + zero
    }

    #[inline(always)]
    fn round_to_levels<S: Simd>(
        self,
        simd: S,
        values: &mut [f32],
        normalized: &[f32],
        scales: &[f32],
        position: usize,
    ) -> Seen {
        const RUN: usize = 8 * MAX_WIDE_LANES;
        let mut elements = [0.0; RUN];
        let mut seen = Seen::default();
        for (start, values) in (0..).step_by(RUN).zip(values.chunks_mut(RUN)) {
            let normalized = &normalized[start..][..values.len()];
            elements[..values.len()].copy_from_slice(normalized);
            for offset in (0..values.len()).step_by(Wide::<S>::LANES) {
                let x = Wide::load(simd, &elements[offset..]);
                let level =
                    round_to_level(x, self.steps, self.rounding, self.noise_key, position + start + offset);
                Wide::splat(simd, self.highest)
                    .min(Wide::splat(simd, self.lowest).max(level))
                    .store(&mut elements[offset..]);
            }
            let elements = &elements[..values.len()];
            seen.add(self.settle(
                values,
                normalized,
                &scales[start..],
                #[inline(always)]
                |_, index| elements[index],
            ));
        }
        seen
    }

    /// `element_of` takes a normalized value and its index.
    #[inline(always)]
    fn settle(
        self,
        values: &mut [f32],
        normalized: &[f32],
        scales: &[f32],
        element_of: impl Fn(f32, usize) -> f32,
    ) -> Seen {
        let [range_start, range_end] = self.range;
        let normalized = &normalized[..values.len()];
        let scales = &scales[..values.len()];
        let mut largest_element_bits = 0;
        let mut nonzero = 0u32;
        let mut zeroed = 0u32;
        let mut overflowed = 0u32;
        for index in 0..values.len() {
            let x = normalized[index];
            let element = element_of(x, index);
            let is_nonzero = values[index] != 0.0;
            let is_lost = (element == 0.0) | (scales[index] == 0.0);
            nonzero += u32::from(is_nonzero);
            zeroed += u32::from(is_nonzero & is_lost);
            overflowed += u32::from(((x < range_start) | (x > range_end)) & !is_lost);
            largest_element_bits = magnitude_bits(element).max(largest_element_bits);
            values[index] = element * scales[index];
        }
        let counts = Counts {
            nonzero: nonzero.into(),
            zeroed: zeroed.into(),
            overflowed: overflowed.into(),
            ..Counts::default()
        };
        Seen { largest_element_bits, counts, ..Seen::default() }
    }
}
