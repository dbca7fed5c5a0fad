//! One task's run of the epilogue.
//!
//! Results go through it a *block* at a time. Each stage that the epilogue has is one short loop over the block,
//! which stays in the L1 cache meanwhile:
//!
//! ```text
//!   bias --> addend --> derivative --> activation --> rounding --> channel sums and ranges
//!                                                        |
//!                                                        +--> the output
//! ```
//!
//! A single loop for all stages would test for each of them at every vector, and would run out of registers.

mod rounding;

use super::activation::{activate, derivative};
use super::block::{BLOCK_VALUES, Block, BlockBuffer};
use super::channel_ranges::ChannelRanges;
use super::channel_sums::RunningSums;
use super::epilogue::{Derivative, PreparedEpilogue, TaskReport};
use super::round::Extremes;
use super::simd::{Simd, Wide};
use super::source::{Codes, Source, with_known_carrier};
use crate::engine::Activation;
use crate::format::Carrier;
use crate::quant::Counts;

pub struct TaskEpilogue<'a, S: Simd> {
    simd: S,
    prepared: &'a PreparedEpilogue<'a>,
    unrounded: Extremes<S>,
    rounded: Extremes<S>,
    counts: Counts,
    sums: Option<RunningSums<'a>>,
    ranges: Option<ChannelRanges>,
    /// Where the output's codes begin, for prefetching.
    output_address: usize,
    /// A block's codes, if they have 16 bits.
    packed: BlockBuffer<i16>,
}

impl<'a, S: Simd> TaskEpilogue<'a, S> {
    #[inline(always)]
    pub fn new(simd: S, prepared: &'a PreparedEpilogue<'a>, output_address: usize) -> Self {
        Self {
            simd,
            prepared,
            unrounded: Extremes::new(simd),
            rounded: Extremes::new(simd),
            counts: Counts::default(),
            sums: prepared.takes_exact_sums.then(|| RunningSums::new(prepared.factor, prepared.channels)),
            ranges: prepared.takes_ranges.then(|| ChannelRanges::new(prepared.channels)),
            output_address,
            packed: BlockBuffer([0; BLOCK_VALUES]),
        }
    }

    /// Ends the task.
    #[inline(always)]
    #[allow(clippy::manual_map, reason = "a closure would not inherit the target features")]
    pub fn report(&mut self) -> TaskReport {
        TaskReport {
            unrounded: self.unrounded.bits(self.simd),
            rounded: self.rounded.bits(self.simd),
            counts: self.counts,
            float_sums: Default::default(),
            ranges: self.ranges.take(),
            exact_sums: match self.sums.take() {
                Some(sums) => Some(sums.into_totals()),
                None => None,
            },
        }
    }

    /// Takes a block through every stage, and gives its codes.
    #[inline(never)]
    pub fn run<'b>(&'b mut self, mut block: Block<'b>) -> Codes<'b> {
        let count = block.count;
        self.add_bias(&mut block);
        if !self.finish_in_one_loop(&mut block) {
            self.add_addend(&mut block);
            self.apply_derivative(&mut block);
            self.apply_activation(&mut block);
            if count < block.values.len() {
                block.values[count..].fill(0.0);
            }
            self.round(&mut block);
        }
        self.counts.values += count as u64;
        if let Some(sums) = &mut self.sums {
            sums.add(self.simd, &self.packed.0[..block.values.len()], block.places);
        }
        let codes = match self.prepared.carrier() {
            Carrier::I16 => Codes::I16(&self.packed.0[..count]),
            Carrier::F16 => Codes::F16(&self.packed.0[..count]),
            Carrier::BF16 => Codes::BF16(&self.packed.0[..count]),
            Carrier::F32 => Codes::F32(&block.values[..count]),
        };
        if let Some(ranges) = &mut self.ranges {
            ranges.include(self.simd, codes, block.places);
        }
        codes
    }

    fn add_bias(&self, block: &mut Block) {
        let Some(bias) = &self.prepared.bias else { return };
        let simd = self.simd;
        simd.vectorize(
            #[inline(always)]
            move || {
                block.map(
                    simd,
                    #[inline(always)]
                    |x, _, channel| x + bias.wide(simd, channel),
                )
            },
        );
    }

    fn add_addend(&self, block: &mut Block) {
        let Some(addend) = self.prepared.addend else { return };
        let simd = self.simd;
        simd.vectorize(
            #[inline(always)]
            move || {
                with_known_carrier!(addend => block.map(
                    simd,
                    #[inline(always)]
                    |x, at, _| x + addend.streamed(simd, at),
                ))
            },
        );
    }

    fn apply_derivative(&self, block: &mut Block) {
        let simd = self.simd;
        let (function, output) = match self.prepared.derivative {
            None => return,
            Some(Derivative::Stored(function, output)) => (function, output),
            Some(Derivative::Deferred(norm, codes)) => {
                let x = Source { codes, scale: 1.0 };
                return simd.vectorize(
                    #[inline(always)]
                    move || with_known_carrier!(x => block.by_columns::<S, _>(
                        #[inline(always)]
                        |channel| norm.mask(simd, channel),
                        #[inline(always)]
                        |deltas, _, at, mask| mask.apply(Wide::load(simd, deltas), x.codes, at).store(deltas),
                    )),
                );
            }
        };
        simd.vectorize(
            #[inline(always)]
            move || match function {
                Activation::Relu => with_known_carrier!(output => block.map(
                    simd,
                    #[inline(always)]
                    |delta, at, _| derivative(delta, Activation::Relu, output.streamed(simd, at)),
                )),
                _ => block.map(
                    simd,
                    #[inline(always)]
                    |delta, at, _| derivative(delta, function, output.streamed(simd, at)),
                ),
            },
        );
    }

    /// ReLU is one instruction, so the rounding stage applies it.
    fn apply_activation(&self, block: &mut Block) {
        let function = self.prepared.activation;
        if matches!(function, Activation::Identity | Activation::Relu) {
            return;
        }
        let simd = self.simd;
        simd.vectorize(
            #[inline(always)]
            move || {
                block.map(
                    simd,
                    #[inline(always)]
                    |x, _, _| activate(x, function),
                )
            },
        );
    }
}
