//! Plain Rust for any processor, in vectors of 128 bits that the compiler can map to NEON or SSE2.

use std::array::from_fn;

use half::f16;

use super::{Isa, Simd};

#[derive(Clone, Copy)]
pub struct Portable;

type V = [u32; 4];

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

impl Simd for Portable {
    const ISA: Isa = Isa::Portable;
    const LANES: usize = 4;
    const ROWS: usize = 4;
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
        // Not fused: without the instruction, that would be a slow library call.
        fn mul_add<f32>(a, b, c) -> f32 = a * b + c;
        fn sqrt<f32>(a) -> f32 = a.sqrt();
        fn round_even<f32>(a) -> f32 = a.round_ties_even();
        fn trunc<f32>(a) -> f32 = a.trunc();
        // Adding 1.5 · 2^23 rounds a value that fits 16 bits and leaves it in the low bits.
        fn to_int<f32>(a) -> u32 = (a + 12_582_912.0).to_bits().wrapping_sub(0x4b40_0000);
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
        fn dot_pairs<i32>(a, b, c) -> i32 =
            c.wrapping_add((a << 16 >> 16) * (b << 16 >> 16)).wrapping_add((a >> 16) * (b >> 16));
        fn pair_magnitudes<i32>(a) -> i32 = (a << 16 >> 16).abs() + (a >> 16).abs();

        fn less<f32>(a, b) -> i32 = -i32::from(a < b);
        fn equal<f32>(a, b) -> i32 = -i32::from(a == b);
        fn less_int<i32>(a, b) -> i32 = -i32::from(a < b);
        fn select<u32>(mask, a, b) -> u32 = (mask & a) | (!mask & b);
    }

    #[inline(always)]
    fn count(self, mask: V) -> u32 {
        mask.iter().map(|lane| lane & 1).sum()
    }
}
