//! Number formats as data, and the scalar rounding that specifies them.
//!
//! A stored value is a *code* times a per-tensor scale 2^shift. A flex code is an integer mantissa;
//! a float's code is the float itself, and its scale is 1 unless a policy manages it.

mod grid;
mod names;
mod rounding;
#[cfg(test)]
pub mod tests;

use std::ops::RangeInclusive;

pub use grid::{Grid, power_of_two};
pub use names::NAMED;
pub use rounding::{NOISE_MULTIPLIERS, Rounding, noise};

/// flexN+M: N-bit two's complement mantissas that share an M-bit exponent e.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Flex {
    /// N.
    pub mantissa_bits: u8,
    /// M.
    pub exponent_bits: u8,
    /// b, in κ = 2^(b − e).
    pub offset: i32,
}

/// A binary float with a sign, a biased exponent and subnormals.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Float {
    pub exponent_bits: u8,
    /// Without the leading bit.
    pub mantissa_bits: u8,
    /// If not, the top exponent holds numbers too, and only its last code is NaN.
    pub has_infinity: bool,
    /// Values out of range, infinities included, become the largest finite one.
    pub saturate: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Flex(Flex),
    Float(Float),
}

/// The smallest machine type that holds every code of a format.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Carrier {
    I16,
    F16,
    BF16,
    F32,
}

impl Format {
    pub const FLOAT32: Self = Self::ieee(8, 23);
    pub const FLOAT16: Self = Self::ieee(5, 10);
    pub const FLEX16: Self = Self::flex(16, 5);

    pub const fn ieee(exponent_bits: u8, mantissa_bits: u8) -> Self {
        Self::Float(Float { exponent_bits, mantissa_bits, has_infinity: true, saturate: false })
    }

    /// flexN+M with its range centred on 1.
    pub const fn flex(mantissa_bits: u8, exponent_bits: u8) -> Self {
        let offset = (1 << (exponent_bits - 1)) - mantissa_bits as i32;
        Self::Flex(Flex { mantissa_bits, exponent_bits, offset })
    }

    pub fn is_flex(self) -> bool {
        matches!(self, Self::Flex(_))
    }

    /// Whether sums of this format's values, and of their products, are taken exactly, as integers.
    pub fn has_exact_sums(self) -> bool {
        self.carrier() == Carrier::I16
    }

    /// The bits that each value takes, and the most significant bits that one has beside its sign.
    pub fn bits_and_precision(self) -> (u8, u8) {
        match self {
            Self::Flex(flex) => (flex.mantissa_bits, flex.mantissa_bits - 1),
            Self::Float(float) => (1 + float.exponent_bits + float.mantissa_bits, float.mantissa_bits + 1),
        }
    }

    /// The codes that this format can hold.
    pub fn grid(self) -> Grid {
        match self {
            Self::Flex(flex) => {
                let half = power_of_two(i32::from(flex.mantissa_bits) - 1);
                Grid { binades: None, lowest: -half, highest: half - 1.0, overflow: None }
            }
            Self::Float(Float { exponent_bits, mantissa_bits, has_infinity, saturate }) => {
                let bias = (1 << (exponent_bits - 1)) - 1;
                let step = power_of_two(-i32::from(mantissa_bits));
                let (highest, beyond) = match has_infinity {
                    true => ((2.0 - step) * power_of_two(bias), f64::INFINITY),
                    false => ((2.0 - 2.0 * step) * power_of_two(bias + 1), f64::NAN),
                };
                let binades = Some((mantissa_bits.into(), 1 - bias));
                Grid { binades, lowest: -highest, highest, overflow: (!saturate).then_some(beyond) }
            }
        }
    }

    pub fn carrier(self) -> Carrier {
        match self {
            Self::Flex(flex) if flex.mantissa_bits <= 16 => Carrier::I16,
            Self::Float(float) if float.mantissa_bits <= 10 && self.fits_float16_range() => Carrier::F16,
            Self::Float(float) if float.mantissa_bits <= 7 => Carrier::BF16,
            _ => Carrier::F32,
        }
    }

    fn fits_float16_range(self) -> bool {
        self.grid().highest <= Self::FLOAT16.grid().highest
    }

    /// The shifts that a policy may choose from. Floats of over six exponent bits take no scale:
    /// products of their codes would leave float32's range.
    pub fn shifts(self) -> Option<RangeInclusive<i32>> {
        match self {
            Self::Flex(flex) => Some(flex.offset - ((1 << flex.exponent_bits) - 1)..=flex.offset),
            Self::Float(float) => (float.exponent_bits <= 6).then_some(-63..=63),
        }
    }

    /// The paper's e for the scale 2^shift.
    pub fn exponent(self, shift: i32) -> i32 {
        match self {
            Self::Flex(flex) => flex.offset - shift,
            Self::Float(_) => -shift,
        }
    }
}
