//! Exact sums of products of codes, as two's complement numbers of any width.

use num_bigint::BigInt;

use crate::format::Format;

/// A sum's width is a multiple of this, so that most fit the same register.
const WORD_BITS: u32 = 64;

/// Sums products of two formats' codes, each counted in its format's [steps](Format::step).
pub struct ExactAdder {
    steps: [f64; 2],
    /// They hold any sum, with its sign.
    pub bits: u32,
}

/// A whole number of any size that a float64 holds.
fn big(whole: f64) -> BigInt {
    let shift = (libm::ilogb(whole) + 1 - f64::MANTISSA_DIGITS as i32).max(0);
    BigInt::from(libm::scalbn(whole, -shift) as i64) << shift
}

impl ExactAdder {
    /// For sums of up to so many `terms`.
    pub fn new(formats: [Format; 2], terms: usize) -> Self {
        let magnitude_bits =
            formats.map(|format| libm::ilogb(format.grid().largest() / format.step()) as u32 + 1);
        // Flex's lowest code is one beyond its highest.
        let bits = magnitude_bits.iter().sum::<u32>() + terms.next_power_of_two().ilog2() + 2;
        Self { steps: formats.map(Format::step), bits: bits.next_multiple_of(WORD_BITS) }
    }

    /// In hexadecimal. The codes must be finite.
    pub fn sum(&self, left: &[f32], right: &[f32]) -> String {
        let unit = self.steps[0] * self.steps[1];
        // A product of two float32 numbers is exact in float64.
        let products = left.iter().zip(right).map(|(&a, &b)| f64::from(a) * f64::from(b) / unit);
        if self.bits == WORD_BITS {
            return format!("{:016x}", products.map(|product| product as i64).sum::<i64>());
        }
        let sum: BigInt = products.filter(|&product| product != 0.0).map(big).sum();
        let pattern = sum & ((BigInt::from(1) << self.bits) - 1);
        format!("{pattern:0width$x}", width = self.bits as usize / 4)
    }
}

#[test]
fn sums_keep_every_bit_and_their_sign() {
    assert_eq!(ExactAdder::new([Format::FLEX16; 2], 2).sum(&[-3.0, 1.0], &[2.0, 1.0]), "fffffffffffffffb");
    // 2^−48 is float16's unit, and 2^30 is 2^78 of those.
    let [large, small] = [32768.0, 2f32.powi(-24)];
    let adder = ExactAdder::new([Format::FLOAT16; 2], 2);
    assert_eq!(adder.sum(&[large, -small], &[large, small]), format!("{:032x}", (1u128 << 78) - 1));
    assert_eq!(adder.sum(&[-small], &[small]), "f".repeat(32));
}
