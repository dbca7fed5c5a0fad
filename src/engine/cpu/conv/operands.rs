//! The two operands of a product, and the copies that turn their codes into words.

use super::exact::Bound;
use crate::engine::QTensor;
use crate::engine::cpu::prefetch::{Footprint, Rectangle};
use crate::engine::cpu::simd::Simd;
use crate::engine::cpu::source::{Codes, integers};

/// A position past the end of any tensor, where loads give zeros. When a sum has an odd number of terms, the
/// second half of its last word is read from here. Adding a real position to it cannot overflow.
pub const PAST_THE_END: usize = usize::MAX / 2;

/// The two operands of a product.
#[derive(Clone, Copy)]
pub struct Operands<'a> {
    /// The operand that is broadcast one word at a time.
    pub left: Words<'a>,
    /// The operand that is packed into panels.
    pub right: Words<'a>,
    /// The factor that turns a sum of products of codes into a value.
    pub scale: f64,
    /// Present if both operands are int16 mantissas, which are multiplied as integers.
    pub bound: Option<Bound>,
}

impl<'a> Operands<'a> {
    pub fn new(left: &'a QTensor, right: &'a QTensor) -> Self {
        let scale = left.scale() * right.scale();
        match (left.codes(), right.codes()) {
            (Codes::I16(left_codes), Codes::I16(right_codes)) => Operands {
                left: Words::Pairs(left_codes),
                right: Words::Pairs(right_codes),
                scale,
                bound: Some(Bound::new(left.max_mantissa, right.max_mantissa)),
            },
            (left_codes, right_codes) => Operands {
                left: Words::Floats(left_codes),
                right: Words::Floats(right_codes),
                scale,
                bound: None,
            },
        }
    }

    pub fn are_integers(&self) -> bool {
        self.bound.is_some()
    }

    pub fn terms_per_word(&self) -> usize {
        if self.are_integers() { 2 } else { 1 }
    }

    /// Whether the last pass can leave sums of this many terms as float32. If it cannot, they are rounded
    /// afterwards by [`round_all`](super::exact::round_all).
    pub fn rounds_in_last_pass(&self, terms: usize) -> bool {
        self.bound.is_none_or(|bound| bound.fits_two_floats(terms))
    }

    /// The length of a buffer for the high parts of this many sums. Float sums have no high parts.
    pub fn high_parts_len(&self, sums: usize) -> usize {
        if self.are_integers() { sums } else { 0 }
    }
}

/// A tensor's codes, and the way in which they become words.
#[derive(Clone, Copy)]
pub enum Words<'a> {
    /// Two int16 mantissas make a word.
    Pairs(&'a [i16]),
    /// Each code is widened to a float32.
    Floats(Codes<'a>),
}

/// The rows that [`Words::copy_rows`] copies.
#[derive(Clone, Copy)]
pub struct RowCopy {
    /// The position in the tensor of the first row.
    pub start: usize,
    /// The position of the codes that become the second halves of that row's words. Floats ignore it.
    pub partner_start: usize,
    pub rows: usize,
    pub vectors_per_row: usize,
    /// Codes from one row to the next in the tensor.
    pub source_pitch: usize,
    /// Words from one row to the next in the copy.
    pub target_pitch: usize,
}

impl<'a> Words<'a> {
    pub fn footprint(self, part: Rectangle) -> Footprint {
        match self {
            Self::Pairs(codes) => Footprint::of(codes, part),
            Self::Floats(codes) => codes.footprint(part),
        }
    }

    /// The tensor itself, if its pixels of `channels` codes are whole words already.
    pub fn in_place(self, channels: usize) -> Option<&'a [u32]> {
        match self {
            Self::Pairs(codes) if channels.is_multiple_of(2) => bytemuck::try_cast_slice(codes).ok(),
            Self::Floats(Codes::F32(codes)) => Some(bytemuck::cast_slice(codes)),
            _ => None,
        }
    }

    /// Copies `[pixels, channels]` codes from the position `start` on. Integer words pair neighbouring
    /// channels. Up to a vector of words after the copy may be overwritten.
    #[inline(always)]
    pub fn copy_pixels<S: Simd>(
        self,
        simd: S,
        start: usize,
        pixels: usize,
        channels: usize,
        target: &mut [u32],
    ) {
        let len = pixels * channels;
        match self {
            Self::Floats(codes) => codes.widen(simd, start, len, target),
            Self::Pairs(codes) => {
                let source = &codes[start..start + len];
                let target: &mut [i16] = bytemuck::cast_slice_mut(target);
                match channels {
                    _ if channels.is_multiple_of(2) => target[..len].copy_from_slice(source),
                    // Grey and colour images get copies of the loop in which the length of a pixel is a constant.
                    1 => copy_odd_pixels(source, 1, target),
                    3 => copy_odd_pixels(source, 3, target),
                    _ => copy_odd_pixels(source, channels, target),
                }
            }
        }
    }

    /// Copies rows of whole vectors. An integer word pairs a code with its partner from elsewhere in the
    /// tensor.
    #[inline(always)]
    pub fn copy_rows<S: Simd>(self, simd: S, copy: RowCopy, target: &mut [u32]) {
        let RowCopy { start, partner_start, rows, vectors_per_row, source_pitch, target_pitch } = copy;
        // The macro gives each kind of code its own loops, so that the kind is not tested for every vector.
        macro_rules! copy_each {
            (|$at:ident| $vector:expr) => {
                for row in 0..rows {
                    for column in (0..vectors_per_row).map(|vector| vector * S::LANES) {
                        let $at = row * source_pitch + column;
                        simd.store($vector, &mut target[row * target_pitch + column..]);
                    }
                }
            };
        }
        match self {
            Self::Floats(Codes::F32(codes)) => copy_each!(|at| Codes::F32(codes).vector(simd, start + at)),
            Self::Floats(Codes::F16(codes)) => copy_each!(|at| Codes::F16(codes).vector(simd, start + at)),
            Self::Floats(codes) => copy_each!(|at| codes.vector(simd, start + at)),
            Self::Pairs(codes) => copy_each!(|at| {
                let first_halves = simd.and(integers(simd, codes, start + at), simd.splat(0xffff));
                let second_halves =
                    simd.shift_left(integers(simd, codes, partner_start + at), simd.splat(16));
                simd.xor(first_halves, second_halves)
            }),
        }
    }
}

/// Copies pixels that have an odd number of channels, and ends each with a zero to fill its last word.
#[inline(always)]
fn copy_odd_pixels(source: &[i16], channels: usize, target: &mut [i16]) {
    for (pixel, padded) in source.chunks_exact(channels).zip(target.chunks_exact_mut(channels + 1)) {
        padded[..channels].copy_from_slice(pixel);
        padded[channels] = 0;
    }
}
