//! What attention's products share: finding a head in its tensor, copying it, and scaling the sums.

use std::ops::Range;

use anyhow::Result;

use crate::engine::cpu::conv::microkernel::Row;
use crate::engine::cpu::conv::operands::Words;
use crate::engine::cpu::simd::Simd;
use crate::engine::{Heads, scale_sum};

/// The words between two checks of whether an integer run must end. Sums here are short and their mantissas
/// large, so runs are only a few times this long.
pub const RUN_CHECK_INTERVAL: usize = 4;

/// Where the [`Heads`] lie in their tensor.
#[derive(Clone, Copy)]
pub struct HeadLayout {
    pub tokens: usize,
    channels: usize,
    first_channel: usize,
    pub width: usize,
}

impl HeadLayout {
    pub fn new(heads: Heads) -> Result<Self> {
        let [.., tokens, channels] = heads.tensor.shape();
        Ok(Self { tokens, channels, first_channel: heads.first_channel, width: heads.width })
    }

    /// The channels of one head for some tokens of one window.
    pub fn patch(self, window: usize, head: usize, tokens: Range<usize>) -> Patch {
        let first_token = window * self.tokens + tokens.start;
        Patch {
            start: first_token * self.channels + self.first_channel + head * self.width,
            rows: tokens.len(),
            columns: self.width,
            pitch: self.channels,
        }
    }
}

/// A small matrix within a tensor's codes.
#[derive(Clone, Copy)]
pub struct Patch {
    pub start: usize,
    pub rows: usize,
    pub columns: usize,
    /// The codes from one row to the next.
    pub pitch: usize,
}

/// Copies `patch` for a sum along its rows, so an integer word pairs neighbouring columns. The copy's rows are
/// `pitch` words apart, and a vector may overhang the last.
#[inline(never)]
pub fn stage_along_rows<S: Simd>(simd: S, words: Words, patch: Patch, target: &mut [u32], pitch: usize) {
    simd.vectorize(
        #[inline(always)]
        || {
            for row in 0..patch.rows {
                let start = patch.start + row * patch.pitch;
                words.copy_pixels(simd, start, 1, patch.columns, &mut target[row * pitch..]);
            }
        },
    );
}

/// The table of `count` rows whose words and sums are these distances apart.
pub fn row_table(count: usize, words_pitch: usize, sums_pitch: usize) -> Vec<Row> {
    let row =
        |index| Row { words_start: (index * words_pitch) as u32, sums_start: (index * sums_pitch) as u32 };
    (0..count).map(row).collect()
}

/// Turns sums of products of codes into results: each is multiplied by `scale`, a power of two, and then by
/// `factor`.
#[inline(always)]
pub fn scale_sums(sums: &[u32], scale: f64, factor: f32, results: &mut [u32]) {
    let narrow_scale = scale as f32;
    if narrow_scale.is_normal() {
        for (result, &sum) in results.iter_mut().zip(sums) {
            *result = (f32::from_bits(sum) * narrow_scale * factor).to_bits();
        }
    } else {
        // The scales of two operands can multiply to more than a float32 holds.
        for (result, &sum) in results.iter_mut().zip(sums) {
            *result = (scale_sum(f32::from_bits(sum), scale) * factor).to_bits();
        }
    }
}
