//! 64-bit Arm's NEON. `smlal` makes four int16 multiply-adds at once, as many as `fmla` makes in float32.
//! `sdot`, which most processors since 2018 have, makes sixteen in int8.
#![allow(unsafe_code)]

use std::arch::aarch64::{
    vreinterpretq_f32_u32 as float, vreinterpretq_s32_u32 as int, vreinterpretq_u32_f32 as from_float,
    vreinterpretq_u32_s32 as from_int, *,
};
use std::arch::{asm, is_aarch64_feature_detected};

use super::{Isa, Packing, Simd, intrinsics};

#[derive(Clone, Copy)]
pub struct Neon {
    has_quads: bool,
}

impl Neon {
    pub fn detect() -> Option<Self> {
        is_aarch64_feature_detected!("neon")
            .then_some(Self { has_quads: is_aarch64_feature_detected!("dotprod") })
    }
}

#[target_feature(enable = "neon")]
#[inline(never)]
fn enabled<T>(work: impl FnOnce() -> T) -> T {
    work()
}

type V = uint32x4_t;

impl Simd for Neon {
    const ISA: Isa = Isa::Neon;
    const LANES: usize = 4;
    const INTEGER_TILE_ROWS: usize = 8;
    const MAY_HAVE_QUADS: bool = true;
    type Vector = V;
    type Mask = V;

    #[inline(always)]
    fn vectorize<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: `self` proves that the processor has the feature.
        unsafe { enabled(work) }
    }

    #[inline(always)]
    fn multiplies(self, packing: Packing) -> bool {
        packing != Packing::BfloatPairs && (packing != Packing::Quads || self.has_quads)
    }

    #[inline(always)]
    fn dot_quads(self, a: u32, b: V, mut c: V) -> V {
        assert!(self.has_quads, "this processor does not multiply int8");
        // SAFETY: that flag is set only if the processor has the instruction, which touches nothing but its registers.
        unsafe {
            asm!(
                ".arch_extension dotprod",
                "sdot {:v}.4s, {:v}.16b, {:v}.16b",
                inout(vreg) c, in(vreg) self.splat(a), in(vreg) b,
                options(pure, nomem, nostack, preserves_flags),
            )
        };
        c
    }

    // Prefetching and float16 are written in assembly, because Rust 1.89 has no stable intrinsics for
    // them. A prefetch cannot fault, and the conversions touch nothing but their registers.
    intrinsics! {
        fn prefetch(address: usize) -> () =
            asm!("prfm pldl2keep, [{}]", in(reg) address, options(nomem, nostack, preserves_flags));
        fn splat(bits: u32) -> V = vdupq_n_u32(bits);
        fn load(from: &[u32]) -> V = vld1q_u32(from[..4].as_ptr());
        fn store(a: V, to: &mut [u32]) -> () = vst1q_u32(to[..4].as_mut_ptr(), a);
        fn load_i16(from: &[i16]) -> V = from_int(vmovl_s16(vld1_s16(from[..4].as_ptr())));
        fn load_pairs(from: &[i16]) -> V = vreinterpretq_u32_s16(vld1q_s16(from[..8].as_ptr()));
        fn load_quads(from: &[i16]) -> V = vreinterpretq_u32_s8(vmovn_high_s16(
            vmovn_s16(vld1q_s16(from[..8].as_ptr())),
            vld1q_s16(from[8..16].as_ptr()),
        ));
        fn store_i16(a: V, b: V, to: &mut [i16]) -> () =
            vst1q_s16(to[..8].as_mut_ptr(), vuzp1q_s16(vreinterpretq_s16_u32(a), vreinterpretq_s16_u32(b)));
        fn load_f16(from: &[i16]) -> V = {
            let halves = vld1_s16(from[..4].as_ptr());
            let floats: V;
            asm!("fcvtl {:v}.4s, {:v}.4h", lateout(vreg) floats, in(vreg) halves, options(pure, nomem, nostack));
            floats
        };
        fn store_f16(a: V, to: &mut [i16]) -> () = {
            let halves: int16x4_t;
            asm!("fcvtn {:v}.4h, {:v}.4s", lateout(vreg) halves, in(vreg) a, options(pure, nomem, nostack));
            vst1_s16(to[..4].as_mut_ptr(), halves)
        };

        fn add(a: V, b: V) -> V = from_float(vaddq_f32(float(a), float(b)));
        fn sub(a: V, b: V) -> V = from_float(vsubq_f32(float(a), float(b)));
        fn mul(a: V, b: V) -> V = from_float(vmulq_f32(float(a), float(b)));
        fn div(a: V, b: V) -> V = from_float(vdivq_f32(float(a), float(b)));
        // NEON's own minimum and maximum treat NaN and the two zeros differently from the other processors'.
        fn min(a: V, b: V) -> V = vbslq_u32(vcltq_f32(float(a), float(b)), a, b);
        fn max(a: V, b: V) -> V = vbslq_u32(vcgtq_f32(float(a), float(b)), a, b);
        fn mul_add(a: V, b: V, c: V) -> V = from_float(vfmaq_f32(float(c), float(a), float(b)));
        fn sqrt(a: V) -> V = from_float(vsqrtq_f32(float(a)));
        fn round_even(a: V) -> V = from_float(vrndnq_f32(float(a)));
        fn trunc(a: V) -> V = from_float(vrndq_f32(float(a)));
        fn to_int(a: V) -> V = from_int(vcvtnq_s32_f32(float(a)));
        fn to_float(a: V) -> V = from_float(vcvtq_f32_s32(int(a)));

        fn and(a: V, b: V) -> V = vandq_u32(a, b);
        fn xor(a: V, b: V) -> V = veorq_u32(a, b);
        fn add_int(a: V, b: V) -> V = vaddq_u32(a, b);
        fn mul_int(a: V, b: V) -> V = vmulq_u32(a, b);
        fn max_signed(a: V, b: V) -> V = from_int(vmaxq_s32(int(a), int(b)));
        fn max_unsigned(a: V, b: V) -> V = vmaxq_u32(a, b);
        fn shift_left(a: V, b: V) -> V = vshlq_u32(a, int(b));
        fn shift_right(a: V, b: V) -> V = vshlq_u32(a, vnegq_s32(int(b)));
        fn shift_right_signed(a: V, b: V) -> V = from_int(vshlq_s32(int(a), vnegq_s32(int(b))));
        // A tile's rows share `b`, so the compiler takes it apart once for all of them.
        fn dot_pairs(a: u32, b: V, c: V) -> V = {
            let pair = vreinterpret_s16_u32(vdup_n_u32(a));
            let firsts = vmovn_s32(int(b));
            let seconds = vshrn_n_s32::<16>(int(b));
            from_int(vmlal_lane_s16::<1>(vmlal_lane_s16::<0>(int(c), firsts, pair), seconds, pair))
        };
        fn add_highest_bytes(sums: V, a: V, b: V) -> V = {
            let high_halves = vtrn2q_s16(vreinterpretq_s16_u32(a), vreinterpretq_s16_u32(b));
            vreinterpretq_u32_s16(vsraq_n_s16::<8>(vreinterpretq_s16_u32(sums), high_halves))
        };
        fn zip(a: V, b: V) -> [V; 2] = [vzip1q_u32(a, b), vzip2q_u32(a, b)];
        // The magnitude of −32768 wraps to itself, which is right when read as unsigned.
        fn pair_magnitudes(a: V) -> V = vpaddlq_u16(vreinterpretq_u16_s16(vabsq_s16(vreinterpretq_s16_u32(a))));

        fn less(a: V, b: V) -> V = vcltq_f32(float(a), float(b));
        fn equal(a: V, b: V) -> V = vceqq_f32(float(a), float(b));
        fn less_int(a: V, b: V) -> V = vcltq_s32(int(a), int(b));
        fn select(mask: V, a: V, b: V) -> V = vbslq_u32(mask, a, b);
        fn count(mask: V) -> u32 = vaddvq_u32(vshrq_n_u32::<31>(mask));
    }
}
