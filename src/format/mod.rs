//! Number formats as data, and the scalar rounding that specifies them.
//!
//! A stored value is a *code* times a per-tensor scale 2^shift. A flex code is an integer mantissa;
//! a float's or a table's code is the number itself, and its scale is 1 unless a policy manages it.
//!
//! A product's operands may also be cast to a [`BlockFormat`], and summed in an [`Accumulator`].

mod accumulator;
mod bits;
pub mod block;
mod block_names;
mod definitions;
mod float;
mod grid;
mod levels;
mod names;
mod reserved;
mod rounding;
mod spelling;
mod table;
#[cfg(test)]
pub mod tests;

use std::ops::RangeInclusive;

pub use accumulator::{Accumulator, Adder, Instruction, Summation};
pub use block::{BlockFormat, BlockScaler, Element, MAX_E8M0_EXPONENT, ScaleKind, ScaleRule};
pub use block_names::{AnyFormat, NAMED_BLOCKS};
pub use definitions::Definitions;
pub use float::{Float, Specials};
pub use grid::{Grid, power_of_two};
pub use levels::Step;
pub use names::{NAMED, current_name, former_spelling, stored_format};
pub use rounding::{NOISE_MULTIPLIERS, Rounding, noise, noise_key_from};
pub use spelling::normalized;
pub(crate) use spelling::serde_as_text;
pub use table::Table;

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

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Flex(Flex),
    Float(Float),
    Table(&'static Table),
}

/// The smallest machine type that holds every code of a format.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Carrier {
    I16,
    F16,
    BF16,
    F32,
}

impl Carrier {
    /// Of one code.
    pub fn bytes(self) -> usize {
        if self == Self::F32 { 4 } else { 2 }
    }
}

impl Format {
    pub const FLOAT32: Self = Self::ieee(8, 23);
    pub const FLOAT16: Self = Self::ieee(5, 10);
    pub const BFLOAT16: Self = Self::ieee(8, 7);
    pub const FLEX16: Self = Self::flex(16, 5);

    pub const fn ieee(exponent_bits: u8, mantissa_bits: u8) -> Self {
        Self::Float(Float::new(exponent_bits, mantissa_bits, Specials::Ieee))
    }

    /// flexN+M with its range centred on 1.
    pub const fn flex(mantissa_bits: u8, exponent_bits: u8) -> Self {
        let offset = (1 << (exponent_bits - 1)) - mantissa_bits as i32;
        Self::Flex(Flex { mantissa_bits, exponent_bits, offset })
    }

    pub fn is_flex(self) -> bool {
        matches!(self, Self::Flex(_))
    }

    pub fn has_nan(self) -> bool {
        matches!(self, Self::Float(float) if float.specials != Specials::None)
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
            Self::Table(table) => {
                let Grid { lowest, highest, .. } = table.grid();
                (table.bits(), table.bits() - u8::from(lowest < 0.0 && 0.0 < highest))
            }
        }
    }

    /// The largest power of two of which every code is a multiple.
    pub fn step(self) -> f64 {
        let last_bit = |value: &f32| {
            let mut powers = (-149..=127).rev().map(power_of_two);
            powers.find(|power| (f64::from(*value) / power).fract() == 0.0)
        };
        match self {
            Self::Flex(_) => 1.0,
            Self::Float(float) => power_of_two(float.least_exponent() - i32::from(float.mantissa_bits)),
            Self::Table(table) => table.values.iter().filter_map(last_bit).fold(f64::INFINITY, f64::min),
        }
    }

    /// The codes that this format can hold.
    pub fn grid(self) -> Grid {
        match self {
            Self::Flex(flex) => {
                let half = power_of_two(i32::from(flex.mantissa_bits) - 1);
                Grid::integers(-half, half - 1.0)
            }
            Self::Float(float) => float.grid(),
            Self::Table(table) => table.grid(),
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
        let [own, of_float16] = [self, Self::FLOAT16].map(Self::grid);
        own.highest <= of_float16.highest && own.spacing(0.0) >= of_float16.spacing(0.0)
    }

    /// The shifts that a policy may choose from. Only a [narrow](Grid::is_narrow) float or table takes a scale.
    pub fn shifts(self) -> Option<RangeInclusive<i32>> {
        match self {
            Self::Flex(flex) => Some(flex.offset - ((1 << flex.exponent_bits) - 1)..=flex.offset),
            _ => self.grid().is_narrow().then_some(-63..=63),
        }
    }

    /// The paper's e for the scale 2^shift.
    pub fn exponent(self, shift: i32) -> i32 {
        match self {
            Self::Flex(flex) => flex.offset - shift,
            _ => -shift,
        }
    }

    /// The inverse of [`Self::exponent`], which is the same reflection.
    pub fn shift(self, exponent: i32) -> i32 {
        self.exponent(exponent)
    }
}
