//! Packing a filter into panels, as the right operand of a sliding convolution.

use std::ops::Range;

use super::phases::Pass;
use crate::engine::cpu::conv::geometry::{ConvShape, Direction};
use crate::engine::cpu::conv::operands::{Operands, PAST_THE_END, RowCopy};
use crate::engine::cpu::conv::panels::{PASS_DEPTH, PanelMut, Panels};
use crate::engine::cpu::prefetch::{Footprint, Rectangle};
use crate::engine::cpu::simd::{MAX_WIDE_LANES, Simd};

/// A packed filter serves many rows, so it pays to find its longest runs by checking after every word.
const RUN_CHECK_INTERVAL: usize = 1;

/// Packs a filter of `[taps, input channels, output channels]`.
pub struct FilterPacker<'a> {
    operands: Operands<'a>,
    input_channels: usize,
    output_channels: usize,
    direction: Direction,
}

/// The part of a panel that comes from one tap.
struct TapPart<'a> {
    tap: usize,
    /// Which of the tap's words the part holds, one to a row.
    words: Range<usize>,
    /// Which of the result's channels the part holds, one to a column. They may not fill the width.
    channels: Range<usize>,
    width: usize,
    /// `[words, width]`.
    target: &'a mut [u32],
}

impl<'a> FilterPacker<'a> {
    /// The filter is the right operand.
    pub fn new(operands: Operands<'a>, shape: &ConvShape, direction: Direction) -> Self {
        Self {
            operands,
            input_channels: shape.input_channels,
            output_channels: shape.output_channels,
            direction,
        }
    }

    /// The channels that the sum runs over.
    pub fn source_channels(&self) -> usize {
        match self.direction {
            Direction::Forward => self.input_channels,
            Direction::Transposed => self.output_channels,
        }
    }

    /// The channels that become the columns of the panels.
    pub fn result_channels(&self) -> usize {
        match self.direction {
            Direction::Forward => self.output_channels,
            Direction::Transposed => self.input_channels,
        }
    }

    /// The words that each tap adds to the sum.
    pub fn words_per_tap(&self) -> usize {
        self.source_channels().div_ceil(self.operands.terms_per_word())
    }

    /// The memory that packing the phase's next pass after `pass` will read, as far as its first tap goes.
    pub fn footprint_after(&self, pass: &Pass, channels: Range<usize>) -> Footprint {
        let words_per_tap = self.words_per_tap();
        let Some(&tap) = pass.phase.taps.get(pass.words.end / words_per_tap) else {
            return Footprint::default();
        };
        let first_word = pass.words.end % words_per_tap;
        let end_word = words_per_tap.min(first_word + pass.words.len());
        let terms_per_word = self.operands.terms_per_word();
        let terms = first_word * terms_per_word..end_word * terms_per_word;
        let (inputs, outputs) = match self.direction {
            Direction::Forward => (terms, channels),
            Direction::Transposed => (channels, terms),
        };
        let tap_row = tap * self.input_channels;
        let rows = tap_row + inputs.start..tap_row + inputs.end;
        self.operands.right.footprint(Rectangle { rows, columns: outputs, width: self.output_channels })
    }

    /// Fills `panels` with the words of one pass, for some of the result's channels.
    #[inline(never)]
    pub fn pack<S: Simd>(&self, simd: S, pass: &Pass, channels: Range<usize>, panels: &mut Panels) {
        panels.reshape::<S>(pass.words.len(), channels.len());
        let words_per_tap = self.words_per_tap();
        simd.vectorize(
            #[inline(always)]
            || {
                // A pass can begin and end in the middle of a tap.
                for tap_number in pass.words.start / words_per_tap..pass.words.end.div_ceil(words_per_tap) {
                    let tap_start = tap_number * words_per_tap;
                    let start = pass.words.start.max(tap_start);
                    let end = pass.words.end.min(tap_start + words_per_tap);
                    for PanelMut { first_column, width, words } in panels.iter_mut::<S>() {
                        let first_channel = channels.start + first_column;
                        let part = TapPart {
                            tap: pass.phase.taps[tap_number],
                            words: start - tap_start..end - tap_start,
                            channels: first_channel..channels.end.min(first_channel + width),
                            width,
                            target: &mut words
                                [(start - pass.words.start) * width..(end - pass.words.start) * width],
                        };
                        match self.direction {
                            Direction::Forward => self.pack_forward(simd, part),
                            Direction::Transposed => self.pack_transposed(simd, part),
                        }
                    }
                }
                if let Some(bound) = self.operands.bound {
                    panels.find_runs(simd, bound, RUN_CHECK_INTERVAL);
                }
            },
        );
    }

    /// The position in the filter of one weight.
    #[inline(always)]
    fn position(&self, tap: usize, input: usize, output: usize) -> usize {
        (tap * self.input_channels + input) * self.output_channels + output
    }

    /// Going forward, the columns are output channels, so the panel's rows are contiguous in the filter.
    /// Columns beyond the last channel get whatever follows in the filter, and their sums never reach the output.
    #[inline(always)]
    fn pack_forward<S: Simd>(&self, simd: S, part: TapPart) {
        let TapPart { tap, words, channels, width, target } = part;
        let terms_per_word = self.operands.terms_per_word();
        let start = self.position(tap, words.start * terms_per_word, channels.start);
        let full_words = RowCopy {
            start,
            partner_start: start + self.output_channels,
            rows: words.end.min(self.input_channels / terms_per_word) - words.start,
            vectors_per_row: width / S::LANES,
            source_pitch: terms_per_word * self.output_channels,
            target_pitch: width,
        };
        self.operands.right.copy_rows(simd, full_words, target);

        // With an odd number of input channels, the last one shares its word with a zero.
        let half_word = RowCopy {
            start: start + full_words.rows * full_words.source_pitch,
            partner_start: PAST_THE_END,
            rows: words.len() - full_words.rows,
            ..full_words
        };
        self.operands.right.copy_rows(simd, half_word, &mut target[full_words.rows * width..]);
    }

    /// In the transposed direction, the sum runs over output channels, so the panel's columns are contiguous
    /// in the filter. Each is made into words and then spread over the rows.
    #[inline(always)]
    fn pack_transposed<S: Simd>(&self, simd: S, part: TapPart) {
        let TapPart { tap, words, channels, width, target } = part;
        let terms_per_word = self.operands.terms_per_word();
        let outputs = words.start * terms_per_word..self.output_channels.min(words.end * terms_per_word);
        if channels.len() < width {
            target.fill(0);
        }
        let mut column_words = [0; PASS_DEPTH + MAX_WIDE_LANES];
        for (column, input) in channels.enumerate() {
            let start = self.position(tap, input, outputs.start);
            self.operands.right.copy_pixels(simd, start, 1, outputs.len(), &mut column_words);
            for (row, &word) in target.chunks_exact_mut(width).zip(&column_words) {
                row[column] = word;
            }
        }
    }
}
