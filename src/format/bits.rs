//! Codes as the bit patterns that hardware holds: two's complement for flex; sign, exponent and mantissa
//! for a float; and the place in its list for a table.

use super::{Float, Format, Specials, power_of_two};

/// A number whose lowest `bits` bits are set.
fn ones(bits: u8) -> u32 {
    ((1u64 << bits) - 1) as u32
}

impl Float {
    fn sign_bit(self) -> u32 {
        1 << (self.exponent_bits + self.mantissa_bits)
    }

    fn top_exponent(self) -> u32 {
        ones(self.exponent_bits) << self.mantissa_bits
    }

    /// The pattern of positive infinity, if the format has that.
    fn infinity(self) -> Option<u32> {
        match self.specials {
            Specials::Ieee => Some(self.top_exponent()),
            Specials::P3109 => Some(self.sign_bit() - 1),
            _ => None,
        }
    }

    fn encode(self, code: f64) -> u32 {
        if code.is_nan() {
            // A NaN's sign and payload differ among processors, so one pattern stands for all.
            return match self.specials {
                Specials::Ieee => self.top_exponent() | 1 << (self.mantissa_bits - 1),
                Specials::Fnuz | Specials::P3109 => self.sign_bit(),
                Specials::NanOnly | Specials::None => self.sign_bit() - 1,
            };
        }
        let sign = if (code + f64::from(self.grid().zero)).is_sign_negative() { self.sign_bit() } else { 0 };
        if code.is_infinite() {
            return sign | self.infinity().unwrap_or(self.top_exponent());
        }
        // The significand's leading bit, which subnormals lack, carries into the exponent field.
        let grid = self.grid();
        let spacing = grid.spacing(code);
        let binades_above_subnormals = libm::ilogb(spacing / grid.spacing(0.0)) as u32;
        let significand = (code.abs() / spacing) as u32;
        sign | ((binades_above_subnormals << self.mantissa_bits) + significand)
    }

    fn decode(self, pattern: u32) -> f64 {
        let sign = if pattern & self.sign_bit() == 0 { 1.0 } else { -1.0 };
        let unsigned = pattern & !self.sign_bit();
        let exponent = (unsigned >> self.mantissa_bits) as i32;
        let fraction =
            f64::from(unsigned & ones(self.mantissa_bits)) * power_of_two(-i32::from(self.mantissa_bits));
        let magnitude = match exponent {
            0 => fraction * power_of_two(self.least_exponent()),
            _ => (1.0 + fraction) * power_of_two(exponent - i32::from(self.bias)),
        };
        if pattern == self.sign_bit() && !self.specials.has_negative_zero() {
            f64::NAN
        } else if magnitude <= self.grid().highest {
            sign * magnitude
        } else if self.infinity() == Some(unsigned) {
            sign * f64::INFINITY
        } else {
            f64::NAN
        }
    }
}

impl Format {
    /// The pattern of one of this format's codes.
    pub fn encode(self, code: f64) -> u32 {
        match self {
            Self::Flex(flex) => code as i32 as u32 & ones(flex.mantissa_bits),
            Self::Float(float) => float.encode(code),
            Self::Table(table) => {
                let places = (0..).zip(table.values).filter(|&(_, &value)| f64::from(value) == code);
                // Of two zeros, rounding gives the positive one.
                places.min_by_key(|(_, value)| value.is_sign_negative()).map_or(0, |(place, _)| place)
            }
        }
    }

    /// The code that a pattern stands for, unless the pattern has too many bits or lies beyond a table's end.
    pub fn decode(self, pattern: u32) -> Option<f64> {
        let (bits, _) = self.bits_and_precision();
        let unused_bits = u32::BITS - u32::from(bits);
        match self {
            _ if pattern > ones(bits) => None,
            Self::Flex(_) => Some(((pattern << unused_bits) as i32 >> unused_bits).into()),
            Self::Float(float) => Some(float.decode(pattern)),
            Self::Table(table) => table.values.get(pattern as usize).map(|&value| value.into()),
        }
    }
}
