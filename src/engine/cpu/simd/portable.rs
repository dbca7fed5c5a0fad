//! Plain Rust for any processor, in vectors of 128 bits that the compiler can map to what it has.

use std::array::from_fn;

use half::f16;

use super::{Isa, Simd};

#[derive(Clone, Copy)]
pub struct Portable;

type V = [u32; 4];

/// Adding 1.5 · 2^23 to a float that fits 16 bits rounds it to an integer, which is left in the low bits.
const ROUNDING_BIAS: f32 = 1.5 * (1 << 23) as f32;

/// Defines methods that apply an expression to each lane, with the arguments read as the given type.
macro_rules! lanewise {
    ($(fn $name:ident<$lane:ty>($($argument:ident),*) -> $result:ty = $body:expr;)*) => {$(
        #[inline(always)]
        fn $name(self, $($argument: V),*) -> V {
            from_fn(|lane| {
                $(let $argument: $lane = bytemuck::cast($argument[lane]);)*
                bytemuck::cast::<$result, u32>($body)
            })
        }
    )*};
}

/// a · b + c, rounded once.
#[inline(always)]
fn fused_mul_add(a: f32, b: f32, c: f32) -> f32 {
    let lacks_instruction = cfg!(all(target_arch = "x86_64", not(target_feature = "fma")));
    if lacks_instruction { emulated_mul_add(a, b, c) } else { a.mul_add(b, c) }
}

/// A fused multiply-add in steps that the compiler can vectorize, where `f32::mul_add` would be a call
/// for each lane. The product is exact in float64. The sum is rounded to odd there, which keeps a trace
/// of any lost bits, so that rounding it again to float32 is as good as rounding once.
#[inline(always)]
fn emulated_mul_add(a: f32, b: f32, c: f32) -> f32 {
    let product = f64::from(a) * f64::from(b);
    let term = f64::from(c);
    let sum = product + term;
    // Knuth's two-sum gives the rounding error exactly. It is NaN if the sum is not finite.
    let term_part = sum - product;
    let error = (product - (sum - term_part)) + (term - term_part);
    let is_inexact = u64::from(error.abs() > 0.0);
    let went_away_from_zero = u64::from(error * sum < 0.0);
    f64::from_bits((sum.to_bits() - went_away_from_zero) | is_inexact) as f32
}

impl Simd for Portable {
    const ISA: Isa = Isa::Portable;
    const LANES: usize = 4;
    const INTEGER_TILE_ROWS: usize = 4;
    type Vector = V;
    type Mask = V;

    #[inline(never)]
    fn vectorize<T>(self, work: impl FnOnce() -> T) -> T {
        work()
    }

    #[inline(always)]
    fn splat(self, bits: u32) -> V {
        [bits; 4]
    }

    #[inline(always)]
    fn load(self, from: &[u32]) -> V {
        let from = &from[..4];
        from_fn(|lane| from[lane])
    }

    #[inline(always)]
    fn store(self, a: V, to: &mut [u32]) {
        to[..4].copy_from_slice(&a);
    }

    #[inline(always)]
    fn load_i16(self, from: &[i16]) -> V {
        let from = &from[..4];
        from_fn(|lane| i32::from(from[lane]) as u32)
    }

    #[inline(always)]
    fn load_pairs(self, from: &[i16]) -> V {
        bytemuck::pod_read_unaligned(bytemuck::cast_slice(&from[..8]))
    }

    #[inline(always)]
    fn zip(self, a: V, b: V) -> [V; 2] {
        [[a[0], b[0], a[1], b[1]], [a[2], b[2], a[3], b[3]]]
    }

    #[inline(always)]
    fn store_i16(self, a: V, b: V, to: &mut [i16]) {
        to[..8].copy_from_slice([a.map(|x| x as i16), b.map(|x| x as i16)].as_flattened());
    }

    fn load_f16(self, from: &[i16]) -> V {
        from_fn(|lane| f16::from_bits(from[lane] as u16).to_f32().to_bits())
    }

    fn store_f16(self, a: V, to: &mut [i16]) {
        to[..4].copy_from_slice(&a.map(|x| f16::from_f32(f32::from_bits(x)).to_bits() as i16));
    }

    lanewise! {
        fn add<f32>(a, b) -> f32 = a + b;
        fn sub<f32>(a, b) -> f32 = a - b;
        fn mul<f32>(a, b) -> f32 = a * b;
        fn div<f32>(a, b) -> f32 = a / b;
        fn min<f32>(a, b) -> f32 = if a < b { a } else { b };
        fn max<f32>(a, b) -> f32 = if a > b { a } else { b };
        fn mul_add<f32>(a, b, c) -> f32 = fused_mul_add(a, b, c);
        fn sqrt<f32>(a) -> f32 = a.sqrt();
        fn round_even<f32>(a) -> f32 = a.round_ties_even();
        fn trunc<f32>(a) -> f32 = a.trunc();
        fn to_int<f32>(a) -> u32 = (a + ROUNDING_BIAS).to_bits().wrapping_sub(ROUNDING_BIAS.to_bits());
        fn to_float<i32>(a) -> f32 = a as f32;

        fn and<u32>(a, b) -> u32 = a & b;
        fn xor<u32>(a, b) -> u32 = a ^ b;
        fn add_int<u32>(a, b) -> u32 = a.wrapping_add(b);
        fn mul_int<u32>(a, b) -> u32 = a.wrapping_mul(b);
        fn max_signed<i32>(a, b) -> i32 = a.max(b);
        fn max_unsigned<u32>(a, b) -> u32 = a.max(b);
        fn shift_left<u32>(a, b) -> u32 = a << b;
        fn shift_right<u32>(a, b) -> u32 = a >> b;
        fn shift_right_signed<i32>(a, b) -> i32 = a >> b;
        fn add_highest_bytes<i32>(sums, a, b) -> i32 =
            (sums.wrapping_add(a >> 24) & 0xffff) | (sums >> 16).wrapping_add(b >> 24) << 16;
        fn pair_magnitudes<i32>(a) -> i32 = (a << 16 >> 16).abs() + (a >> 16).abs();

        fn less<f32>(a, b) -> i32 = -i32::from(a < b);
        fn equal<f32>(a, b) -> i32 = -i32::from(a == b);
        fn less_int<i32>(a, b) -> i32 = -i32::from(a < b);
        fn select<u32>(mask, a, b) -> u32 = (mask & a) | (!mask & b);
    }

    #[inline(always)]
    fn dot_pairs(self, a: u32, b: V, c: V) -> V {
        let low = |word: u32| i32::from(word as i16);
        let high = |word: u32| word as i32 >> 16;
        from_fn(|lane| {
            let first = low(a) * low(b[lane]);
            let second = high(a) * high(b[lane]);
            c[lane].wrapping_add(first as u32).wrapping_add(second as u32)
        })
    }

    #[inline(always)]
    fn count(self, mask: V) -> u32 {
        mask.iter().map(|lane| lane & 1).sum()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::emulated_mul_add;
    use crate::support::property_tests;

    proptest! {
        #![proptest_config(property_tests(20_000))]

        #[test]
        fn the_emulated_multiply_add_is_fused(bits: [u32; 3], nudge in -3..=3i32) {
            let [a, b, c] = bits.map(f32::from_bits);
            let cancelling = f32::from_bits((-a * b).to_bits().wrapping_add_signed(nudge));
            for c in [c, cancelling, a, 0.0, -0.0, f32::INFINITY] {
                let actual = emulated_mul_add(a, b, c);
                let expected = libm::fmaf(a, b, c);
                prop_assert!(actual.to_bits() == expected.to_bits() || actual.is_nan() && expected.is_nan());
            }
        }
    }

    /// 24929 · 673 is 2^24 + 1, a tie in float32, and the term is too small for float64 to keep.
    #[test]
    fn a_term_that_float64_loses_still_breaks_a_tie() {
        assert_eq!(emulated_mul_add(24929.0, 673.0, 1e-20), 16_777_218.0);
        assert_eq!(emulated_mul_add(24929.0, 673.0, -1e-20), 16_777_216.0);
        assert_eq!(emulated_mul_add(-24929.0, 673.0, -1e-20), -16_777_218.0);
    }
}
