//! Packing filters into panels.

use std::ops::Range;

use super::super::simd::{Simd, WIDEST};
use super::product::Panels;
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
        let width = to.len() / words.len();
        for (word, to) in words.zip(to.chunks_exact_mut(width)) {
            let input = word * self.operands.per_word();
            let at = (tap * self.inputs + input) * self.outputs + columns.start;
            let partner = if input + 1 < self.inputs { at + self.outputs } else { NOWHERE };
            for (vector, to) in to.chunks_exact_mut(S::LANES).enumerate() {
                simd.store(
                    self.operands.right.interleaved(
                        simd,
                        at + vector * S::LANES,
                        partner + vector * S::LANES,
                    ),
                    to,
                );
            }
        }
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
