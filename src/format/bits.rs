//! Codes as the bit patterns that hardware holds: two's complement for flex, and sign, exponent and mantissa
//! for a float.

use super::{Float, Format, Specials, power_of_two};

/// A number whose lowest `bits` bits are set.
fn ones(bits: u8) -> u32 {
    u32::MAX >> (u32::BITS - u32::from(bits))
}

impl Float {
    fn sign_bit(self) -> u32 {
        1 << (self.exponent_bits + self.mantissa_bits)
    }

    /// The pattern of positive infinity, if the format has that.
    fn top_exponent(self) -> u32 {
        ones(self.exponent_bits) << self.mantissa_bits
    }

    fn encode(self, code: f64) -> u32 {
        if code.is_nan() {
            // A NaN's sign and payload differ among processors, so one pattern stands for all.
            let quiet_bit = 1 << (self.mantissa_bits - 1);
            let is_ieee = self.specials == Specials::Ieee;
            return self.top_exponent() | if is_ieee { quiet_bit } else { ones(self.mantissa_bits) };
        }
        let sign = if code.is_sign_negative() { self.sign_bit() } else { 0 };
        if code.is_infinite() {
            return sign | self.top_exponent();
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
            0 => fraction * power_of_two(1 - self.bias()),
            _ => (1.0 + fraction) * power_of_two(exponent - self.bias()),
        };
        if magnitude <= self.grid().highest {
            sign * magnitude
        } else if self.specials == Specials::Ieee && unsigned == self.top_exponent() {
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
        }
    }

    /// The code that a pattern stands for, unless the pattern has too many bits.
    pub fn decode(self, pattern: u32) -> Option<f64> {
        let (bits, _) = self.bits_and_precision();
        let unused_bits = u32::BITS - u32::from(bits);
        (pattern <= ones(bits)).then(|| match self {
            Self::Flex(_) => ((pattern << unused_bits) as i32 >> unused_bits).into(),
            Self::Float(float) => float.decode(pattern),
        })
    }
}
