//! Packing a filter into panels, as the right operand of a sliding convolution.

use std::ops::Range;

use super::phases::Pass;
use crate::engine::cpu::conv::geometry::{ConvShape, Direction};
use crate::engine::cpu::conv::operands::Operands;
use crate::engine::cpu::conv::panels::{PanelMut, Panels};
use crate::engine::cpu::conv::words::Patch;
use crate::engine::cpu::prefetch::{Footprint, Rectangle};
use crate::engine::cpu::simd::Simd;

/// A processor's own prefetcher follows about so many rows side by side.
const ROWS_AT_ONCE: usize = 16;

/// Packs a filter of `[taps, input channels, output channels]`.
pub struct FilterPacker<'a> {
    operands: Operands<'a>,
    input_channels: usize,
    output_channels: usize,
    direction: Direction,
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
    pub fn pack<S: Simd>(&self, simd: S, pass: &Pass, channels: Range<usize>, panels: &mut Panels) {
        panels.reshape::<S>(pass.words.len(), channels.len());
        let words_per_tap = self.words_per_tap();
        let terms_per_word = self.operands.terms_per_word();
        let filter = self.operands.right;
        let pitch = self.output_channels;
        // Going forward, all panels take a few rows at a time, so that the filter is read in long stretches.
        let most_words =
            if self.direction == Direction::Forward { ROWS_AT_ONCE / terms_per_word } else { usize::MAX };
        let mut word = pass.words.start;
        while word < pass.words.end {
            // A pass can begin and end in the middle of a tap.
            let tap = pass.phase.taps[word / words_per_tap];
            let words = most_words.min(pass.words.end - word).min(words_per_tap - word % words_per_tap);
            let first_term = word % words_per_tap * terms_per_word;
            let terms = (words * terms_per_word).min(self.source_channels() - first_term);
            let position = |input, output| (tap * self.input_channels + input) * pitch + output;
            for PanelMut { first_column, width, words: panel } in panels.iter_mut::<S>() {
                let target = &mut panel[(word - pass.words.start) * width..];
                let first_channel = channels.start + first_column;
                if self.direction == Direction::Forward {
                    // Columns beyond the last channel get whatever follows in the filter, and their sums never reach the output.
                    let patch = Patch {
                        start: position(first_term, first_channel),
                        rows: terms,
                        columns: width,
                        pitch,
                    };
                    filter.copy_down_columns(simd, patch, target, width);
                } else {
                    let rows = width.min(channels.end - first_channel);
                    let patch =
                        Patch { start: position(first_channel, first_term), rows, columns: terms, pitch };
                    filter.copy_transposed(simd, patch, target, width);
                }
            }
            word += words;
        }
        let has_neighbours = words_per_tap.is_multiple_of(2) && pass.words.start.is_multiple_of(2);
        let doubles = S::PREFERS_DOUBLE_WORDS && has_neighbours && channels.len() <= S::LANES;
        // A packed filter serves many rows, so it pays to find its longest runs by checking as often as they can end.
        panels.finish(simd, filter.packing, self.operands.bound, if doubles { 2 } else { 1 });
        if doubles {
            panels.double_words(simd);
        }
    }
}
