//! Vector instructions behind tokens. A token exists only if the processor has its instructions, so
//! kernels are safe code, written once for any [`Simd`].

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
mod neon;
mod portable;
mod wide;

use serde::{Deserialize, Serialize};

#[cfg(all(target_arch = "aarch64", target_endian = "little"))]
pub use neon::Neon;
pub use portable::Portable;
pub use wide::{MAX_WIDE_LANES, Wide};
#[cfg(target_arch = "x86_64")]
pub use {avx2::Avx2, avx512::Avx512};

/// The lanes of the widest vector on any processor. A [`Wide`] is four vectors.
pub const MAX_LANES: usize = MAX_WIDE_LANES / 4;

/// An instruction set by name, as in a config.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Isa {
    /// The best that the processor has.
    #[default]
    Auto,
    Avx512,
    Avx2,
    Neon,
    Portable,
}

impl Isa {
    /// Every instruction set of any processor, the fastest first.
    pub const ALL: [Self; 4] = [Self::Avx512, Self::Avx2, Self::Neon, Self::Portable];
}

/// What the 32-bit *words* of a matrix product hold.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Packing {
    /// One float32.
    #[default]
    Floats,
    /// Two bfloat16, with the earlier term in the high half.
    BfloatPairs,
    /// Two int16, with the earlier term in the low half.
    Pairs,
    /// Four int8, from the lowest byte up.
    Quads,
}

impl Packing {
    /// In the order of their numbers, which stand for them as constant parameters.
    pub const ALL: [Self; 4] = [Self::Floats, Self::BfloatPairs, Self::Pairs, Self::Quads];

    pub const fn is_integer(self) -> bool {
        matches!(self, Self::Pairs | Self::Quads)
    }

    pub const fn terms(self) -> usize {
        match self {
            Self::Floats => 1,
            Self::BfloatPairs | Self::Pairs => 2,
            Self::Quads => 4,
        }
    }
}

/// Operations on vectors of 32-bit lanes. A lane is a float, an integer or a pair of 16-bit
/// integers, as each operation says. Loads and stores panic if the slice is too short.
///
/// Every implementation gives the same bits in each lane, but for the sign and payload of a NaN.
pub trait Simd: Copy + Send + Sync + 'static {
    const ISA: Isa;
    /// The 32-bit lanes of one vector.
    const LANES: usize;
    /// A matrix product keeps a tile of its sums in registers. This is how many rows fit, at most 8, when the
    /// tile is two vectors wide and its sums are integers.
    const INTEGER_TILE_ROWS: usize;
    /// As [`Self::INTEGER_TILE_ROWS`], for float sums. A fused multiply-add needs no register for the product, so more
    /// may fit.
    const FLOAT_TILE_ROWS: usize = Self::INTEGER_TILE_ROWS;
    /// The width of the widest tile, in vectors: 2, or 4 if the registers hold six rows of four.
    const MAX_TILE_VECTORS: usize = 2;
    /// Whether a product's inner loop leaves the processor room for a prefetch in each turn.
    const PREFETCHES_AS_IT_MULTIPLIES: bool = false;
    /// Whether a tile that is one vector wide waits for its loads, so that it gains by loading two words at a time.
    const PREFERS_DOUBLE_WORDS: bool = false;
    /// Whether any processor with these instructions has [`Self::dot_quads`], and [`Self::dot_bfloat_pairs`].
    const MAY_HAVE_QUADS: bool = false;
    const MAY_HAVE_BFLOAT_PAIRS: bool = false;
    /// The bits to flip in a word of int8 before it is the first operand of [`Self::dot_quads`]. Where that takes
    /// unsigned bytes, flipping their top bits adds 128 to each.
    const QUAD_BIAS: u32 = 0;
    type Vector: Copy;
    type Mask: Copy;

    /// Runs `work` compiled for these instructions. It and all it calls must be `#[inline(always)]`.
    fn vectorize<T>(self, work: impl FnOnce() -> T) -> T;

    /// Whether this processor can multiply such words.
    fn multiplies(self, packing: Packing) -> bool {
        matches!(packing, Packing::Floats | Packing::Pairs)
    }

    /// Asks for the cache line at any address, valid or not.
    #[inline(always)]
    fn prefetch(self, _address: usize) {}

    /// The same for a line that is about to be written. Another core's copy of it is then dropped at once.
    #[inline(always)]
    fn prefetch_to_write(self, address: usize) {
        self.prefetch(address)
    }

    fn splat(self, bits: u32) -> Self::Vector;
    fn load(self, from: &[u32]) -> Self::Vector;
    fn store(self, a: Self::Vector, to: &mut [u32]);
    /// Widens int16 to integers.
    fn load_i16(self, from: &[i16]) -> Self::Vector;
    /// Two neighbouring int16 in each lane.
    fn load_pairs(self, from: &[i16]) -> Self::Vector;
    /// Four neighbouring int16, which must fit int8, in each lane. It is needed only with [`Self::dot_quads`].
    fn load_quads(self, _from: &[i16]) -> Self::Vector {
        unreachable!("this processor does not multiply int8")
    }
    /// Narrows two vectors of integers, which must fit, to int16.
    fn store_i16(self, a: Self::Vector, b: Self::Vector, to: &mut [i16]);
    /// Widens the bits of float16 to floats.
    fn load_f16(self, from: &[i16]) -> Self::Vector;
    /// Rounds floats to the bits of float16: to nearest, ties to even.
    fn store_f16(self, a: Self::Vector, to: &mut [i16]);

    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn sub(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn mul(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn div(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Gives `b` if either is NaN, or if they are equal.
    fn min(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Gives `b` if either is NaN, or if they are equal.
    fn max(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// a · b + c, rounded once.
    fn mul_add(self, a: Self::Vector, b: Self::Vector, c: Self::Vector) -> Self::Vector;
    fn sqrt(self, a: Self::Vector) -> Self::Vector;
    fn round_even(self, a: Self::Vector) -> Self::Vector;
    fn trunc(self, a: Self::Vector) -> Self::Vector;
    /// Rounds floats that fit 16 bits to integers: to nearest, ties to even.
    fn to_int(self, a: Self::Vector) -> Self::Vector;
    /// Converts signed integers to floats.
    fn to_float(self, a: Self::Vector) -> Self::Vector;

    fn and(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn add_int(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn mul_int(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn max_signed(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn max_unsigned(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// The three shifts move each lane of `a` by the number of bits in the same lane of `b`.
    fn shift_left(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn shift_right(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn shift_right_signed(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// c + a₀·b₀ + a₁·b₁ over pairs of int16, wrapping. All lanes share the one pair `a`.
    fn dot_pairs(self, a: u32, b: Self::Vector, c: Self::Vector) -> Self::Vector;
    /// c + Σ aᵢ·bᵢ over four bytes. All lanes share `a`, whose bytes are unsigned if there is a [`Self::QUAD_BIAS`].
    fn dot_quads(self, _a: u32, _b: Self::Vector, _c: Self::Vector) -> Self::Vector {
        unreachable!("this processor does not multiply int8")
    }
    /// Two fused multiply-adds onto `c`: of the high halves' bfloat16, and then of the low halves'. Unlike
    /// [`Self::mul_add`], it takes every subnormal as zero.
    fn dot_bfloat_pairs(self, _a: u32, _b: Self::Vector, _c: Self::Vector) -> Self::Vector {
        unreachable!("this processor does not multiply bfloat16")
    }
    /// Adds the highest byte of `a`, with its sign, to the low int16 of each lane of `sums`, and that of `b` to the high one.
    fn add_highest_bytes(self, sums: Self::Vector, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// Two words by turns in all lanes. It is needed only if the processor [`Self::PREFERS_DOUBLE_WORDS`].
    fn splat_double(self, _words: u64) -> Self::Vector {
        unreachable!("this processor takes one word at a time")
    }
    /// The same as [`Self::dot_pairs`], with a pair of its own in each lane of `a`. It is needed only then too.
    fn dot_lanes(self, _a: Self::Vector, _b: Self::Vector, _c: Self::Vector) -> Self::Vector {
        unreachable!("this processor takes one word at a time")
    }
    /// a₀ + a₁, a₂ + a₃, … and then the same of `b`, in integers. It is needed only then too.
    fn add_neighbours(self, _a: Self::Vector, _b: Self::Vector) -> Self::Vector {
        unreachable!("this processor takes one word at a time")
    }
    /// The lanes of `a` and `b` by turns: a₀ b₀ a₁ b₁ …
    fn zip(self, a: Self::Vector, b: Self::Vector) -> [Self::Vector; 2];
    /// |a₀| + |a₁| over pairs of int16.
    fn pair_magnitudes(self, a: Self::Vector) -> Self::Vector;

    /// Compares floats. It is false if either is NaN.
    fn less(self, a: Self::Vector, b: Self::Vector) -> Self::Mask;
    /// Compares floats. It is false if either is NaN.
    fn equal(self, a: Self::Vector, b: Self::Vector) -> Self::Mask;
    /// Compares signed integers.
    fn less_int(self, a: Self::Vector, b: Self::Vector) -> Self::Mask;
    /// `a` in the lanes where the mask is true, and `b` in the others.
    fn select(self, mask: Self::Mask, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// The number of lanes where the mask is true.
    fn count(self, mask: Self::Mask) -> u32;
}

/// Transposes the square whose rows are the first [`Simd::LANES`] of these vectors.
#[inline(always)]
pub fn transpose<S: Simd>(simd: S, mut rows: [S::Vector; MAX_LANES]) -> [S::Vector; MAX_LANES] {
    let half = S::LANES / 2;
    for _ in 0..S::LANES.ilog2() {
        let before = rows;
        for row in 0..half {
            [rows[2 * row], rows[2 * row + 1]] = simd.zip(before[row], before[row + half]);
        }
    }
    rows
}

/// Defines methods of [`Simd`] whose bodies are intrinsics.
#[allow(unused_macros, reason = "some processors have only the portable code")]
macro_rules! intrinsics {
    ($(fn $name:ident($($argument:ident: $kind:ty),*) -> $result:ty = $body:expr;)*) => {$(
        #[inline(always)]
        fn $name(self, $($argument: $kind),*) -> $result {
            // SAFETY: `self` proves that the processor has the instructions. Pointers come from
            // slices that the body first cuts to the length that the instruction touches.
            unsafe { $body }
        }
    )*};
}
#[allow(unused_imports, reason = "some processors have only the portable code")]
use intrinsics;
