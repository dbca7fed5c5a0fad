//! AVX-512 with VNNI, whose `vpdpwssd` makes 32 int16 multiply-adds at once, and `vpdpbusd` 64 in int8.
#![allow(unsafe_code)]

use std::arch::asm;
use std::arch::x86_64::{_mm512_castps_si512 as int, _mm512_castsi512_ps as float, *};

use std::sync::LazyLock;

use super::{Isa, Packing, Simd, intrinsics};

#[derive(Clone, Copy)]
pub struct Avx512 {
    has_bfloat_pairs: bool,
}

impl Avx512 {
    pub fn detect() -> Option<Self> {
        // In a virtual machine, asking the processor who made it takes longer than a small cast.
        static DETECTED: LazyLock<Option<Avx512>> = LazyLock::new(Avx512::examine);
        *DETECTED
    }

    fn examine() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512vnni")
            && is_x86_feature_detected!("popcnt");
        // On Intel's processors, `vdpbf16ps` takes longer than the two multiply-adds that it stands for.
        let is_amd = __cpuid(0).ebx == u32::from_le_bytes(*b"Auth");
        let mut simd =
            present.then_some(Self { has_bfloat_pairs: is_amd && is_x86_feature_detected!("avx512bf16") })?;
        simd.has_bfloat_pairs = simd.has_bfloat_pairs && simd.rounds_after_each_bfloat();
        Some(simd)
    }

    /// Whether `vdpbf16ps` is the two fused multiply-adds that its definition says. Only then does 2^24 + 1 + 2 give
    /// 2^24 + 2, since rounding once, or in the other order, gives 2^24 + 4.
    fn rounds_after_each_bfloat(self) -> bool {
        let pair = |high: f32, low: f32| high.to_bits() | low.to_bits() >> 16;
        let start = (1 << 24) as f32;
        let sums =
            self.dot_bfloat_pairs(pair(1.0, 2.0), self.splat(pair(1.0, 1.0)), self.splat(start.to_bits()));
        self.count(self.equal(sums, self.splat((start + 2.0).to_bits()))) > 0
    }
}

#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,avx512vnni,popcnt")]
fn enabled<T>(work: impl FnOnce() -> T) -> T {
    work()
}

type V = __m512;

/// In assembly, since the intrinsic is not inlined into code that may also run without the instruction.
///
/// # Safety
///
/// The processor must have AVX512-BF16.
#[target_feature(enable = "avx512f")]
#[inline]
unsafe fn vdpbf16ps(mut c: V, a: V, b: V) -> V {
    // SAFETY: the caller knows that the instruction exists, and it touches nothing but its registers.
    unsafe {
        asm!("vdpbf16ps {}, {}, {}", inout(zmm_reg) c, in(zmm_reg) a, in(zmm_reg) b, options(pure, nomem, nostack, preserves_flags))
    };
    c
}

impl Simd for Avx512 {
    const ISA: Isa = Isa::Avx512;
    const LANES: usize = 16;
    const INTEGER_TILE_ROWS: usize = 8;
    const MAX_TILE_VECTORS: usize = 4;
    const PREFETCHES_AS_IT_MULTIPLIES: bool = true;
    const PREFERS_DOUBLE_WORDS: bool = true;
    const MAY_HAVE_QUADS: bool = true;
    const MAY_HAVE_BFLOAT_PAIRS: bool = true;
    const QUAD_BIAS: u32 = 0x8080_8080;
    type Vector = V;
    type Mask = __mmask16;

    #[inline(always)]
    fn vectorize<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: `self` proves that the processor has the features.
        unsafe { enabled(work) }
    }

    #[inline(always)]
    fn multiplies(self, packing: Packing) -> bool {
        packing != Packing::BfloatPairs || self.has_bfloat_pairs
    }

    #[inline(always)]
    fn dot_bfloat_pairs(self, a: u32, b: V, c: V) -> V {
        assert!(self.has_bfloat_pairs, "this processor does not multiply bfloat16");
        // SAFETY: that flag is set only if the processor has AVX512-BF16.
        unsafe { vdpbf16ps(c, self.splat(a), b) }
    }

    intrinsics! {
        fn prefetch(address: usize) -> () = _mm_prefetch::<_MM_HINT_T1>(address as *const i8);
        fn prefetch_to_write(address: usize) -> () =
            asm!("prefetchw [{}]", in(reg) address, options(nomem, nostack, preserves_flags));
        fn splat(bits: u32) -> V = _mm512_set1_ps(f32::from_bits(bits));
        fn load(from: &[u32]) -> V = _mm512_loadu_ps(from[..16].as_ptr().cast());
        fn store(a: V, to: &mut [u32]) -> () = _mm512_storeu_ps(to[..16].as_mut_ptr().cast(), a);
        fn load_i16(from: &[i16]) -> V = float(_mm512_cvtepi16_epi32(_mm256_loadu_si256(from[..16].as_ptr().cast())));
        fn load_pairs(from: &[i16]) -> V = _mm512_loadu_ps(from[..32].as_ptr().cast());
        fn load_quads(from: &[i16]) -> V = {
            let from = from[..64].as_ptr();
            let packed = _mm512_packs_epi16(_mm512_loadu_si512(from.cast()), _mm512_loadu_si512(from.add(32).cast()));
            float(_mm512_permutexvar_epi64(_mm512_setr_epi64(0, 2, 4, 6, 1, 3, 5, 7), packed))
        };
        fn store_i16(a: V, b: V, to: &mut [i16]) -> () = {
            // Packing interleaves `a` and `b` in runs of four lanes, and the permutation undoes that.
            let packed = _mm512_packs_epi32(int(a), int(b));
            let order = _mm512_setr_epi64(0, 2, 4, 6, 1, 3, 5, 7);
            _mm512_storeu_si512(to[..32].as_mut_ptr().cast(), _mm512_permutexvar_epi64(order, packed))
        };
        fn load_f16(from: &[i16]) -> V = _mm512_cvtph_ps(_mm256_loadu_si256(from[..16].as_ptr().cast()));
        fn store_f16(a: V, to: &mut [i16]) -> () =
            _mm256_storeu_si256(to[..16].as_mut_ptr().cast(), _mm512_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(a));

        fn add(a: V, b: V) -> V = _mm512_add_ps(a, b);
        fn sub(a: V, b: V) -> V = _mm512_sub_ps(a, b);
        fn mul(a: V, b: V) -> V = _mm512_mul_ps(a, b);
        fn div(a: V, b: V) -> V = _mm512_div_ps(a, b);
        fn min(a: V, b: V) -> V = _mm512_min_ps(a, b);
        fn max(a: V, b: V) -> V = _mm512_max_ps(a, b);
        fn mul_add(a: V, b: V, c: V) -> V = _mm512_fmadd_ps(a, b, c);
        fn sqrt(a: V) -> V = _mm512_sqrt_ps(a);
        fn round_even(a: V) -> V = _mm512_roundscale_ps::<{ _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC }>(a);
        fn trunc(a: V) -> V = _mm512_roundscale_ps::<{ _MM_FROUND_TO_ZERO | _MM_FROUND_NO_EXC }>(a);
        fn to_int(a: V) -> V = float(_mm512_cvtps_epi32(a));
        fn to_float(a: V) -> V = _mm512_cvtepi32_ps(int(a));

        fn and(a: V, b: V) -> V = _mm512_and_ps(a, b);
        fn xor(a: V, b: V) -> V = _mm512_xor_ps(a, b);
        fn add_int(a: V, b: V) -> V = float(_mm512_add_epi32(int(a), int(b)));
        fn mul_int(a: V, b: V) -> V = float(_mm512_mullo_epi32(int(a), int(b)));
        fn max_signed(a: V, b: V) -> V = float(_mm512_max_epi32(int(a), int(b)));
        fn max_unsigned(a: V, b: V) -> V = float(_mm512_max_epu32(int(a), int(b)));
        fn shift_left(a: V, b: V) -> V = float(_mm512_sllv_epi32(int(a), int(b)));
        fn shift_right(a: V, b: V) -> V = float(_mm512_srlv_epi32(int(a), int(b)));
        fn shift_right_signed(a: V, b: V) -> V = float(_mm512_srav_epi32(int(a), int(b)));
        fn dot_pairs(a: u32, b: V, c: V) -> V =
            float(_mm512_dpwssd_epi32(int(c), _mm512_set1_epi32(a as i32), int(b)));
        fn dot_quads(a: u32, b: V, c: V) -> V =
            float(_mm512_dpbusd_epi32(int(c), _mm512_set1_epi32(a as i32), int(b)));
        fn add_highest_bytes(sums: V, a: V, b: V) -> V = {
            let high_halves = _mm512_mask_blend_epi16(0xaaaa_aaaa, _mm512_srli_epi32::<16>(int(a)), int(b));
            float(_mm512_add_epi16(int(sums), _mm512_srai_epi16::<8>(high_halves)))
        };
        fn splat_double(words: u64) -> V = float(_mm512_set1_epi64(words as i64));
        fn dot_lanes(a: V, b: V, c: V) -> V = float(_mm512_dpwssd_epi32(int(c), int(a), int(b)));
        fn add_neighbours(a: V, b: V) -> V = {
            let even = _mm512_setr_epi32(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
            let odd = _mm512_add_epi32(even, _mm512_set1_epi32(1));
            let [a, b] = [int(a), int(b)];
            float(_mm512_add_epi32(_mm512_permutex2var_epi32(a, even, b), _mm512_permutex2var_epi32(a, odd, b)))
        };
        fn zip(a: V, b: V) -> [V; 2] = {
            let first = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
            let second = _mm512_add_epi32(first, _mm512_set1_epi32(8));
            [_mm512_permutex2var_ps(a, first, b), _mm512_permutex2var_ps(a, second, b)]
        };
        // Multiplying by ±1 widens first, so the magnitude of −32768 does not wrap.
        fn pair_magnitudes(a: V) -> V = {
            let signs = _mm512_or_si512(_mm512_srai_epi16::<15>(int(a)), _mm512_set1_epi16(1));
            float(_mm512_madd_epi16(int(a), signs))
        };

        fn less(a: V, b: V) -> __mmask16 = _mm512_cmp_ps_mask::<_CMP_LT_OQ>(a, b);
        fn equal(a: V, b: V) -> __mmask16 = _mm512_cmp_ps_mask::<_CMP_EQ_OQ>(a, b);
        fn less_int(a: V, b: V) -> __mmask16 = _mm512_cmplt_epi32_mask(int(a), int(b));
        fn select(mask: __mmask16, a: V, b: V) -> V = _mm512_mask_blend_ps(mask, b, a);
        fn count(mask: __mmask16) -> u32 = _cvtmask16_u32(mask).count_ones();
    }
}
