//! Float operations that give the CPU's bits.
//!
//! CubeCL fuses `a * b + c`, and folds `x + 0`, `x * 0` and `x - x`, whatever it is told. It cannot see into inline PTX,
//! so kernels use these functions on floats, and never an arithmetic operator. Comparisons and `as` are safe.

use cubecl::prelude::*;

use super::ptx::{by_value, instructions};

/// The fields of a float32.
pub const SIGN: u32 = 1 << 31;
pub const MAGNITUDE: u32 = !SIGN;
pub const EXPONENT: u32 = f32::INFINITY.to_bits();
/// The same for a float64.
const SIGN_64: u64 = 1 << 63;
const MAGNITUDE_64: u64 = !SIGN_64;
const EXPONENT_64: u64 = f64::INFINITY.to_bits();

instructions! {
    options(pure, nomem);
    plus(a: f32, b: f32) -> f32 = "add.rn.f32 {}, {}, {};";
    minus(a: f32, b: f32) -> f32 = "sub.rn.f32 {}, {}, {};";
    times(a: f32, b: f32) -> f32 = "mul.rn.f32 {}, {}, {};";
    over(a: f32, b: f32) -> f32 = "div.rn.f32 {}, {}, {};";
    mul_add(a: f32, b: f32, c: f32) -> f32 = "fma.rn.f32 {}, {}, {}, {};";
    root(a: f32) -> f32 = "sqrt.rn.f32 {}, {};";
    round_even(a: f32) -> f32 = "cvt.rni.f32.f32 {}, {};";
    truncate(a: f32) -> f32 = "cvt.rzi.f32.f32 {}, {};";
    round_to_int(a: f32) -> i32 = "cvt.rni.s32.f32 {}, {};";
    /// Toward zero. It saturates, and NaN gives 0.
    to_index(a: f32) -> u32 = "cvt.rzi.u32.f32 {}, {};";
    /// These two drop a NaN.
    greater_number(a: f32, b: f32) -> f32 = "max.f32 {}, {}, {};";
    lesser_number(a: f32, b: f32) -> f32 = "min.f32 {}, {}, {};";
    to_half(a: f32) -> u16 = "cvt.rn.f16.f32 {}, {};";
    from_half(a: u16) -> f32 = "cvt.f32.f16 {}, {};";
    to_bfloat(a: f32) -> u16 = "cvt.rn.bf16.f32 {}, {};";
    bits(a: f32) -> u32 = "mov.b32 {}, {};";
    from_bits(a: u32) -> f32 = "mov.b32 {}, {};";

    plus64(a: f64, b: f64) -> f64 = "add.rn.f64 {}, {}, {};";
    minus64(a: f64, b: f64) -> f64 = "sub.rn.f64 {}, {}, {};";
    times64(a: f64, b: f64) -> f64 = "mul.rn.f64 {}, {}, {};";
    over64(a: f64, b: f64) -> f64 = "div.rn.f64 {}, {}, {};";
    round_even64(a: f64) -> f64 = "cvt.rni.f64.f64 {}, {};";
    truncate64(a: f64) -> f64 = "cvt.rzi.f64.f64 {}, {};";
    bits64(a: f64) -> u64 = "mov.b64 {}, {};";
    from_bits64(a: u64) -> f64 = "mov.b64 {}, {};";
}

/// Gives `b` if either is NaN or if they are equal, as the CPU engine does.
#[cube]
pub fn greater(a: f32, b: f32) -> f32 {
    select(a > b, a, b)
}

/// Likewise.
#[cube]
pub fn lesser(a: f32, b: f32) -> f32 {
    select(a < b, a, b)
}

/// What a sum can start from without changing its first term. CubeCL turns the literal into +0.
#[cube]
pub fn negative_zero() -> f32 {
    from_bits(SIGN)
}

#[cube]
pub fn negative_zero64() -> f64 {
    from_bits64(SIGN_64)
}

#[cube]
pub fn magnitude(x: f32) -> f32 {
    from_bits(bits(x) & MAGNITUDE)
}

#[cube]
pub fn magnitude64(x: f64) -> f64 {
    from_bits64(bits64(x) & MAGNITUDE_64)
}

/// `x` with its sign flipped if `other` is negative.
#[cube]
pub fn times_sign_of(x: f32, other: f32) -> f32 {
    from_bits(bits(x) ^ (bits(other) & SIGN))
}

#[cube]
pub fn times_sign_of64(x: f64, other: f64) -> f64 {
    from_bits64(bits64(x) ^ (bits64(other) & SIGN_64))
}

#[cube]
pub fn negated(x: f32) -> f32 {
    from_bits(bits(x) ^ SIGN)
}

#[cube]
pub fn is_nan(x: f32) -> bool {
    (bits(x) & MAGNITUDE) > EXPONENT
}

#[cube]
pub fn is_finite(x: f32) -> bool {
    (bits(x) & MAGNITUDE) < EXPONENT
}

#[cube]
pub fn is_finite64(x: f64) -> bool {
    (bits64(x) & MAGNITUDE_64) < EXPONENT_64
}

/// 2^exponent, for exponents of normal doubles.
#[cube]
pub fn power_of_two(exponent: i32) -> f64 {
    from_bits64(((exponent + 1023i32) as u64) << 52u64)
}

/// ⌊log2 |x|⌋ of a normal double, and −1023 for zero.
#[cube]
pub fn exponent_of(x: f64) -> i32 {
    ((bits64(x) & EXPONENT_64) >> 52u64) as i32 - 1023i32
}

/// As [`crate::engine::scale_sum`].
#[cube]
pub fn scale_sum(sum: f32, scale: f64) -> f32 {
    times64(sum as f64, scale) as f32
}
