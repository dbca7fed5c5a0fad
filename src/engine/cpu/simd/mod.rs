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
    type Vector: Copy;
    type Mask: Copy;

    /// Runs `work` compiled for these instructions. It and all it calls must be `#[inline(always)]`.
    fn vectorize<T>(self, work: impl FnOnce() -> T) -> T;

    /// Asks for the cache line at any address, valid or not.
    #[inline(always)]
    fn prefetch(self, _address: usize) {}

    fn splat(self, bits: u32) -> Self::Vector;
    fn load(self, from: &[u32]) -> Self::Vector;
    fn store(self, a: Self::Vector, to: &mut [u32]);
    /// Widens int16 to integers.
    fn load_i16(self, from: &[i16]) -> Self::Vector;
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
