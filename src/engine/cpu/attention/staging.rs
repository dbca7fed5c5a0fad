//! What attention's products share: finding a head in its tensor, and scaling the sums.

use std::ops::Range;

use anyhow::Result;

use crate::engine::cpu::conv::microkernel::Row;
use crate::engine::cpu::conv::words::Patch;
use crate::engine::cpu::prefetch::Rectangle;
use crate::engine::cpu::simd::{Simd, Wide};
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

    /// The same, for prefetching.
    pub fn rectangle(self, window: usize, head: usize, tokens: Range<usize>) -> Rectangle {
        let first_token = window * self.tokens + tokens.start;
        let first_channel = self.first_channel + head * self.width;
        Rectangle {
            rows: first_token..first_token + tokens.len(),
            columns: first_channel..first_channel + self.width,
            width: self.channels,
        }
    }
}

/// The table of `count` rows whose words and sums are these distances apart.
pub fn row_table(count: usize, words_pitch: usize, sums_pitch: usize) -> Vec<Row> {
    let row =
        |index| Row { words_start: (index * words_pitch) as u32, sums_start: (index * sums_pitch) as u32 };
    (0..count).map(row).collect()
}

/// Zeroes all of `row` but its first `kept` words. Rows are short, so this is quicker than calls to fill them.
#[inline(always)]
pub fn keep_words<S: Simd>(simd: S, row: &mut [u32], kept: usize) {
    let whole_len = row.len() - row.len() % S::LANES;
    let (vectors, rest) = row.split_at_mut(whole_len);
    let zero = simd.splat(0);
    let mut numbers = Wide::lane_numbers(simd).parts[0];
    for words in vectors.chunks_exact_mut(S::LANES) {
        simd.store(
            simd.select(simd.less_int(numbers, simd.splat(kept as u32)), simd.load(words), zero),
            words,
        );
        numbers = simd.add_int(numbers, simd.splat(S::LANES as u32));
    }
    rest.iter_mut().skip(kept.saturating_sub(whole_len)).for_each(|word| *word = 0);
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
