//! The words of a record that change from one replay of it to the next, and what each follows.

use crate::format::power_of_two;

/// As [`crate::engine::Recorder`] numbers them. Number 0 always has the shift 0.
pub type Variable = u32;

#[derive(Clone, Copy, Default)]
pub struct Value {
    pub shift: i32,
    pub noise_key: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Follows {
    #[default]
    Nothing,
    /// The place of the memory that it points to.
    Address,
    /// A scale in float32, times a factor.
    Scale(Variable, f32),
    InverseScale(Variable),
    /// The product of two scales, in float64 and [narrowed](narrow).
    Scales([Variable; 2]),
    NarrowScales([Variable; 2]),
    NoiseKey(Variable),
}

/// A product of scales if it is a normal float32, and otherwise zero.
pub fn narrow(scale: f64) -> f32 {
    Some(scale as f32).filter(|narrow| narrow.is_normal()).unwrap_or(0.0)
}

pub fn put_wide(words: &mut [u32], wide: u64) {
    words[..2].copy_from_slice(&[wide as u32, (wide >> u32::BITS) as u32]);
}

impl Follows {
    /// Writes the field at the start of `words` as these values have it, unless it is an address.
    #[inline]
    pub fn fill(self, words: &mut [u32], values: &[Value]) {
        let scale = |variable: Variable| power_of_two(values[variable as usize].shift);
        match self {
            Self::Nothing | Self::Address => {}
            Self::Scale(variable, factor) => words[0] = (scale(variable) as f32 * factor).to_bits(),
            Self::InverseScale(variable) => words[0] = (scale(variable).recip() as f32).to_bits(),
            Self::Scales([first, second]) => put_wide(words, (scale(first) * scale(second)).to_bits()),
            Self::NarrowScales([first, second]) => words[0] = narrow(scale(first) * scale(second)).to_bits(),
            Self::NoiseKey(variable) => put_wide(words, values[variable as usize].noise_key),
        }
    }
}

/// The product of the scales of up to two tensors.
#[derive(Clone, Copy)]
pub struct Scales {
    pub value: f64,
    pub variables: [Variable; 2],
}

impl Scales {
    pub const ONE: Self = Self::constant(1.0);

    pub const fn constant(value: f64) -> Self {
        Self { value, variables: [0; 2] }
    }

    pub fn of(shift: i32, variable: Variable) -> Self {
        Self { value: power_of_two(shift), variables: [variable, 0] }
    }

    /// Each must be one tensor's.
    pub fn times(self, other: Self) -> Self {
        Self { value: self.value * other.value, variables: [self.variables[0], other.variables[0]] }
    }

    pub fn follows(self) -> Follows {
        Follows::Scales(self.variables)
    }
}
