//! The three convolution kernels, as matrix products over *words*.
//!
//! A word is 32 bits: one float, or two int16 mantissas that are neighbours along the sum. Once its
//! operands are words, one routine ([`product`]) multiplies both kinds.
//!
//! The order of a float sum follows from how the work is cut, so every cut is decided by the shapes
//! alone, never by the width of this processor's vectors.

pub mod exact;
mod filter_gradient;
mod filters;
mod geometry;
mod panels;
mod product;
mod sliding;

use anyhow::Result;

pub use filter_gradient::filter_gradient;
pub use product::peak;
pub use sliding::{forward, input_gradient};

use super::prefetch::{Rectangle, Stretch};
use super::simd::{Simd, WIDEST};
use super::source::{Codes, Held, integers};
use crate::engine::QTensor;

/// Blocks of output channels are multiples of this, so that they are whole panels on every processor.
const BLOCK_COLUMNS: usize = WIDEST;

/// The two operands of a product. `left` is broadcast a word at a time, and `right` is packed into panels.
#[derive(Clone, Copy)]
struct Operands<'a> {
    left: Words<'a>,
    right: Words<'a>,
    /// Turns a sum of products of codes into a value.
    scale: f64,
    /// Present on the integer path.
    bound: Option<exact::Bound>,
}

impl<'a> Operands<'a> {
    fn new(stored: [&QTensor; 2], held: &'a [Held; 2]) -> Result<Self> {
        let scale = stored[0].scale() * stored[1].scale();
        Ok(match (held[0].source()?.codes, held[1].source()?.codes) {
            (Codes::I16(left), Codes::I16(right)) => {
                let bound = exact::Bound::new(stored[0].max_mantissa, stored[1].max_mantissa);
                Self { left: Words::Pairs(left), right: Words::Pairs(right), scale, bound: Some(bound) }
            }
            (left, right) => {
                Self { left: Words::Floats(left), right: Words::Floats(right), scale, bound: None }
            }
        })
    }

    /// Whether the last pass can leave sums of this many terms as float32. If not, they take
    /// [`exact::round_all`].
    fn rounds_in_last_pass(&self, terms: usize) -> bool {
        self.bound.is_none_or(|bound| bound.fits_two_floats(terms))
    }

    /// The room that the high parts of `sums` sums need.
    fn high_len(&self, sums: usize) -> usize {
        if self.bound.is_some() { sums } else { 0 }
    }

    /// Terms of the sum in each word.
    fn per_word(&self) -> usize {
        if self.bound.is_some() { 2 } else { 1 }
    }
}

/// An operand, to be read as words.
#[derive(Clone, Copy)]
enum Words<'a> {
    Pairs(&'a [i16]),
    Floats(Codes<'a>),
}

/// Beyond the end of any tensor, where loads give zeros: the partner of an odd one out.
const NOWHERE: usize = usize::MAX / 2;

impl<'a> Words<'a> {
    fn stretch(self, part: Rectangle) -> Stretch {
        match self {
            Self::Pairs(codes) => Stretch::of(codes, part),
            Self::Floats(codes) => codes.stretch(part),
        }
    }

    /// The tensor itself, if its pixels of `channels` codes are whole words already.
    fn in_place(self, channels: usize) -> Option<&'a [u32]> {
        match self {
            Self::Pairs(codes) if channels.is_multiple_of(2) => bytemuck::try_cast_slice(codes).ok(),
            Self::Floats(Codes::F32(codes)) => Some(bytemuck::cast_slice(codes)),
            _ => None,
        }
    }

    /// Copies `pixels` pixels from position `at`, pairing neighbouring channels. May write junk over
    /// up to a vector's worth of words after them.
    #[inline(always)]
    fn copy_pixels<S: Simd>(self, simd: S, at: usize, pixels: usize, channels: usize, to: &mut [u32]) {
        let len = pixels * channels;
        match self {
            Self::Floats(codes) => codes.widen(simd, at, len, to),
            Self::Pairs(codes) => {
                let (from, to): (_, &mut [i16]) = (&codes[at..at + len], bytemuck::cast_slice_mut(to));
                match channels {
                    _ if channels.is_multiple_of(2) => to[..len].copy_from_slice(from),
                    3 => pad_pixels(from, 3, to),
                    _ => pad_pixels(from, channels, to),
                }
            }
        }
    }

    /// Copies `rows` rows of `vectors` vectors of words, pairing each code from `starts[0]` on with its
    /// counterpart from `starts[1]` on. Rows lie `pitches[0]` apart in the tensor and `pitches[1]` in `to`.
    #[inline(always)]
    fn interleave<S: Simd>(
        self,
        simd: S,
        starts: [usize; 2],
        rows: usize,
        vectors: usize,
        pitches: [usize; 2],
        to: &mut [u32],
    ) {
        // The choice of source is made once, outside the loops.
        macro_rules! copy {
            (|$at:ident| $vector:expr) => {
                for row in 0..rows {
                    for vector in (0..vectors).map(|vector| vector * S::LANES) {
                        let $at = row * pitches[0] + vector;
                        simd.store($vector, &mut to[row * pitches[1] + vector..]);
                    }
                }
            };
        }
        let [first, second] = starts;
        match self {
            Self::Floats(Codes::F32(codes)) => copy!(|at| Codes::F32(codes).vector(simd, first + at)),
            Self::Floats(Codes::F16(codes)) => copy!(|at| Codes::F16(codes).vector(simd, first + at)),
            Self::Floats(codes) => copy!(|at| codes.vector(simd, first + at)),
            Self::Pairs(codes) => copy!(|at| {
                let low = simd.and(integers(simd, codes, first + at), simd.splat(0xffff));
                simd.xor(low, simd.shift_left(integers(simd, codes, second + at), simd.splat(16)))
            }),
        }
    }
}

/// Copies pixels with an odd number of channels, adding a zero to each.
#[inline(always)]
fn pad_pixels(from: &[i16], channels: usize, to: &mut [i16]) {
    for (from, to) in from.chunks_exact(channels).zip(to.chunks_exact_mut(channels + 1)) {
        to[..channels].copy_from_slice(from);
        to[channels] = 0;
    }
}
