//! Rounding between float formats and from integers, in every mode that `cvt` has.

use crate::syntax::Type;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rounding {
    NearestEven,
    TowardZero,
    Down,
    Up,
}

impl Rounding {
    #[inline(always)]
    pub fn to_integral(self, value: f64) -> f64 {
        match self {
            Self::NearestEven => value.round_ties_even(),
            Self::TowardZero => value.trunc(),
            Self::Down => value.floor(),
            Self::Up => value.ceil(),
        }
    }

    /// Whether every inexact value of this sign goes away from zero.
    fn is_outward(self, is_negative: bool) -> bool {
        self == if is_negative { Self::Down } else { Self::Up }
    }

    /// Divides a magnitude by two to the power of `shift`, which is from 1 to 127.
    fn shift_right(self, magnitude: u128, shift: i32, is_negative: bool) -> u128 {
        let quotient = magnitude >> shift;
        let remainder = magnitude - (quotient << shift);
        let rounds_up = match self {
            Self::NearestEven => remainder + (quotient & 1) > 1 << (shift - 1),
            _ => remainder != 0 && self.is_outward(is_negative),
        };
        quotient + u128::from(rounds_up)
    }
}

fn fraction_bits(format: Type) -> i32 {
    match format {
        Type::BF16 => 7,
        Type::F16 => 10,
        Type::F32 => 23,
        _ => 52,
    }
}

fn infinity(format: Type) -> u64 {
    format.mask() >> 1 >> fraction_bits(format) << fraction_bits(format)
}

/// The bits of ± `magnitude` × 2 ^ `exponent` in `format`.
fn round(is_negative: bool, magnitude: u64, exponent: i32, format: Type, rounding: Rounding) -> u64 {
    let sign = u64::from(is_negative) << (format.bits - 1);
    if magnitude == 0 {
        return sign;
    }
    let fraction_bits = fraction_bits(format);
    let bias = (infinity(format) >> fraction_bits >> 1) as i32;
    let leading_exponent = (exponent + magnitude.ilog2() as i32).max(1 - bias);
    let shift = leading_exponent - fraction_bits - exponent;
    let significand = match shift {
        ..=0 => u128::from(magnitude) << -shift,
        _ => rounding.shift_right(magnitude.into(), shift.min(127), is_negative),
    };
    // The significand's leading one, and any carry out of it, add to the exponent field.
    let bits = (((leading_exponent + bias - 1) as u128) << fraction_bits) + significand;
    let may_overflow = rounding == Rounding::NearestEven || rounding.is_outward(is_negative);
    let limit = infinity(format) - u64::from(!may_overflow);
    sign | bits.min(limit.into()) as u64
}

/// The bits in `format` of an integer whose magnitude fits 64 bits.
pub fn round_integer(value: i128, format: Type, rounding: Rounding) -> u64 {
    round(value < 0, value.unsigned_abs() as u64, 0, format, rounding)
}

/// The bits of `value` in `format`. Any NaN gives the canonical one.
pub fn round_float(value: f64, format: Type, rounding: Rounding) -> u64 {
    if value.is_nan() {
        return format.mask() >> 1;
    }
    if value.is_infinite() {
        return u64::from(value < 0.0) << (format.bits - 1) | infinity(format);
    }
    let exponent_field = (value.abs().to_bits() >> 52) as i32;
    let leading_one = u64::from(exponent_field != 0) << 52;
    let significand = leading_one | (value.to_bits() % (1 << 52));
    round(value.is_sign_negative(), significand, exponent_field.max(1) - 1075, format, rounding)
}

/// The exact value of `bits` in `format`.
#[inline(always)]
pub fn widen(bits: u64, format: Type) -> f64 {
    match format {
        Type::BF16 => bf16_to_f32(bits as u32).into(),
        Type::F16 => f16_to_f32(bits as u32).into(),
        Type::F32 => f32::from_bits(bits as u32).into(),
        _ => f64::from_bits(bits),
    }
}

// The four conversions below are common, so they have forms that vectorise.

#[inline(always)]
pub fn bf16_to_f32(bits: u32) -> f32 {
    f32::from_bits(bits << 16)
}

#[inline(always)]
pub fn f16_to_f32(bits: u32) -> f32 {
    let magnitude = bits & 0x7fff;
    let widened = match magnitude {
        ..0x400 => (magnitude as f32 / (1 << 24) as f32).to_bits(),
        0x400..0x7c00 => (magnitude << 13) + ((127 - 15) << 23),
        _ => magnitude << 13 | f32::INFINITY.to_bits(),
    };
    f32::from_bits((bits & 0x8000) << 16 | widened)
}

#[inline(always)]
pub fn nearest_bf16(value: f32) -> u32 {
    if value.is_nan() { 0x7fff } else { shift_to_nearest(value.to_bits(), 16) }
}

#[inline(always)]
pub fn nearest_f16(value: f32) -> u32 {
    const LEAST_NORMAL: f32 = 1.0 / (1 << 14) as f32;
    let magnitude = value.abs();
    // The last place of 0.5 is the least subnormal float16, so this sum rounds to a multiple of that.
    let subnormal = (magnitude + 0.5).to_bits().wrapping_sub(0.5f32.to_bits());
    let rebiased = magnitude.to_bits().wrapping_sub((127 - 15) << 23);
    let normal = shift_to_nearest(rebiased, 13).min(0x7c00);
    let sign = (value.to_bits() >> 16) & 0x8000;
    let bits = sign | if magnitude < LEAST_NORMAL { subnormal } else { normal };
    if value.is_nan() { 0x7fff } else { bits }
}

#[inline(always)]
fn shift_to_nearest(bits: u32, shift: u32) -> u32 {
    let is_odd = (bits >> shift) & 1;
    bits.wrapping_add((1 << (shift - 1)) - 1 + is_odd) >> shift
}
