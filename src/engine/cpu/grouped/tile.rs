//! The inner loop of all three depthwise kernels: a few sums for each of some channels, kept in registers.
//!
//! Each term multiplies one *shared* pixel by several equally *spaced* ones, channel by channel:
//!
//! | Kernel                  | A term is | Shared      | Spaced                                     |
//! | ----------------------- | --------- | ----------- | ------------------------------------------ |
//! | forward, input gradient | a tap     | its weights | what it reads for each pixel of the result |
//! | filter gradient         | a pixel   | its delta   | what each tap of a row reads for it        |

use super::super::conv::exact;
use super::super::simd::Simd;

/// With two vectors across, a tile reads whole cache lines on AVX2, and four sums fit sixteen registers.
pub const VECTORS: usize = 2;

/// The number of channels in a tile.
pub const fn tile_width<S: Simd>() -> usize {
    VECTORS * S::LANES
}

/// The most products that a run of an exact sum may hold, given the operands' Γ. It is at least 1.
pub fn run_terms(left_max_mantissa: f64, right_max_mantissa: f64) -> usize {
    let bound = exact::Bound::new(left_max_mantissa, right_max_mantissa);
    bound.run_magnitude as usize / (right_max_mantissa as usize).max(1)
}

/// `SUMS` sums for each channel. If they are `EXACT`, they have the two parts that [`exact`] describes.
/// Otherwise they are floats, in `low` alone.
pub struct Tile<S: Simd, const EXACT: bool, const SUMS: usize> {
    simd: S,
    pub low: [[S::Vector; VECTORS]; SUMS],
    pub high: [[S::Vector; VECTORS]; SUMS],
}

impl<S: Simd, const EXACT: bool, const SUMS: usize> Tile<S, EXACT, SUMS> {
    #[inline(always)]
    pub fn zero(simd: S) -> Self {
        let zeros = [[simd.splat(0); VECTORS]; SUMS];
        Self { simd, low: zeros, high: zeros }
    }

    /// Adds a term to each sum. The pixel for sum k starts at `spaced[k][at]`.
    #[inline(always)]
    pub fn add_term(&mut self, shared: &[u32], spaced: &Spaced<SUMS>, at: usize) {
        let simd = self.simd;
        let shared = &shared[..tile_width::<S>()];
        for (sums, pixels) in self.low.iter_mut().zip(spaced) {
            let pixel = &pixels[at..at + tile_width::<S>()];
            for (vector, sum) in sums.iter_mut().enumerate() {
                let left = simd.load(&pixel[vector * S::LANES..]);
                let right = simd.load(&shared[vector * S::LANES..]);
                *sum = if EXACT {
                    simd.add_int(*sum, simd.mul_int(left, right))
                } else {
                    simd.mul_add(left, right, *sum)
                };
            }
        }
    }

    /// Ends a run of exact sums.
    #[inline(always)]
    pub fn carry(&mut self) {
        let simd = self.simd;
        for sum in 0..SUMS {
            for vector in 0..VECTORS {
                let low = self.low[sum][vector];
                self.high[sum][vector] = simd.add_int(self.high[sum][vector], exact::carry(simd, low));
                self.low[sum][vector] = exact::remainder(simd, low);
            }
        }
    }
}

/// Views of the same words, each starting one spacing after the last.
pub type Spaced<'a, const SUMS: usize> = [&'a [u32]; SUMS];

/// The views have one length, so that a single bounds check serves all of a term's loads.
#[inline(always)]
pub fn spaced<const SUMS: usize>(words: &[u32], spacing: usize) -> Spaced<'_, SUMS> {
    let len = words.len() - (SUMS - 1) * spacing;
    let mut views = [words; SUMS];
    for (index, view) in views.iter_mut().enumerate() {
        *view = &words[index * spacing..][..len];
    }
    views
}
