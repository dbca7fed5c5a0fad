//! The products of queries and keys.

use std::ops::Range;

use anyhow::Result;

use super::staging::{HeadLayout, RUN_CHECK_INTERVAL, keep_words, row_table, scale_sums};
use crate::engine::cpu::conv::exact;
use crate::engine::cpu::conv::microkernel::{LeftMatrix, PassOutput, multiply_by_panel};
use crate::engine::cpu::conv::operands::Operands;
use crate::engine::cpu::conv::panels::{PanelMut, Panels};
use crate::engine::cpu::memory::{HIGH_PARTS_SCRATCH, OPERAND_SCRATCH, RESULT_SCRATCH, Scratch};
use crate::engine::cpu::partition::Partition;
use crate::engine::cpu::simd::{MAX_WIDE_LANES, Simd};
use crate::engine::cpu::sink::{self, Sink};
use crate::engine::{Epilogue, Heads, KernelOutput};

/// The most queries in a task. Each task transposes the keys again, so it needs many
/// queries to share that cost.
const BAND_QUERIES: usize = 256;

/// The queries that are multiplied and written at a time. With 1024 keys their scores take 128 KiB, and fit the
/// second cache beside the keys.
const CHUNK_QUERIES: usize = 32;

/// What all tasks share.
struct Scores<'a> {
    /// The queries are on the left, and the keys on the right.
    operands: Operands<'a>,
    queries: HeadLayout,
    keys: HeadLayout,
    heads: usize,
    factor: f32,
    /// The words of one query or key.
    depth: usize,
}

/// The result's `shape` is `[windows, heads, tokens, tokens]`.
pub fn run<S: Simd>(
    simd: S,
    queries: Heads,
    keys: Heads,
    factor: f32,
    shape: [usize; 4],
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let [windows, heads, tokens, _] = shape;
    let operands = Operands::new(queries.tensor, keys.tensor);
    if operands.are_integers() {
        exact::check_terms(queries.width)?;
    }
    let scores = Scores {
        operands,
        queries: HeadLayout::new(queries)?,
        keys: HeadLayout::new(keys)?,
        heads,
        factor,
        depth: queries.width.div_ceil(operands.terms_per_word()),
    };
    let head_bands = (0..tokens).step_by(BAND_QUERIES).map(|first| BAND_QUERIES.min(tokens - first));
    let band_heights = std::iter::repeat_n(head_bands, windows * heads).flatten();
    sink::run(simd, shape, epilogue, &Partition::rows(band_heights, tokens), &|sink| {
        scores.run_task(simd, sink)
    })
}

impl Scores<'_> {
    fn run_task<S: Simd>(&self, simd: S, sink: &mut Sink<S>) {
        let Self { operands, depth, .. } = *self;
        let tokens = self.queries.tokens;
        let band = sink.region().rows();
        let window = band.start / tokens / self.heads;
        let head = band.start / tokens % self.heads;
        let band_start = band.start % tokens;
        let band_end = band_start + band.len();

        let mut staged = Scratch::new(&OPERAND_SCRATCH, CHUNK_QUERIES * depth + MAX_WIDE_LANES);
        let keys = self.pack_keys(simd, window, head, band_end);
        let pitch = keys.columns();
        let sums_len = CHUNK_QUERIES * pitch;
        let mut scratch = Scratch::new(&RESULT_SCRATCH, sums_len + CHUNK_QUERIES * tokens);
        let (sums, results) = scratch.buffer.split_at_mut(sums_len);
        let mut high_parts = Scratch::new(&HIGH_PARTS_SCRATCH, operands.high_parts_len(sums_len));
        let rows = row_table(CHUNK_QUERIES, depth, pitch);
        let offsets = Vec::from_iter(0..depth as u32);
        let round = operands.rounds_in_last_pass(self.queries.width);

        for first in (band_start..band_end).step_by(CHUNK_QUERIES) {
            let chunk = first..band_end.min(first + CHUNK_QUERIES);
            let queries = self.queries.patch(window, head, chunk.clone());
            operands.left.copy_along_rows(simd, queries, &mut staged.buffer, depth);
            for panel in keys.iter::<S>().take_while(|panel| panel.first_column < chunk.end) {
                let masked_rows = panel.first_column.saturating_sub(chunk.start);
                let left = LeftMatrix {
                    words: &staged.buffer,
                    rows: &rows[masked_rows..chunk.len()],
                    offsets: &offsets,
                };
                let mut output =
                    PassOutput { sums, high_parts: &mut high_parts.buffer, accumulate: false, round };
                multiply_by_panel(simd, left, panel, &mut output, &mut []);
            }
            if !round {
                exact::round_all(sums, &high_parts.buffer);
            }
            self.scale_and_mask(simd, chunk.clone(), sums, pitch, results);
            sink.write_rows(chunk.len(), results, tokens, 1.0);
        }
    }

    /// A head's first `count` keys as the columns of a matrix.
    fn pack_keys<S: Simd>(&self, simd: S, window: usize, head: usize, count: usize) -> Panels {
        let depth = self.depth;
        let mut panels = Panels::default();
        panels.reshape::<S>(depth, count);
        for PanelMut { first_column, width, words } in panels.iter_mut::<S>() {
            let keys = self.keys.patch(window, head, first_column..count.min(first_column + width));
            self.operands.right.copy_transposed(simd, keys, words, width);
        }
        panels.finish(simd, self.operands.packing(), self.operands.bound, RUN_CHECK_INTERVAL);
        panels
    }

    /// Makes whole rows of scores from the `sums` of these queries, which are `pitch` apart.
    fn scale_and_mask<S: Simd>(
        &self,
        simd: S,
        queries: Range<usize>,
        sums: &[u32],
        pitch: usize,
        results: &mut [u32],
    ) {
        simd.vectorize(
            #[inline(always)]
            || {
                let rows = sums.chunks_exact(pitch).zip(results.chunks_exact_mut(self.queries.tokens));
                for (query, (sums, results)) in queries.zip(rows) {
                    // Scaling whole vectors and then masking is quicker than stopping within a vector.
                    let computed = (query + 1).next_multiple_of(S::LANES);
                    scale_sums(&sums[..computed], self.operands.scale, self.factor, results);
                    keep_words(simd, results, query + 1);
                }
            },
        );
    }
}
