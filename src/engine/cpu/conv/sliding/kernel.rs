//! The loops of a sliding convolution: over tasks, over a task's chunks, and over a chunk's passes.

use std::ops::Range;

use anyhow::Result;

use super::blocking::ResultBlocking;
use super::filter::FilterPacker;
use super::phases::{Pass, Phase};
use super::staging::SourceStager;
use crate::engine::cpu::conv::exact;
use crate::engine::cpu::conv::geometry::{ConvShape, Direction, PixelMap};
use crate::engine::cpu::conv::microkernel::{LeftMatrix, PassOutput, multiply};
use crate::engine::cpu::conv::operands::Operands;
use crate::engine::cpu::conv::panels::Panels;
use crate::engine::cpu::memory::{HIGH_PARTS_SCRATCH, OPERAND_SCRATCH, RESULT_SCRATCH, Scratch};
use crate::engine::cpu::partition::Partition;
use crate::engine::cpu::prefetch::Prefetcher;
use crate::engine::cpu::simd::{Packing, Simd};
use crate::engine::cpu::sink::{self, Sink};
use crate::engine::{Epilogue, KernelOutput, QTensor, order};
use crate::support::parallel;

/// One convolution or input gradient, with everything that its tasks share.
pub struct SlidingKernel<'a> {
    operands: Operands<'a>,
    epilogue: &'a Epilogue<'a>,
    blocking: ResultBlocking,
    source: SourceStager<'a>,
    filter: FilterPacker<'a>,
    phases: Vec<Phase>,
    /// The number of words in the deepest sum.
    depth: usize,
}

/// One band of the result by one block of its channels.
struct Task<'a> {
    chunks: Range<usize>,
    channels: Range<usize>,
    passes: &'a [Pass<'a>],
    /// The block's panels for each pass, if the filter was packed beforehand.
    packed: Option<&'a [Panels]>,
}

/// Whether no pair of neighbouring channels lies across two taps or two chains, and the product has enough rows to repay
/// a look at its codes.
fn has_paired_terms(shape: &ConvShape, map: &PixelMap, direction: Direction) -> bool {
    const FEWEST_ROWS: usize = 16;
    let channels = if direction == Direction::Forward { shape.input_channels } else { shape.output_channels };
    map.phases() == 1
        && shape.images * map.result_pixels() >= FEWEST_ROWS
        && channels.is_multiple_of(2)
        && order::convolution_chains(shape.window.taps() * channels)
            .all(|chain| chain.len().is_multiple_of(2))
}

impl<'a> SlidingKernel<'a> {
    pub fn new<S: Simd>(
        simd: S,
        [source, filter]: [&'a QTensor; 2],
        shape: ConvShape,
        direction: Direction,
        epilogue: &'a Epilogue<'a>,
    ) -> Self {
        let shape = shape.flatten_linear().flatten_pointwise();
        let map = PixelMap::new(&shape, direction);
        let takes = |packing| packing != Packing::BfloatPairs || has_paired_terms(&shape, &map, direction);
        let operands = Operands::densest(simd, source, filter, takes);
        let filter = FilterPacker::new(operands, &shape, direction);
        let filter_words = shape.window.taps() * filter.words_per_tap() * filter.result_channels();
        let takes_sums = epilogue.reduction.is_some();
        let blocking =
            ResultBlocking::new::<S>(shape.images, &map, filter.result_channels(), filter_words, takes_sums);
        let source = SourceStager::new(&operands, filter.source_channels(), map, &blocking.chunks);
        let phases =
            Vec::from_iter((0..map.phases()).map(|index| Phase::new(index, &map, source.pitch, &blocking)));
        let depth = phases.iter().map(Phase::depth).max().unwrap_or(0);
        Self { operands, epilogue, blocking, source, filter, phases, depth }
    }

    /// The number of terms in the deepest sum.
    fn terms(&self) -> usize {
        self.depth * self.operands.terms_per_word()
    }

    /// Computes the result, and sends it through the epilogue as a tensor of `result_shape`.
    pub fn run<S: Simd>(&self, simd: S, result_shape: [usize; 4]) -> Result<KernelOutput> {
        if self.operands.are_integers() {
            exact::check_terms(self.terms())?;
        }
        let ResultBlocking { chunks, channels, block_width, .. } = self.blocking;
        let passes =
            Vec::from_iter(self.phases.iter().flat_map(|phase| phase.passes(self.operands.packing())));
        // A filter that several chunks need is packed once. With a single chunk, each panel is used once, so
        // it is packed just before its use and never leaves the cache.
        let packed = (chunks.count() > 1).then(|| self.pack_filter(simd, &passes));

        let bands = self.blocking.bands(self.depth);
        let band_pixels =
            bands.iter().map(|band| chunks.pixels_before(band.end) - chunks.pixels_before(band.start));
        let partition = Partition::new(1, band_pixels, channels, block_width);
        sink::run(simd, result_shape, self.epilogue, &partition, &|sink| {
            let block = sink.region().block();
            let task = Task {
                chunks: bands[sink.region().band()].clone(),
                channels: self.blocking.block_channels(block),
                passes: &passes,
                packed: packed.as_ref().map(|packed| &packed[block * passes.len()..][..passes.len()]),
            };
            self.run_task(simd, &task, sink);
        })
    }

    /// Packs the whole filter, as `[blocks, passes]`.
    fn pack_filter<S: Simd>(&self, simd: S, passes: &[Pass]) -> Vec<Panels> {
        parallel::collect(self.blocking.blocks() * passes.len(), &|index| {
            let channels = self.blocking.block_channels(index / passes.len());
            let mut panels = Panels::default();
            self.filter.pack(simd, &passes[index % passes.len()], channels, &mut panels);
            panels
        })
    }

    fn run_task<S: Simd>(&self, simd: S, task: &Task, sink: &mut Sink<S>) {
        let ResultBlocking { chunks, block_width, has_large_filter, .. } = self.blocking;
        let rounds_in_last_pass = self.operands.rounds_in_last_pass(self.terms());
        // Some phases have no taps if the stride exceeds the window, or shares a factor with the dilation.
        let has_empty_sums = self.phases.iter().any(|phase| phase.taps.is_empty());

        // The sums are `[pixels, block width]`.
        let capacity = chunks.pixels_per_chunk() * block_width;
        let sums = &mut Scratch::new(&RESULT_SCRATCH, capacity).buffer;
        let high_parts =
            &mut Scratch::new(&HIGH_PARTS_SCRATCH, self.operands.high_parts_len(capacity)).buffer;
        let staging_buffer = &mut Scratch::new(&OPERAND_SCRATCH, self.source.buffer_len).buffer;
        let mut own_panels = Panels::default();

        for chunk_index in task.chunks.clone() {
            let chunk = chunks.get(chunk_index);
            let pixels = chunks.pixels_in(&chunk);
            let sums_len = pixels * block_width;

            // The epilogue's tensors and the next chunk's source are prefetched during this chunk's products.
            let next_source = self.source.footprint(&chunks.get(chunk_index + 1));
            // Where a task has whole pixels, the epilogue streams, and so prefetches for itself.
            let of_epilogue = (self.blocking.blocks() > 1).then(|| sink.footprints(pixels));
            let footprints = std::iter::once(next_source).chain(of_epilogue.into_iter().flatten());
            let mut tensor_prefetcher = Prefetcher::new(footprints, sums_len / S::LANES * self.depth);

            let words = self.source.stage(simd, &chunk, staging_buffer);
            if has_empty_sums {
                sums[..sums_len].fill(0);
                if !rounds_in_last_pass {
                    high_parts[..sums_len].fill(0);
                }
            }
            for (pass_index, pass) in task.passes.iter().enumerate() {
                let panels = match task.packed {
                    Some(packed) => &packed[pass_index],
                    None => {
                        self.filter.pack(simd, pass, task.channels.clone(), &mut own_panels);
                        &own_panels
                    }
                };
                let offsets = &pass.phase.offsets[pass.words.clone()];
                let left = LeftMatrix { words, rows: pass.phase.rows(sums_len), offsets };
                let output = PassOutput {
                    sums,
                    high_parts,
                    accumulate: !pass.is_first(),
                    round: rounds_in_last_pass && pass.is_last(),
                };
                if has_large_filter {
                    let multiplies = left.multiplies::<S>(block_width);
                    let mut filter_prefetcher = self.prefetch_next_pass(task, pass_index, multiplies);
                    multiply(
                        simd,
                        left,
                        panels,
                        output,
                        &mut [&mut tensor_prefetcher, &mut filter_prefetcher],
                    );
                } else {
                    multiply(simd, left, panels, output, &mut [&mut tensor_prefetcher]);
                }
            }
            if !rounds_in_last_pass {
                exact::round_all(&mut sums[..sums_len], high_parts);
            }
            sink.write_rows(pixels, sums, block_width, self.operands.scale);
        }
    }

    /// A prefetcher for the part of the filter that follows a pass of `multiplies` vector instructions.
    fn prefetch_next_pass(&self, task: &Task, pass_index: usize, multiplies: usize) -> Prefetcher {
        let footprint = match task.packed {
            Some(packed) => packed[(pass_index + 1) % packed.len()].footprint(),
            None => self.filter.footprint_after(&task.passes[pass_index], task.channels.clone()),
        };
        Prefetcher::new([footprint], multiplies)
    }
}
