//! One task's run of the epilogue.
//!
//! Results go through it a *block* at a time. Each stage that the epilogue has is one short loop over the block,
//! which stays in the L1 cache meanwhile:
//!
//! ```text
//!   bias --> addend --> derivative --> activation --> rounding --> channel sums
//!                                                        |
//!                                                        +--> the output
//! ```
//!
//! A single loop for all stages would test for each of them at every vector, and would run out of registers.

use super::activation::{activate, derivative};
use super::channel_sums::RunningSums;
use super::epilogue::{PreparedEpilogue, TaskReport};
use super::output::Span;
use super::prefetch::fetch_ahead;
use super::round::{Extremes, Path, Rounder, to_bfloat16};
use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use super::source::{BF16_SHIFT, ChannelCursor, with_known_carrier};
use crate::engine::Activation;
use crate::format::{Carrier, Rounding};
use crate::quant::Counts;

/// A block's floats and codes take 1024 × 6 B = 6 KiB, which leaves most of the L1 cache to the kernel.
pub const BLOCK_VALUES: usize = 1024;

/// Room for a block, starting on a cache line.
#[repr(align(64))]
pub struct BlockBuffer<T>(pub [T; BLOCK_VALUES]);

/// Consecutive results on their way through the stages.
pub struct Block<'a> {
    /// A multiple of [`MAX_WIDE_LANES`] long. The stages overwrite them.
    pub values: &'a mut [f32],
    /// How many of those are results. The others are padding.
    pub count: usize,
    /// The position in the output of the first one.
    pub start: usize,
    /// What the values have yet to be multiplied by. The first stage that runs does that.
    pub factor: f32,
}

impl Block<'_> {
    /// Replaces the values by what `stage` makes of them, given their position.
    #[inline(always)]
    fn map<S: Simd>(&mut self, simd: S, mut stage: impl FnMut(Wide<S>, usize) -> Wide<S>) {
        let factor = Wide::splat(simd, std::mem::replace(&mut self.factor, 1.0));
        let mut at = self.start;
        for lanes in self.values.chunks_exact_mut(Wide::<S>::LANES) {
            stage(Wide::load(simd, lanes) * factor, at).store(lanes);
            at += Wide::<S>::LANES;
        }
    }
}

pub struct TaskEpilogue<'a, S: Simd> {
    simd: S,
    prepared: &'a PreparedEpilogue<'a>,
    unrounded: Extremes<S>,
    rounded: Extremes<S>,
    counts: Counts,
    sums: Option<RunningSums<'a>>,
    /// A block's codes, if they have 16 bits.
    packed: BlockBuffer<i16>,
}

impl<'a, S: Simd> TaskEpilogue<'a, S> {
    #[inline(always)]
    pub fn new(simd: S, prepared: &'a PreparedEpilogue<'a>) -> Self {
        Self {
            simd,
            prepared,
            unrounded: Extremes::new(simd),
            rounded: Extremes::new(simd),
            counts: Counts::default(),
            sums: prepared.takes_exact_sums.then(|| RunningSums::new(prepared.factor, prepared.channels)),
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
            exact_sums: match self.sums.take() {
                Some(sums) => Some(sums.into_totals()),
                None => None,
            },
        }
    }

    /// Must come before a span's first block.
    pub fn begin(&mut self, span: &Span) {
        let len = span.positions().len();
        self.counts.values += len as u64;
        self.sums.iter_mut().for_each(|sums| sums.make_room(len));
    }

    /// Takes the span's next block through every stage.
    #[inline(never)]
    pub fn write(&mut self, span: &mut Span, mut block: Block) {
        self.add_bias(&mut block);
        self.add_addend(&mut block);
        self.apply_derivative(&mut block);
        self.apply_activation(&mut block);
        if block.count < block.values.len() {
            block.values[block.count..].fill(0.0);
        }
        self.round(&mut block, span.address());
        match self.prepared.carrier() {
            Carrier::F32 => span.append(&block.values[..block.count]),
            _ => span.append(&self.packed.0[..block.count]),
        }
        if let Some(sums) = &mut self.sums {
            sums.add(self.simd, block.values, block.start);
        }
    }

    fn add_bias(&self, block: &mut Block) {
        let Some(bias) = &self.prepared.bias else { return };
        let simd = self.simd;
        let mut cursor = ChannelCursor::new(block.start, Wide::<S>::LANES, self.prepared.channels);
        simd.vectorize(
            #[inline(always)]
            move || {
                block.map(
                    simd,
                    #[inline(always)]
                    |x, _| x + bias.wide(simd, cursor.advance()),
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
                    |x, at| x + addend.streamed(simd, at),
                ))
            },
        );
    }

    fn apply_derivative(&self, block: &mut Block) {
        let Some((function, output)) = self.prepared.derivative else { return };
        let simd = self.simd;
        simd.vectorize(
            #[inline(always)]
            move || match function {
                Activation::Relu => with_known_carrier!(output => block.map(
                    simd,
                    #[inline(always)]
                    |delta, at| derivative(delta, Activation::Relu, output.streamed(simd, at)),
                )),
                _ => block.map(
                    simd,
                    #[inline(always)]
                    |delta, at| derivative(delta, function, output.streamed(simd, at)),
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
                    |x, _| activate(x, function),
                )
            },
        );
    }

    /// Leaves the block's codes in `self.packed` if they have 16 bits. If they have 32 it leaves them in the
    /// block as floats, and if they are to be summed exactly, as integers.
    ///
    /// `output_address` is where the codes will go, for prefetching.
    fn round(&mut self, block: &mut Block, output_address: usize) {
        let simd = self.simd;
        let PreparedEpilogue { rounder, takes_counts, activation, .. } = *self.prepared;
        let sums_are_exact = self.prepared.takes_exact_sums;
        let has_wide_codes = rounder.carrier == Carrier::F32;
        let keeps_codes = has_wide_codes || self.sums.is_some();
        let floor = if activation == Activation::Relu { 0.0 } else { f32::NEG_INFINITY };

        // Runs the loop in which `$codes` rounds the values `$x` at `$at`, packs them into `$packed`, and gives
        // their codes. It is a macro so that each way of rounding is compiled as a function of its own.
        macro_rules! round_each {
            (|$x:ident, $at:pat_param, $packed:pat_param| $codes:expr) => {{
                let Self { unrounded, packed, .. } = self;
                let Block { start, factor, .. } = *block;
                let values = &mut *block.values;
                simd.vectorize(
                    #[inline(always)]
                    move || {
                        let lanes = Wide::<S>::LANES;
                        let mut extremes = *unrounded;
                        let mut offset = 0;
                        for (values, $packed) in
                            values.chunks_exact_mut(lanes).zip(packed.0.chunks_exact_mut(lanes))
                        {
                            match has_wide_codes {
                                true => fetch_ahead::<S, f32>(simd, output_address, offset),
                                false => fetch_ahead::<S, i16>(simd, output_address, offset),
                            }
                            let scaled = Wide::load(simd, values) * Wide::splat(simd, factor);
                            let $x = Wide::splat(simd, floor).max(scaled);
                            let $at = start + offset;
                            extremes.include($x);
                            let codes = $codes;
                            if keeps_codes {
                                codes.store(values);
                            }
                            offset += lanes;
                        }
                        *unrounded = extremes;
                    },
                )
            }};
        }
        let end = block.start + block.count;
        let counts = &mut self.counts;
        let rounded_extremes = &mut self.rounded;
        match rounder.path {
            Path::Float32 if takes_counts => round_each!(|x, _, _| {
                rounder.count(counts, x, x);
                x
            }),
            Path::Float32 => round_each!(|x, _, _| x),
            Path::Int16 => round_each!(|x, _, packed| {
                let integers = rounder.clamp(x * Wide::splat(simd, rounder.inverse_scale)).to_int();
                integers.store_i16(packed);
                if sums_are_exact { integers } else { integers.to_float() }
            }),
            Path::Float16 => round_each!(|x, _, packed| {
                x.store_f16(packed);
                Wide::load_f16(simd, packed)
            }),
            Path::Bfloat16 => round_each!(|x, _, packed| {
                let codes = to_bfloat16(x);
                pack(codes, Carrier::BF16, packed);
                codes
            }),
            Path::General => round_each!(|x, at, packed| {
                let codes = settle(
                    &rounder,
                    x,
                    rounder.round_unbounded(x, at),
                    rounded_extremes,
                    counts,
                    takes_counts,
                );
                pack(codes, rounder.carrier, packed);
                if sums_are_exact { codes.to_int() } else { codes }
            }),
            Path::Levels => round_each!(|x, at, packed| {
                // A table need not have zero, which the padding must remain.
                let rounded = rounder.round_to_level(x, at).first(end.saturating_sub(at));
                let codes = settle(&rounder, x, rounded, rounded_extremes, counts, takes_counts);
                pack(codes, rounder.carrier, packed);
                codes
            }),
        }
    }

    /// Writes a whole span from the front of `values`, each times `factor`. Those values are overwritten.
    pub fn write_all(&mut self, mut span: Span, values: &mut [f32], factor: f32) {
        self.begin(&span);
        let positions = span.positions();
        let tail_len = positions.len() % MAX_WIDE_LANES;
        let (whole_steps, rest) = values.split_at_mut(positions.len() - tail_len);
        let mut start = positions.start;
        for values in whole_steps.chunks_mut(BLOCK_VALUES) {
            let count = values.len();
            self.write(&mut span, Block { values, count, start, factor });
            start += count;
        }
        if tail_len > 0 {
            // What follows the tail in `values` may be another span's, so it cannot serve as padding.
            let mut padded = [0.0; MAX_WIDE_LANES];
            padded[..tail_len].copy_from_slice(&rest[..tail_len]);
            self.write(&mut span, Block { values: &mut padded, count: tail_len, start, factor });
        }
        span.finish();
    }
}

/// Takes note of `values` that became `rounded`, and gives their codes.
#[inline(always)]
fn settle<S: Simd>(
    rounder: &Rounder,
    values: Wide<S>,
    rounded: Wide<S>,
    extremes: &mut Extremes<S>,
    counts: &mut Counts,
    takes_counts: bool,
) -> Wide<S> {
    if rounder.rounding == Rounding::Stochastic {
        extremes.include(rounded);
    }
    if takes_counts {
        rounder.count(counts, values, rounded);
    }
    rounder.bound(values, rounded)
}

/// Puts `codes`, which are floats that `carrier` holds exactly, into 16 bits if it has so few.
#[inline(always)]
fn pack<S: Simd>(codes: Wide<S>, carrier: Carrier, packed: &mut [i16]) {
    match carrier {
        Carrier::I16 => codes.to_int().store_i16(packed),
        Carrier::F16 => codes.store_f16(packed),
        Carrier::BF16 => codes.shift_right_signed(Wide::bits(codes.simd, BF16_SHIFT)).store_i16(packed),
        Carrier::F32 => {}
    }
}
