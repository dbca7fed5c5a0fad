//! The sizes of a filter gradient's blocks, and its splits.

use std::ops::Range;

use crate::engine::cpu::conv::exact;
use crate::engine::cpu::conv::geometry::ConvShape;
use crate::engine::cpu::conv::operands::Operands;
use crate::engine::cpu::conv::panels::WIDEST_PANEL;
use crate::engine::cpu::partition::{Partition, Region};
use crate::engine::cpu::simd::Simd;
use crate::engine::order;
use crate::support::parallel::{self, MOST_TASKS};

/// The most rows and columns of a block, where a row is a tap of one input channel.
///
/// Every pass adds to all of a block's sums, so they should stay in the L2 cache. Within that limit a block
/// should be large, because each block stages its inputs and packs its deltas anew.
#[derive(Clone, Copy)]
struct BlockLimits {
    rows: usize,
    columns: usize,
}

/// For a window of one tap: 256 × 256 × 4 B = 256 KiB, half of the L2 cache.
const POINTWISE_LIMITS: BlockLimits = BlockLimits { rows: 256, columns: 256 };

/// For other windows: 288 × 128 × 4 B = 144 KiB. The rows are those of a 3×3 window on 32 channels. A staged
/// input serves every tap, so fewer columns repay the staging.
const WINDOW_LIMITS: BlockLimits = BlockLimits { rows: 288, columns: 128 };

/// A block's input channels are a multiple of the lanes in the widest vector, so that they fill whole planes
/// on every processor. Under a window of many taps, this takes a block over its limit on rows.
const INPUT_CHANNEL_STEP: usize = 16;

/// The number of tasks to aim for. It is half of the usual number, because each split has sums of its own to
/// write out and add up.
const TARGET_TASKS: usize = MOST_TASKS / 2;

/// Exact sums may be cut in any way, so they are cut no finer than keeps every thread busy.
const EXACT_TASKS_PER_THREAD: usize = 4;

/// A sum of at most this many terms is *short*: splits would cost it more than narrow blocks do.
const SHORT_SUM_TERMS: usize = 2048;

/// Fewer multiply-adds than this take less time than adding up another split.
const MULTIPLY_ADDS_PER_TASK: usize = 1 << 20;

/// Adding up this many of the splits' sums, 32,768 × 4 B = 128 KiB of them, is worth a task.
const ADDITIONS_PER_TASK: usize = 1 << 15;

/// The channels of one block.
pub struct Block {
    pub inputs: Range<usize>,
    pub outputs: Range<usize>,
}

/// How the filter is cut into blocks. A block's sums are `[taps, block_inputs, block_outputs]`, even if it is
/// at the filter's edge and has fewer channels.
#[derive(Clone, Copy)]
pub struct FilterBlocking {
    pub shape: ConvShape,
    pub block_inputs: usize,
    /// A whole number of vectors.
    pub block_outputs: usize,
    /// Whether each task takes all of the batch.
    is_unsplit: bool,
}

/// The size of the parts when `len` is cut evenly into the fewest parts of at most `limit`.
fn even_part(len: usize, limit: usize) -> usize {
    len.div_ceil(len.div_ceil(limit.max(1)))
}

impl FilterBlocking {
    /// The blocks for a batch of `chunks` chunks. Where its splits would leave threads idle, they are narrower.
    pub fn new<S: Simd>(shape: ConvShape, operands: &Operands, chunks: usize) -> Self {
        let mut limits = if shape.window.taps() == 1 { POINTWISE_LIMITS } else { WINDOW_LIMITS };
        if let Some(blocking) = Self::unsplit::<S>(shape, limits, operands, chunks) {
            return blocking;
        }
        let wanted_tasks = TARGET_TASKS.min(rayon::current_num_threads());
        loop {
            let blocking = Self::within::<S>(shape, &limits);
            let tasks = blocking.blocks() * blocking.splits(operands, chunks).len();
            if tasks >= wanted_tasks || limits.columns <= WIDEST_PANEL {
                return blocking;
            }
            limits.columns /= 2;
        }
    }

    /// Blocks that give each thread two tasks without splits, if the sum is short and the filter large enough.
    fn unsplit<S: Simd>(
        shape: ConvShape,
        mut limits: BlockLimits,
        operands: &Operands,
        chunks: usize,
    ) -> Option<Self> {
        let mut blocking = Self::within::<S>(shape, &limits);
        // If each split of floats is one chain, adding the chains in order is the same sum.
        let may_join_splits = operands.are_integers() || blocking.splits(operands, chunks).len() == chunks;
        if blocking.terms() > SHORT_SUM_TERMS || !may_join_splits {
            return None;
        }
        while blocking.blocks() < 2 * rayon::current_num_threads() {
            limits.rows = limits.rows.min(shape.window.taps() * blocking.block_inputs);
            limits.columns = limits.columns.min(blocking.block_outputs);
            let longer = if limits.rows >= limits.columns { &mut limits.rows } else { &mut limits.columns };
            if *longer <= WIDEST_PANEL {
                return None;
            }
            *longer /= 2;
            blocking = Self::within::<S>(shape, &limits);
        }
        Some(Self { is_unsplit: true, ..blocking })
    }

    fn within<S: Simd>(shape: ConvShape, limits: &BlockLimits) -> Self {
        let taps = shape.window.taps();
        let block_inputs = even_part(shape.input_channels, limits.rows / taps)
            .next_multiple_of(INPUT_CHANNEL_STEP)
            .min(shape.input_channels);
        let block_outputs = even_part(shape.output_channels, limits.columns)
            .next_multiple_of(WIDEST_PANEL)
            .min(shape.output_channels.next_multiple_of(S::LANES));
        Self { shape, block_inputs, block_outputs, is_unsplit: false }
    }

    fn input_blocks(&self) -> usize {
        self.shape.input_channels.div_ceil(self.block_inputs)
    }

    fn output_blocks(&self) -> usize {
        self.shape.output_channels.div_ceil(self.block_outputs)
    }

    pub fn blocks(&self) -> usize {
        self.input_blocks() * self.output_blocks()
    }

    /// Blocks are numbered as `[input blocks, output blocks]`.
    pub fn block(&self, index: usize) -> Block {
        Block {
            inputs: parallel::block(
                index / self.output_blocks(),
                self.block_inputs,
                self.shape.input_channels,
            ),
            outputs: parallel::block(
                index % self.output_blocks(),
                self.block_outputs,
                self.shape.output_channels,
            ),
        }
    }

    /// Where a block's sums for a tap and an input channel start. `input` counts from the block's first
    /// channel.
    pub fn sums_start(&self, tap: usize, input: usize) -> usize {
        (tap * self.block_inputs + input) * self.block_outputs
    }

    /// The length of a buffer for one block's sums.
    pub fn sums_len(&self) -> usize {
        self.shape.window.taps() * self.block_inputs * self.block_outputs
    }

    /// The number of terms in each sum.
    pub fn terms(&self) -> usize {
        let [height, width] = self.shape.output_size;
        self.shape.images * height * width
    }

    /// The chunks in each split, for a batch of `chunks` chunks.
    pub fn splits(&self, operands: &Operands, chunks: usize) -> Vec<Range<usize>> {
        if self.is_unsplit {
            return Vec::from_iter(std::iter::once(0..chunks));
        }
        if !operands.are_integers() {
            return order::filter_gradient_splits(self.shape.filter().iter().product(), chunks);
        }
        let tasks = TARGET_TASKS.min(EXACT_TASKS_PER_THREAD * rayon::current_num_threads());
        let work = self.terms() * self.shape.filter().iter().product::<usize>();
        let tasks = tasks.min(work.div_ceil(MULTIPLY_ADDS_PER_TASK));
        // Splits are not quite equal, so they aim for half of the terms that an exact sum can take.
        let min_splits = self.terms().div_ceil(exact::MOST_TERMS / 2);
        let splits = tasks.div_ceil(self.blocks()).max(min_splits).min(chunks);
        (0..splits).map(|split| parallel::share(split, splits, chunks)).collect()
    }

    /// How many tasks share the adding up of one block's splits.
    pub fn adding_tasks(&self, splits: usize) -> usize {
        (self.sums_len() * splits / ADDITIONS_PER_TASK).clamp(1, self.block_inputs)
    }

    /// Divides the result among tasks. The tasks of one block share its input channels, and each has all
    /// taps.
    pub fn partition(&self, tasks_per_block: usize) -> Partition {
        let ConvShape { input_channels, output_channels, window, .. } = self.shape;
        let band_heights = (0..self.input_blocks()).flat_map(|input_block| {
            let inputs = parallel::block(input_block, self.block_inputs, input_channels).len();
            (0..tasks_per_block).map(move |task| parallel::share(task, tasks_per_block, inputs).len())
        });
        Partition::new(window.taps(), band_heights, output_channels, self.block_outputs)
    }

    /// The index of the block in which a region of [`Self::partition`] lies. The region's own `block` counts
    /// output channels only, and its band gives the block of input channels.
    pub fn block_of(&self, region: &Region, tasks_per_block: usize) -> usize {
        region.band() / tasks_per_block * self.output_blocks() + region.block()
    }
}
