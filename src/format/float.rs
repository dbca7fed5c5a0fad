//! Binary floats with a sign, a biased exponent and subnormals.

use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::grid::{Grid, power_of_two};
use super::levels::{Kind, Levels};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Float {
    pub exponent_bits: u8,
    /// Without the leading bit. Only binary8p1 has none.
    pub mantissa_bits: u8,
    pub bias: i16,
    pub specials: Specials,
    /// Values out of range, infinities included, become the largest finite one.
    pub saturate: bool,
    /// Present if its codes alone do not tell what it is called. The second reference keeps a format small.
    pub name: Option<&'static &'static str>,
}

/// Which codes are not numbers.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Specials {
    /// Those with the top exponent are infinity and NaN.
    Ieee,
    /// The last code of each sign is NaN.
    #[serde(rename = "nan")]
    NanOnly,
    None,
    /// Negative zero's code is NaN.
    Fnuz,
    /// So is it here, and the last code of each sign is infinity.
    P3109,
}

/// Without a mantissa, a tie goes to the even exponent.
static BINARY8P1_LEVELS: LazyLock<Levels> = LazyLock::new(|| {
    let magnitudes = (-63..=62).map(|exponent| power_of_two(exponent) as f32);
    let negatives = magnitudes.clone().rev().map(|magnitude| -magnitude);
    Levels::new(negatives.chain([0.0]).chain(magnitudes).collect(), Kind::PowersOfTwo)
});

impl Float {
    pub const FLOAT32: Self = Self::new(8, 23, Specials::Ieee);
    pub const TF32: Self = Self { name: Some(&"tf32"), ..Self::new(8, 10, Specials::Ieee) };
    pub const E4M3FN: Self = Self::new(4, 3, Specials::NanOnly);
    pub const E5M2: Self = Self::new(5, 2, Specials::Ieee);
    pub const E4M3FNUZ: Self = Self::new(4, 3, Specials::Fnuz);
    pub const E5M2FNUZ: Self = Self::new(5, 2, Specials::Fnuz);
    pub const E3M2FN: Self = Self::new(3, 2, Specials::None);
    pub const E2M3FN: Self = Self::new(2, 3, Specials::None);
    pub const E2M1FN: Self = Self::new(2, 1, Specials::None);

    /// With the usual bias of its kind.
    pub const fn new(exponent_bits: u8, mantissa_bits: u8, specials: Specials) -> Self {
        let bias = (1 << (exponent_bits - 1)) - specials.has_negative_zero() as i16;
        Self { exponent_bits, mantissa_bits, bias, specials, saturate: false, name: None }
    }

    /// IEEE P3109's signed 8-bit float with infinities, and so many significant bits.
    pub const fn binary8(precision: u8) -> Self {
        Self::new(8 - precision, precision - 1, Specials::P3109)
    }

    /// That of its smallest normal number.
    pub fn least_exponent(self) -> i32 {
        1 - i32::from(self.bias)
    }

    /// The same codes, whatever the setting of `saturate`.
    pub fn plain(self) -> Self {
        Self { saturate: false, ..self }
    }

    #[inline]
    pub fn grid(self) -> Grid {
        let top = power_of_two((1 << self.exponent_bits) - 1 - i32::from(self.bias));
        let step = power_of_two(-i32::from(self.mantissa_bits));
        let last_but_one = if self.mantissa_bits == 0 { top / 2.0 } else { (2.0 - 2.0 * step) * top };
        let (highest, beyond) = match self.specials {
            Specials::Ieee => ((2.0 - step) * top / 2.0, Some(f64::INFINITY)),
            Specials::NanOnly => (last_but_one, Some(f64::NAN)),
            Specials::None => ((2.0 - step) * top, None),
            Specials::Fnuz => ((2.0 - step) * top, Some(f64::NAN)),
            Specials::P3109 => (last_but_one, Some(f64::INFINITY)),
        };
        Grid {
            binades: Some((self.mantissa_bits.into(), self.least_exponent())),
            levels: (self.mantissa_bits == 0).then(|| &*BINARY8P1_LEVELS),
            overflow: beyond.filter(|_| !self.saturate),
            zero: if self.specials.has_negative_zero() { -0.0 } else { 0.0 },
            ..Grid::integers(-highest, highest)
        }
    }
}

impl Specials {
    pub const fn has_negative_zero(self) -> bool {
        !matches!(self, Self::Fnuz | Self::P3109)
    }
}
