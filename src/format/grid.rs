//! The set of codes that a format holds, and how a number lands on it. All engines work from this.

use super::Rounding;
use super::levels::Levels;

/// 2^exponent, exactly, for exponents of normal doubles.
pub const fn power_of_two(exponent: i32) -> f64 {
    f64::from_bits(((exponent + 1023) as u64) << 52)
}

#[derive(Clone, Copy, Debug)]
pub struct Grid {
    /// For a float, its mantissa bits and its smallest normal exponent. `None` is the integers.
    pub binades: Option<(i32, i32)>,
    /// If present, rounding goes by these alone.
    pub levels: Option<&'static Levels>,
    /// The ends of the codes and zero.
    pub lowest: f64,
    pub highest: f64,
    /// What a magnitude out of range becomes: infinity or NaN. `None` saturates.
    pub overflow: Option<f64>,
    /// What is added to every code: 0 if there is no negative zero, and else −0, which changes nothing.
    pub zero: f32,
}

impl Grid {
    pub fn integers(lowest: f64, highest: f64) -> Self {
        Self { binades: None, levels: None, lowest, highest, overflow: None, zero: -0.0 }
    }

    /// L, which scales are chosen by: the largest magnitude, but for the extra code of two's complement.
    pub fn largest(&self) -> f64 {
        if self.levels.is_some() { self.full_scale() } else { self.highest }
    }

    /// The largest magnitude. For flex it is 2^(N−1).
    pub fn full_scale(&self) -> f64 {
        self.highest.max(-self.lowest)
    }

    /// The least magnitude that is not zero.
    pub fn smallest(&self) -> f64 {
        self.levels.map_or(self.spacing(0.0), |levels| levels.smallest().into())
    }

    /// Whether products of its codes stay well within float32's range, as those of six exponent bits do. Only then can
    /// it have a scale.
    pub fn is_narrow(&self) -> bool {
        let least = self.binades.map_or(self.smallest(), |(_, exponent)| power_of_two(exponent));
        self.largest() < power_of_two(33) && least >= power_of_two(-31)
    }

    /// The distance between neighbouring codes at `x`.
    pub fn spacing(&self, x: f64) -> f64 {
        self.binades.map_or(1.0, |(mantissa_bits, min_exponent)| {
            let exponent = ((x.to_bits() >> 52) & 0x7ff) as i32 - 1023;
            power_of_two(exponent.clamp(min_exponent, 1023) - mantissa_bits)
        })
    }

    /// `x` rounded as if the range had no end. `noise` in (0, 1) serves stochastic rounding.
    pub fn round_unbounded(&self, x: f64, rounding: Rounding, noise: f32) -> f64 {
        if let Some(levels) = self.levels {
            return levels.round_unbounded(x as f32, rounding, noise).into();
        }
        let spacing = self.spacing(x);
        let steps = x.abs() / spacing;
        let whole = match rounding {
            Rounding::Nearest => steps.round_ties_even(),
            Rounding::TowardZero => steps.trunc(),
            Rounding::Stochastic => steps.trunc() + f64::from(f64::from(noise) < steps.fract()),
        };
        (whole * spacing).copysign(x)
    }

    pub fn overflows(&self, rounded: f64) -> bool {
        rounded < self.lowest || rounded > self.highest
    }

    /// The least and the greatest float32 that is in range. As in IEEE 754, those are the numbers whose nearest code,
    /// if the range had no end, would lie within it. That holds whichever rounding stores them.
    pub fn range(&self) -> [f32; 2] {
        if let Some(levels) = self.levels {
            return levels.range;
        }
        [self.lowest, self.highest].map(|end| {
            let halfway = (end + (self.spacing(end) / 2.0).copysign(end)) as f32;
            let is_beyond = self.overflows(self.round_unbounded(halfway.into(), Rounding::Nearest, 0.5));
            // The bits of a magnitude count the numbers from zero up to it.
            f32::from_bits(halfway.to_bits() - u32::from(is_beyond))
        })
    }

    /// Brings a rounded value into range. NaN stays NaN. As in IEEE 754, rounding toward zero never
    /// takes a finite value beyond the largest code.
    pub fn bound(&self, rounded: f64, rounding: Rounding) -> f64 {
        let stays_finite = rounding == Rounding::TowardZero && rounded.is_finite();
        match self.overflow {
            Some(beyond) if self.overflows(rounded) && !stays_finite => beyond.copysign(rounded),
            _ => rounded.clamp(self.lowest, self.highest) + f64::from(self.zero),
        }
    }

    /// The code that `x` is stored as: the specification of every format.
    pub fn round(&self, x: f64, rounding: Rounding, noise: f32) -> f64 {
        self.bound(self.round_unbounded(x, rounding, noise), rounding)
    }
}
