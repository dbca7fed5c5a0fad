//! Rounding normalized values to a block format's elements, which always saturate.

use crate::format::{Element, Rounding, noise, power_of_two};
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
    highest: f32,
    /// The upper end of `Grid::range`.
    range_end: f32,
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
            highest: grid.highest as f32,
            range_end: grid.range()[1],
            rounding,
            noise_key,
        }
    }

    /// Replaces each of `values` by its rounded `normalized` value times its scale. The first lies at `position` in
    /// the tensor.
    #[inline(always)]
    pub fn round(self, values: &mut [f32], normalized: &[f32], scales: &[f32], position: usize) -> Seen {
        match self.rounding {
            Rounding::Nearest => self.round_by(
                values,
                normalized,
                scales,
                #[inline(always)]
                |steps, _| steps.round_ties_even(),
            ),
            Rounding::TowardZero => self.round_by(
                values,
                normalized,
                scales,
                #[inline(always)]
                |steps, _| steps.trunc(),
            ),
            Rounding::Stochastic => self.round_by(
                values,
                normalized,
                scales,
                #[inline(always)]
                |steps, index| {
                    steps.trunc() + f32::from(noise(self.noise_key, position + index) < steps - steps.trunc())
                },
            ),
        }
    }

    /// `to_whole` rounds a magnitude, counted in the spacing of the elements there, given its index.
    #[inline(always)]
    fn round_by(
        self,
        values: &mut [f32],
        normalized: &[f32],
        scales: &[f32],
        to_whole: impl Fn(f32, usize) -> f32,
    ) -> Seen {
        let Self { smallest_normal, elements_per_binade, highest, range_end, .. } = self;
        let normalized = &normalized[..values.len()];
        let scales = &scales[..values.len()];
        let mut largest_element_bits = 0;
        let mut nonzero = 0u32;
        let mut zeroed = 0u32;
        let mut overflowed = 0u32;
        for index in 0..values.len() {
            // Whatever lies beyond twice the range overflows under any rounding. These comparisons let NaN pass.
            let magnitude = normalized[index].abs();
            let magnitude = if magnitude > 2.0 * highest { 2.0 * highest } else { magnitude };
            let binade_bits = (magnitude.to_bits() & EXPONENT_FIELD).max(smallest_normal.to_bits());
            // Inverting the exponent field of 2^e gives 2^(1 − e).
            let steps =
                magnitude * f32::from_bits(binade_bits ^ EXPONENT_FIELD) * (0.5 * elements_per_binade);
            let rounded = to_whole(steps, index) * (1.0 / elements_per_binade) * f32::from_bits(binade_bits);
            let element = if rounded > highest { highest } else { rounded };

            let is_nonzero = values[index] != 0.0;
            let is_lost = (rounded == 0.0) | (scales[index] == 0.0);
            nonzero += u32::from(is_nonzero);
            zeroed += u32::from(is_nonzero & is_lost);
            overflowed += u32::from((magnitude > range_end) & !is_lost);
            largest_element_bits = magnitude_bits(element).max(largest_element_bits);
            values[index] = element.copysign(normalized[index]) * scales[index];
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
