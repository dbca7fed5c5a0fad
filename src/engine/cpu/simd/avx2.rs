//! AVX2 with FMA and F16C. `vpmaddwd` makes 16 int16 multiplies at once.
#![allow(unsafe_code)]

use std::arch::x86_64::{_mm256_castps_si256 as int, _mm256_castsi256_ps as float, *};

use super::{Isa, Simd, intrinsics};

#[derive(Clone, Copy)]
pub struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("fma")
            && is_x86_feature_detected!("f16c")
            && is_x86_feature_detected!("popcnt");
        present.then_some(Self(()))
    }
}

#[target_feature(enable = "avx2,fma,f16c,popcnt")]
fn enabled<T>(work: impl FnOnce() -> T) -> T {
    work()
}

type V = __m256;

impl Simd for Avx2 {
    const ISA: Isa = Isa::Avx2;
    const LANES: usize = 8;
    // Of 16 registers, two hold the other operand's row and one the broadcast word. Each row of sums takes
    // two, and integers also need room for the products.
    const INTEGER_TILE_ROWS: usize = 5;
    const FLOAT_TILE_ROWS: usize = 6;
    type Vector = V;
    type Mask = V;

    #[inline(always)]
    fn vectorize<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: `self` proves that the processor has the features.
        unsafe { enabled(work) }
    }

    intrinsics! {
        fn prefetch(address: usize) -> () = _mm_prefetch::<_MM_HINT_T1>(address as *const i8);
        fn splat(bits: u32) -> V = _mm256_set1_ps(f32::from_bits(bits));
        fn load(from: &[u32]) -> V = _mm256_loadu_ps(from[..8].as_ptr().cast());
        fn store(a: V, to: &mut [u32]) -> () = _mm256_storeu_ps(to[..8].as_mut_ptr().cast(), a);
        fn load_i16(from: &[i16]) -> V = float(_mm256_cvtepi16_epi32(_mm_loadu_si128(from[..8].as_ptr().cast())));
        fn load_pairs(from: &[i16]) -> V = _mm256_loadu_ps(from[..16].as_ptr().cast());
        fn store_i16(a: V, b: V, to: &mut [i16]) -> () = {
            // Packing interleaves `a` and `b` in runs of four lanes, and the permutation undoes that.
            let packed = _mm256_permute4x64_epi64::<0b11_01_10_00>(_mm256_packs_epi32(int(a), int(b)));
            _mm256_storeu_si256(to[..16].as_mut_ptr().cast(), packed)
        };
        fn load_f16(from: &[i16]) -> V = _mm256_cvtph_ps(_mm_loadu_si128(from[..8].as_ptr().cast()));
        fn store_f16(a: V, to: &mut [i16]) -> () =
            _mm_storeu_si128(to[..8].as_mut_ptr().cast(), _mm256_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(a));

        fn add(a: V, b: V) -> V = _mm256_add_ps(a, b);
        fn sub(a: V, b: V) -> V = _mm256_sub_ps(a, b);
        fn mul(a: V, b: V) -> V = _mm256_mul_ps(a, b);
        fn div(a: V, b: V) -> V = _mm256_div_ps(a, b);
        fn min(a: V, b: V) -> V = _mm256_min_ps(a, b);
        fn max(a: V, b: V) -> V = _mm256_max_ps(a, b);
        fn mul_add(a: V, b: V, c: V) -> V = _mm256_fmadd_ps(a, b, c);
        fn sqrt(a: V) -> V = _mm256_sqrt_ps(a);
        fn round_even(a: V) -> V = _mm256_round_ps::<{ _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC }>(a);
        fn trunc(a: V) -> V = _mm256_round_ps::<{ _MM_FROUND_TO_ZERO | _MM_FROUND_NO_EXC }>(a);
        fn to_int(a: V) -> V = float(_mm256_cvtps_epi32(a));
        fn to_float(a: V) -> V = _mm256_cvtepi32_ps(int(a));

        fn and(a: V, b: V) -> V = _mm256_and_ps(a, b);
        fn xor(a: V, b: V) -> V = _mm256_xor_ps(a, b);
        fn add_int(a: V, b: V) -> V = float(_mm256_add_epi32(int(a), int(b)));
        fn mul_int(a: V, b: V) -> V = float(_mm256_mullo_epi32(int(a), int(b)));
        fn max_signed(a: V, b: V) -> V = float(_mm256_max_epi32(int(a), int(b)));
        fn max_unsigned(a: V, b: V) -> V = float(_mm256_max_epu32(int(a), int(b)));
        fn shift_left(a: V, b: V) -> V = float(_mm256_sllv_epi32(int(a), int(b)));
        fn shift_right(a: V, b: V) -> V = float(_mm256_srlv_epi32(int(a), int(b)));
        fn shift_right_signed(a: V, b: V) -> V = float(_mm256_srav_epi32(int(a), int(b)));
        fn dot_pairs(a: u32, b: V, c: V) -> V =
            float(_mm256_add_epi32(int(c), _mm256_madd_epi16(_mm256_set1_epi32(a as i32), int(b))));
        fn add_highest_bytes(sums: V, a: V, b: V) -> V = {
            let high_halves = _mm256_blend_epi16::<0xaa>(_mm256_srli_epi32::<16>(int(a)), int(b));
            float(_mm256_add_epi16(int(sums), _mm256_srai_epi16::<8>(high_halves)))
        };
        fn zip(a: V, b: V) -> [V; 2] = {
            let low = _mm256_unpacklo_ps(a, b);
            let high = _mm256_unpackhi_ps(a, b);
            [_mm256_permute2f128_ps::<0x20>(low, high), _mm256_permute2f128_ps::<0x31>(low, high)]
        };
        // Multiplying by the signs widens first, so the magnitude of −32768 does not wrap.
        fn pair_magnitudes(a: V) -> V = float(_mm256_madd_epi16(int(a), _mm256_sign_epi16(_mm256_set1_epi16(1), int(a))));

        fn less(a: V, b: V) -> V = _mm256_cmp_ps::<_CMP_LT_OQ>(a, b);
        fn equal(a: V, b: V) -> V = _mm256_cmp_ps::<_CMP_EQ_OQ>(a, b);
        fn less_int(a: V, b: V) -> V = float(_mm256_cmpgt_epi32(int(b), int(a)));
        fn select(mask: V, a: V, b: V) -> V = _mm256_blendv_ps(b, a, mask);
        fn count(mask: V) -> u32 = _mm256_movemask_ps(mask).count_ones();
    }
}
