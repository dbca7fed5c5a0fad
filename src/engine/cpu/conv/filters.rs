//! Packing filters into panels.

use std::ops::Range;

use super::super::prefetch::{Rectangle, Stretch};
use super::super::simd::{Simd, WIDEST};
use super::panels::Panels;
use super::{NOWHERE, Operands};

/// A filter as the right operand of a convolution, or of its transpose.
pub struct Filter<'a> {
    pub operands: Operands<'a>,
    pub inputs: usize,
    pub outputs: usize,
    pub transposed: bool,
}

impl Filter<'_> {
    /// The words that each tap adds to the sum.
    pub fn words_per_tap(&self) -> usize {
        (if self.transposed { self.outputs } else { self.inputs }).div_ceil(self.operands.per_word())
    }

    /// The memory that [`Self::pack`] would read, as far as the end of the first tap.
    pub fn stretch(&self, taps: &[usize], depth: Range<usize>, columns: Range<usize>) -> Stretch {
        let (per_tap, per_word) = (self.words_per_tap(), self.operands.per_word());
        let Some(&tap) = taps.get(depth.start / per_tap) else { return Stretch::default() };
        let first = depth.start % per_tap;
        let terms = first * per_word..per_tap.min(first + depth.len()) * per_word;
        let (rows, columns) = if self.transposed { (columns, terms) } else { (terms, columns) };
        let rows = tap * self.inputs + rows.start..tap * self.inputs + rows.end;
        self.operands.right.stretch(Rectangle { rows, columns, width: self.outputs })
    }

    /// Packs the words `depth` of the sum over `taps`, for some of the result's channels.
    #[inline(never)]
    pub fn pack<S: Simd>(
        &self,
        simd: S,
        taps: &[usize],
        depth: Range<usize>,
        columns: Range<usize>,
        into: &mut Panels,
    ) {
        into.reshape::<S>(depth.len(), columns.len());
        let per_tap = self.words_per_tap();
        simd.vectorize(
            #[inline(always)]
            || {
                for (index, &tap) in
                    taps.iter().enumerate().take(depth.end.div_ceil(per_tap)).skip(depth.start / per_tap)
                {
                    let first = index * per_tap;
                    let words = depth.start.max(first) - first..depth.end.min(first + per_tap) - first;
                    for (column, width, panel) in into.panels_mut::<S>() {
                        let to =
                            &mut panel[(first + words.start - depth.start) * width..][..words.len() * width];
                        let columns = columns.start + column..columns.end.min(columns.start + column + width);
                        match self.transposed {
                            true => self.pack_transposed(simd, tap, words.clone(), columns, to),
                            false => self.pack_plain(simd, tap, words.clone(), columns, to),
                        }
                    }
                }
                if let Some(bound) = self.operands.bound {
                    into.find_runs(simd, bound, 1);
                }
            },
        );
    }

    /// Rows are input channels, so each is contiguous in the filter.
    #[inline(always)]
    fn pack_plain<S: Simd>(
        &self,
        simd: S,
        tap: usize,
        words: Range<usize>,
        columns: Range<usize>,
        to: &mut [u32],
    ) {
        let (width, per_word) = (to.len() / words.len(), self.operands.per_word());
        let (source, pitches) = (self.operands.right, [per_word * self.outputs, width]);
        let start = |word: usize| (tap * self.inputs + word * per_word) * self.outputs + columns.start;
        let whole = words.end.min(self.inputs / per_word) - words.start;
        let (first, last) = (start(words.start), start(words.end - 1));
        source.interleave(simd, [first, first + self.outputs], whole, width / S::LANES, pitches, to);
        source.interleave(
            simd,
            [last, NOWHERE],
            words.len() - whole,
            width / S::LANES,
            pitches,
            &mut to[whole * width..],
        );
    }

    /// Rows are output channels, so each column is contiguous in the filter.
    #[inline(always)]
    fn pack_transposed<S: Simd>(
        &self,
        simd: S,
        tap: usize,
        words: Range<usize>,
        columns: Range<usize>,
        to: &mut [u32],
    ) {
        let (width, per_word) = (to.len() / words.len(), self.operands.per_word());
        let first = words.start * per_word;
        let codes = (words.end * per_word).min(self.outputs) - first;
        if columns.len() < width {
            to.fill(0);
        }
        let mut line = [0; super::sliding::DEPTH + WIDEST];
        for (column, input) in columns.enumerate() {
            self.operands.right.copy_pixels(
                simd,
                (tap * self.inputs + input) * self.outputs + first,
                1,
                codes,
                &mut line,
            );
            for (row, &word) in to.chunks_exact_mut(width).zip(&line) {
                row[column] = word;
            }
        }
    }
}
