//! Base-2 logarithms that are read from a float's bits, so that they are exact on every platform.

const FRACTION_BITS: u32 = f64::MANTISSA_DIGITS - 1;
/// The number of values that float64's exponent field can take. The first marks zero and subnormals, and the last
/// marks infinity and NaN.
pub const BIASED_EXPONENTS: usize = 1 << 11;
pub const EXPONENT_BIAS: i32 = f64::MAX_EXP - 1;

/// The exponent field of `x`, which for a normal number is ⌊log2 |x|⌋ + [`EXPONENT_BIAS`].
pub fn biased_exponent(x: f64) -> usize {
    (x.to_bits() >> FRACTION_BITS) as usize % BIASED_EXPONENTS
}

/// ⌈log2 |x|⌉. Zero gives −1023, which is below every format's range of shifts.
pub fn ceil_log2(x: f64) -> i32 {
    let floor = biased_exponent(x) as i32 - EXPONENT_BIAS;
    let fraction = x.to_bits() % (1 << FRACTION_BITS);
    floor + i32::from(fraction != 0)
}
