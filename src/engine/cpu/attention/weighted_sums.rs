//! The products of a triangular matrix of weights, or of its transpose, and a head's values.

use std::ops::Range;

use anyhow::Result;

use super::staging::{HeadLayout, RUN_CHECK_INTERVAL, keep_words, row_table, scale_sums};
use crate::engine::cpu::conv::exact;
use crate::engine::cpu::conv::microkernel::{LeftMatrix, PassOutput, multiply};
use crate::engine::cpu::conv::operands::Operands;
use crate::engine::cpu::conv::panels::{PanelMut, Panels};
use crate::engine::cpu::conv::words::Patch;
use crate::engine::cpu::memory::{HIGH_PARTS_SCRATCH, OPERAND_SCRATCH, RESULT_SCRATCH, Scratch};
use crate::engine::cpu::partition::Partition;
use crate::engine::cpu::prefetch::{Prefetcher, Rectangle};
use crate::engine::cpu::simd::{MAX_WIDE_LANES, Simd};
use crate::engine::cpu::sink;
use crate::engine::{Epilogue, KernelOutput, WeightedSum, order};
use crate::support::parallel;

/// The halves of an integer word that hold its earlier and its later term.
const EARLIER_TERM: u32 = 0x0000_ffff;
const LATER_TERM: u32 = 0xffff_0000;

/// In shorter blocks, staging takes longer than the masked multiplies that they would save.
const EXACT_BLOCK_TOKENS: usize = 64;

/// One weighted sum, as all tasks share it.
struct Product<'a> {
    sum: &'a WeightedSum<'a>,
    /// The weights are on the left, and the values on the right.
    operands: Operands<'a>,
    values: HeadLayout,
    block_tokens: usize,
}

/// The result's `shape` is `[windows, 1, tokens, channels]`.
pub fn run<S: Simd>(
    simd: S,
    sums: &[WeightedSum],
    shape: [usize; 4],
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let [windows, _, tokens, channels] = shape;
    // Each block of tokens is one pass, and so one chain. Exact sums may be cut anywhere.
    let are_exact = sums.iter().all(|sum| Operands::new(sum.weights, sum.values.tensor).are_integers());
    let block_tokens = if are_exact { EXACT_BLOCK_TOKENS } else { order::attention_chain_tokens(tokens) };
    let mut products = Vec::new();
    for sum in sums {
        let operands = Operands::new(sum.weights, sum.values.tensor);
        products.push(Product { sum, operands, values: HeadLayout::new(sum.values)?, block_tokens });
    }
    let blocks = tokens.div_ceil(block_tokens);
    let band_heights =
        (0..windows * blocks).map(|band| parallel::block(band % blocks, block_tokens, tokens).len());
    sink::run(simd, shape, epilogue, &Partition::rows(band_heights, channels), &|sink| {
        let band = sink.region().band();
        let rows = sink.region().rows().len();
        let mut results = vec![0; rows * channels];
        for product in &products {
            product.multiply_block(simd, band / blocks, band % blocks, &mut results, channels);
        }
        sink.write_rows(rows, &mut results, channels, 1.0);
    })
}

impl Product<'_> {
    fn tokens_of(&self, block: usize) -> Range<usize> {
        parallel::block(block, self.block_tokens, self.values.tokens)
    }

    /// Fills this sum's channels of `results`, which is `[the block's tokens, channels]`.
    fn multiply_block<S: Simd>(
        &self,
        simd: S,
        window: usize,
        block: usize,
        results: &mut [u32],
        channels: usize,
    ) {
        let Self { sum, operands, block_tokens, .. } = *self;
        let HeadLayout { tokens, width, .. } = self.values;
        let row_count = self.tokens_of(block).len();
        // The staged weights keep the tensor's orientation, and the tables read them across it if need be.
        let (row_step, term_step, passes) = match sum.is_transposed {
            false => (block_tokens, 1, 0..block + 1),
            true => (1, block_tokens, block..tokens.div_ceil(block_tokens)),
        };
        let pitch = width.next_multiple_of(S::LANES);
        let rows = row_table(row_count, row_step, pitch);
        let offsets = Vec::from_iter((0..block_tokens).map(|word| (word * term_step) as u32));
        let mut weights = Scratch::new(&OPERAND_SCRATCH, block_tokens * block_tokens + MAX_WIDE_LANES);
        let mut sums = Scratch::new(&RESULT_SCRATCH, row_count * pitch);
        let mut high_parts = Scratch::new(&HIGH_PARTS_SCRATCH, operands.high_parts_len(row_count * pitch));
        let mut values = Panels::default();
        let rounds_in_last_pass = operands.rounds_in_last_pass(tokens);

        for head in 0..sum.values.count {
            let plane = window * sum.values.count + head;
            for pass in passes.clone() {
                let terms = self.tokens_of(pass);
                let depth = terms.len().div_ceil(operands.terms_per_word());
                self.stage_weights(simd, self.weights_of(plane, block, pass), &mut weights.buffer);
                if pass == block {
                    simd.vectorize(
                        #[inline(always)]
                        || self.mask_weights(simd, depth, row_count, &mut weights.buffer),
                    );
                }
                self.pack_values(simd, self.values.patch(window, head, terms), depth, &mut values);

                let left = LeftMatrix { words: &weights.buffer, rows: &rows, offsets: &offsets[..depth] };
                let is_last = pass + 1 == passes.end;
                let (next_head, next_pass) =
                    if is_last { (head + 1, passes.start) } else { (head, pass + 1) };
                let next_weights = self.weights_of(plane + next_head - head, block, next_pass);
                let next_values = self.values.rectangle(window, next_head, self.tokens_of(next_pass));
                let footprints =
                    [operands.left.footprint(next_weights), operands.right.footprint(next_values)];
                let mut prefetcher = Prefetcher::new(footprints, left.multiplies::<S>(pitch));
                let output = PassOutput {
                    sums: &mut sums.buffer,
                    high_parts: &mut high_parts.buffer,
                    accumulate: pass > passes.start,
                    round: is_last && rounds_in_last_pass,
                };
                multiply(simd, left, &values, output, &mut [&mut prefetcher]);
            }
            if !rounds_in_last_pass {
                exact::round_all(&mut sums.buffer, &high_parts.buffer);
            }
            let first_channel = sum.first_output_channel + head * width;
            simd.vectorize(
                #[inline(always)]
                || {
                    for (sums, results) in
                        sums.buffer.chunks_exact(pitch).zip(results.chunks_exact_mut(channels))
                    {
                        scale_sums(&sums[..width], operands.scale, sum.factor, &mut results[first_channel..]);
                    }
                },
            );
        }
    }

    /// The weights that join the results of `block` to the values of the block `pass`. A plane is one head of
    /// one window.
    fn weights_of(&self, plane: usize, block: usize, pass: usize) -> Rectangle {
        let tokens = self.values.tokens;
        let queries = self.tokens_of(block.max(pass));
        let keys = self.tokens_of(block.min(pass));
        let first_row = plane * tokens + queries.start;
        Rectangle { rows: first_row..first_row + queries.len(), columns: keys, width: tokens }
    }

    fn stage_weights<S: Simd>(&self, simd: S, part: Rectangle, staged: &mut [u32]) {
        let patch = Patch {
            start: part.rows.start * part.width + part.columns.start,
            rows: part.rows.len(),
            columns: part.columns.len(),
            pitch: part.width,
        };
        match self.sum.is_transposed {
            false => self.operands.left.copy_along_rows(simd, patch, staged, self.block_tokens),
            true => self.operands.left.copy_down_columns(simd, patch, staged, self.block_tokens),
        }
    }

    /// Zeroes the masked weights of a staged block on the diagonal, which has `tokens` queries and keys.
    #[inline(always)]
    fn mask_weights<S: Simd>(&self, simd: S, depth: usize, tokens: usize, staged: &mut [u32]) {
        let are_pairs = self.operands.are_integers();
        let rows = staged.chunks_exact_mut(self.block_tokens);
        if self.sum.is_transposed {
            for (word, row) in rows.take(depth).enumerate() {
                let last_query = if are_pairs { 2 * word + 1 } else { word };
                keep_words(simd, row, last_query + 1);
                if are_pairs {
                    row[last_query] &= LATER_TERM;
                }
            }
        } else {
            for (query, row) in rows.take(tokens).enumerate() {
                let last_word = if are_pairs { query / 2 } else { query };
                keep_words(simd, &mut row[..depth], last_word + 1);
                if are_pairs && query.is_multiple_of(2) {
                    row[last_word] &= EARLIER_TERM;
                }
            }
        }
    }

    fn pack_values<S: Simd>(&self, simd: S, values: Patch, depth: usize, panels: &mut Panels) {
        panels.reshape::<S>(depth, values.columns);
        for PanelMut { first_column, width, words } in panels.iter_mut::<S>() {
            let patch = Patch { start: values.start + first_column, columns: width, ..values };
            self.operands.right.copy_down_columns(simd, patch, words, width);
        }
        panels.finish(simd, self.operands.packing(), self.operands.bound, RUN_CHECK_INTERVAL);
    }
}
