//! Causal attention.
//!
//! Its products copy a part of one head into small buffers, and multiply those with the convolution's
//! microkernel. The overview in [`conv`](super::conv) explains words, depth, passes and panels.
//!
//! | Product | A row is | A column is | The sum runs over | A task takes |
//! | --- | --- | --- | --- | --- |
//! | [`scores`] | a query | a key | a head's channels, in one pass | a band of one head's queries |
//! | [`weighted_sums`] | a token | a head's channel | tokens, a block to a pass | a block of tokens, in all heads |
//!
//! Blocks that are wholly masked are skipped, which is nearly half of the work in a long window.

mod scores;
mod softmax;
mod weighted_sums;

use std::ops::Range;

use anyhow::Result;

use super::conv::operands::Words;
use super::conv::product::Row;
use super::simd::Simd;
use crate::engine::{Attention, Epilogue, Heads, KernelOutput, scale_sum};

/// The words between two checks of whether an integer run must end. Sums here are short and their mantissas
/// large, so runs are only a few times this long.
const RUN_CHECK_INTERVAL: usize = 4;

pub fn run<S: Simd>(simd: S, kernel: Attention, epilogue: &Epilogue) -> Result<KernelOutput> {
    let shape = kernel.shape()?;
    match kernel {
        Attention::Scores { queries, keys, factor } => {
            scores::run(simd, queries, keys, factor, shape, epilogue)
        }
        Attention::WeightedSums { sums, .. } => weighted_sums::run(simd, sums, shape, epilogue),
        Attention::Softmax { scores } => softmax::forward(simd, scores, shape, epilogue),
        Attention::SoftmaxBackward { probabilities, delta } => {
            softmax::backward(simd, probabilities, delta, shape, epilogue)
        }
    }
}

/// Where the [`Heads`] lie in their tensor.
#[derive(Clone, Copy)]
struct HeadLayout {
    tokens: usize,
    channels: usize,
    first_channel: usize,
    width: usize,
}

impl HeadLayout {
    fn new(heads: Heads) -> Result<Self> {
        let [.., tokens, channels] = heads.tensor.shape();
        Ok(Self { tokens, channels, first_channel: heads.first_channel, width: heads.width })
    }

    /// The channels of one head for some tokens of one window.
    fn patch(self, window: usize, head: usize, tokens: Range<usize>) -> Patch {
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
struct Patch {
    start: usize,
    rows: usize,
    columns: usize,
    /// The codes from one row to the next.
    pitch: usize,
}

/// Copies `patch` for a sum along its rows, so an integer word pairs neighbouring columns. The copy's rows are
/// `pitch` words apart, and a vector may overhang the last.
#[inline(never)]
fn stage_along_rows<S: Simd>(simd: S, words: Words, patch: Patch, target: &mut [u32], pitch: usize) {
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
fn row_table(count: usize, words_pitch: usize, sums_pitch: usize) -> Vec<Row> {
    let row =
        |index| Row { words_start: (index * words_pitch) as u32, sums_start: (index * sums_pitch) as u32 };
    (0..count).map(row).collect()
}

/// Turns sums of products of codes into results: each is multiplied by `scale`, a power of two, and then by
/// `factor`.
#[inline(always)]
fn scale_sums(sums: &[u32], scale: f64, factor: f32, results: &mut [u32]) {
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
