//! The loops of a filter gradient: over blocks and splits, and over the chunks of a split.

use std::cell::Cell;
use std::ops::Range;

use anyhow::{Result, ensure};
use bytemuck::cast_slice_mut;
use rayon::prelude::*;

use super::blocking::FilterBlocking;
use super::splits::{SplitSums, add_exactly, add_floats, add_integers};
use super::staging::BatchStager;
use crate::engine::cpu::conv::exact;
use crate::engine::cpu::conv::geometry::ConvShape;
use crate::engine::cpu::conv::microkernel::{LeftMatrix, PassOutput, multiply};
use crate::engine::cpu::conv::operands::Operands;
use crate::engine::cpu::conv::panels::Panels;
use crate::engine::cpu::memory::{HIGH_PARTS_SCRATCH, OPERAND_SCRATCH, RESULT_SCRATCH, Scratch};
use crate::engine::cpu::prefetch::Prefetcher;
use crate::engine::cpu::simd::Simd;
use crate::engine::cpu::sink::{self, Sink};
use crate::engine::{Epilogue, KernelOutput, QTensor};
use crate::support::parallel;

thread_local! {
    /// A thread keeps its panels from task to task, so that a short task does not begin by zeroing new ones.
    static DELTA_PANELS: Cell<Panels> = Cell::default();
}

/// One filter gradient, with everything that its tasks share.
pub struct FilterGradientKernel<'a> {
    operands: Operands<'a>,
    blocking: FilterBlocking,
    stager: BatchStager<'a>,
    taps: usize,
}

impl<'a> FilterGradientKernel<'a> {
    pub fn new<S: Simd>(simd: S, [x, delta]: [&'a QTensor; 2], shape: ConvShape) -> Self {
        let shape = shape.flatten_linear();
        let operands = Operands::densest(simd, x, delta, |packing| BatchStager::takes(packing, &shape));
        let stager = BatchStager::new::<S>(operands, shape);
        let blocking = FilterBlocking::new::<S>(shape, &operands, stager.chunks.count());
        Self { operands, blocking, stager, taps: shape.window.taps() }
    }

    /// The chunks in each split of the batch. It is an error if one of them is too long for an exact sum.
    fn splits(&self) -> Result<Vec<Range<usize>>> {
        let chunks = self.stager.chunks;
        let splits = self.blocking.splits(&self.operands, chunks.count());
        if self.operands.are_integers() {
            let depth = chunks.count().div_ceil(splits.len()) * chunks.pixels_per_chunk();
            exact::check_terms(depth * self.operands.terms_per_word())?;
        }
        Ok(splits)
    }

    /// The gradient's integer sums, in the order of the filter.
    pub fn exact_sums<S: Simd>(&self, simd: S) -> Result<Vec<i64>> {
        ensure!(self.operands.are_integers(), "only mantissas have exact sums");
        let blocking = &self.blocking;
        let ConvShape { input_channels, output_channels, .. } = blocking.shape;
        let split_sums = self.sum_splits(simd, &self.splits()?);
        let blocks = Vec::from_iter((0..blocking.blocks()).map(|index| blocking.block(index)));
        let fill_row = |(row, totals): (usize, &mut [i64])| {
            let tap = row / input_channels;
            let input = row % input_channels;
            for (index, block) in blocks.iter().enumerate().filter(|(_, block)| block.inputs.contains(&input))
            {
                let start = blocking.sums_start(tap, input - block.inputs.start);
                let splits = split_sums[index..].iter().step_by(blocks.len());
                add_exactly(splits, start, &mut totals[block.outputs.clone()]);
            }
        };
        let mut totals = vec![0; self.taps * input_channels * output_channels];
        parallel::shared(|| totals.par_chunks_mut(output_channels).enumerate().for_each(fill_row));
        Ok(totals)
    }

    /// Computes the gradient, and sends it through `epilogue` as a tensor of `result_shape`.
    pub fn run<S: Simd>(
        &self,
        simd: S,
        result_shape: [usize; 4],
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        let splits = self.splits()?;
        if splits.len() == 1 {
            let partition = self.blocking.partition(1);
            return sink::run(simd, result_shape, epilogue, &partition, &|sink| {
                self.write_unsplit(simd, sink)
            });
        }

        let split_sums = self.sum_splits(simd, &splits);
        let tasks_per_block = self.blocking.adding_tasks(splits.len());
        sink::run(simd, result_shape, epilogue, &self.blocking.partition(tasks_per_block), &|sink| {
            let block = self.blocking.block_of(sink.region(), tasks_per_block);
            let splits_of_block = Vec::from_iter(split_sums[block..].iter().step_by(self.blocking.blocks()));
            self.write_totals(simd, &splits_of_block, sink);
        })
    }

    /// Sums the sink's block over the whole batch, and writes it.
    fn write_unsplit<S: Simd>(&self, simd: S, sink: &mut Sink<S>) {
        let sums_len = self.blocking.sums_len();
        let sums = &mut Scratch::new(&RESULT_SCRATCH, sums_len).buffer;
        let high_parts =
            &mut Scratch::new(&HIGH_PARTS_SCRATCH, self.operands.high_parts_len(sums_len)).buffer;
        let block = self.blocking.block_of(sink.region(), 1);
        let round = self.operands.rounds_in_last_pass(self.blocking.terms());
        let output = PassOutput { sums, high_parts, accumulate: false, round };
        self.sum_block(simd, block, 0..self.stager.chunks.count(), output);
        if !round {
            exact::round_all(&mut sums[..sums_len], high_parts);
        }
        let inputs = sink.region().rows().len();
        for tap in 0..self.taps {
            let tap_sums = &mut sums[self.blocking.sums_start(tap, 0)..];
            sink.write_rows(inputs, tap_sums, self.blocking.block_outputs, self.operands.scale);
        }
    }

    /// Sums every block over every split. The answer is `[splits, blocks]`.
    fn sum_splits<S: Simd>(&self, simd: S, splits: &[Range<usize>]) -> Vec<SplitSums> {
        let blocks = self.blocking.blocks();
        let sums_len = self.blocking.sums_len();
        parallel::collect(splits.len() * blocks, &|task| {
            let chunks = splits[task / blocks].clone();
            let mut sums = vec![0; sums_len];
            let mut high_parts = vec![0; self.operands.high_parts_len(sums_len)];
            let output =
                PassOutput { sums: &mut sums, high_parts: &mut high_parts, accumulate: false, round: false };
            self.sum_block(simd, task % blocks, chunks, output);
            SplitSums { sums, high_parts }
        })
    }

    /// Adds up the splits of a block for the sink's input channels, and writes the totals.
    fn write_totals<S: Simd>(&self, simd: S, splits: &[&SplitSums], sink: &mut Sink<S>) {
        let FilterBlocking { block_inputs, block_outputs, .. } = self.blocking;
        let inputs = sink.region().rows();
        if inputs.is_empty() {
            return;
        }
        let totals_len = inputs.len() * block_outputs;
        let totals = &mut Scratch::new(&RESULT_SCRATCH, totals_len).buffer;
        for tap in 0..self.taps {
            let start = self.blocking.sums_start(tap, inputs.start % block_inputs);
            let floats = cast_slice_mut(&mut totals[..totals_len]);
            simd.vectorize(
                #[inline(always)]
                || match self.operands.are_integers() {
                    true => add_integers(splits, start, floats),
                    false => add_floats(splits, start, floats),
                },
            );
            sink.write_rows(inputs.len(), totals, block_outputs, self.operands.scale);
        }
    }

    /// Sums one block over some chunks, a pass for each. To the caller they act as one pass into `output`.
    fn sum_block<S: Simd>(&self, simd: S, block_index: usize, chunks: Range<usize>, output: PassOutput) {
        let block = self.blocking.block(block_index);
        let rows = self.stager.rows(&block, &self.blocking);
        let staged = &mut Scratch::new(&OPERAND_SCRATCH, self.stager.buffer_len(&block)).buffer;
        let panels = &mut Scratch::take(&DELTA_PANELS).buffer;
        for chunk_index in chunks.clone() {
            let chunk = self.stager.chunks.get(chunk_index);
            self.stager.stage_input(simd, &chunk, &block, staged);
            self.stager.pack_deltas(simd, &chunk, &block, panels);
            let left = LeftMatrix { words: staged, rows: &rows, offsets: self.stager.offsets(&chunk) };
            let is_last = chunk_index + 1 == chunks.end;
            let mut prefetcher = if is_last {
                Prefetcher::default()
            } else {
                let next = self.stager.chunks.get(chunk_index + 1);
                let multiplies = left.multiplies::<S>(self.blocking.block_outputs);
                Prefetcher::new(self.stager.footprints(&next, &block), multiplies)
            };
            let pass_output = PassOutput {
                sums: output.sums,
                high_parts: output.high_parts,
                accumulate: output.accumulate || chunk_index > chunks.start,
                round: output.round && is_last,
            };
            multiply(simd, left, panels, pass_output, &mut [&mut prefetcher]);
        }
    }
}
