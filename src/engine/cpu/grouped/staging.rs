//! Staging a depthwise kernel's operands: each code is widened to a 32-bit word once, however many taps read
//! it, and the zeros of the padding are written out, so that the inner loop has no special cases.

use std::ops::Range;

use super::super::memory::{OPERAND_SCRATCH, Scratch};
use super::super::simd::{MAX_WIDE_LANES, Simd};
use super::super::source::Codes;
use crate::engine::QTensor;

/// An operand, to be read as words.
#[derive(Clone, Copy)]
pub enum WordSource<'a> {
    /// A word is a mantissa as an int32. The other operand is of this kind too, and sums are exact.
    Integers(&'a [i16]),
    /// A word is a code as a float32.
    Floats(Codes<'a>),
}

impl<'a> WordSource<'a> {
    /// The two operands of a product.
    pub fn pair(left: &'a QTensor, right: &'a QTensor) -> [Self; 2] {
        match [left.codes(), right.codes()] {
            [Codes::I16(left), Codes::I16(right)] => [left, right].map(Self::Integers),
            codes => codes.map(Self::Floats),
        }
    }

    /// Widens the codes at `positions` into `to`, and may write junk over up to [`MAX_WIDE_LANES`] words after them.
    pub fn widen<S: Simd>(self, simd: S, positions: Range<usize>, to: &mut [u32]) {
        simd.vectorize(
            #[inline(always)]
            || match self {
                Self::Integers(mantissas) => {
                    for (word, &mantissa) in to.iter_mut().zip(&mantissas[positions]) {
                        *word = i32::from(mantissa) as u32;
                    }
                }
                Self::Floats(codes) => codes.widen(simd, positions.start, positions.len(), to),
            },
        );
    }
}

/// How the rows of a tensor are staged. Lengths are in words.
#[derive(Clone, Copy)]
pub struct RowLayout {
    /// The zeros before a row.
    margin: usize,
    /// The length of a row in the tensor.
    row_len: usize,
    /// From one staged row to the next.
    pitch: usize,
    /// The number of rows that are staged at a time.
    slots: usize,
    channels: usize,
}

impl RowLayout {
    /// For a tensor of `shape` whose `columns` are read, which may reach beyond it on both sides. The rows that
    /// are read together lie in one image, within `extent` rows.
    pub fn new(shape: [usize; 4], columns: Range<isize>, extent: usize) -> Self {
        let [_, height, width, channels] = shape;
        let margin = columns.start.min(0).unsigned_abs() * channels;
        let padded_len = margin + columns.end.max(width as isize) as usize * channels;
        // The last vector of the last pixel may run past its channels.
        let pitch = (padded_len + MAX_WIDE_LANES).next_multiple_of(MAX_WIDE_LANES);
        Self { margin, row_len: width * channels, pitch, slots: extent.min(height), channels }
    }

    /// Where a column starts in a staged row.
    pub fn column_start(&self, column: isize) -> usize {
        self.margin.wrapping_add_signed(column * self.channels as isize)
    }
}

/// The rows that lie under a window. As the window moves down, each new row replaces one that it has left.
pub struct StagedRows<'a> {
    operand: WordSource<'a>,
    layout: RowLayout,
    words: Scratch,
    /// The row that each slot holds.
    held: Vec<Option<usize>>,
}

impl<'a> StagedRows<'a> {
    pub fn new(operand: WordSource<'a>, layout: RowLayout) -> Self {
        let words = Scratch::new(&OPERAND_SCRATCH, layout.slots * layout.pitch);
        Self { operand, layout, words, held: vec![None; layout.slots] }
    }

    /// Stages a row, counted through the whole batch, and says where it starts in [`Self::words`].
    pub fn stage<S: Simd>(&mut self, simd: S, row: usize) -> usize {
        let RowLayout { margin, row_len, pitch, slots, .. } = self.layout;
        let slot = row % slots;
        if self.held[slot] != Some(row) {
            self.held[slot] = Some(row);
            let staged = &mut self.words.buffer[slot * pitch..][..pitch];
            staged[..margin].fill(0);
            self.operand.widen(simd, row * row_len..(row + 1) * row_len, &mut staged[margin..]);
            staged[margin + row_len..].fill(0);
        }
        slot * pitch
    }

    pub fn words(&self) -> &[u32] {
        &self.words.buffer
    }
}
