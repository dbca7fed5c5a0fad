//! The epilogue's rounding stage, and the loops that join it to the stage before it.

use super::TaskEpilogue;
use crate::engine::Activation;
use crate::engine::cpu::block::Block;
use crate::engine::cpu::epilogue::{Derivative, PreparedEpilogue};
use crate::engine::cpu::prefetch::fetch_ahead_to_write;
use crate::engine::cpu::round::{Extremes, Path, Rounder, to_bfloat16};
use crate::engine::cpu::simd::{MAX_WIDE_LANES, Simd, Wide};
use crate::engine::cpu::source::{BF16_SHIFT, Codes, Source};
use crate::format::{Carrier, Rounding, power_of_two};
use crate::quant::Counts;

/// With an inverse scale in this range, a value that underflows float32 gets the code 0, and one that overflows is clipped.
const MODERATE_SCALES: std::ops::Range<f32> = power_of_two(-100) as f32..power_of_two(100) as f32;

impl<S: Simd> TaskEpilogue<'_, S> {
    /// What a value must be multiplied by to round it to a mantissa, if `factor` is still to be applied and the two scales
    /// can be joined. Both are powers of two, so that changes no code.
    fn joined_scale(&self, factor: f32) -> Option<f32> {
        let Rounder { path, inverse_scale, .. } = self.prepared.rounder;
        let joined = factor * inverse_scale;
        (path == Path::Int16 && MODERATE_SCALES.contains(&inverse_scale) && joined.is_normal())
            .then_some(joined)
    }

    /// A ResNet's epilogues are a shortcut or a mask, and then the rounding to mantissas. Storing between the two would take as
    /// long as either. This takes a whole block through such stages, or else returns false.
    pub(super) fn finish_in_one_loop(&mut self, block: &mut Block) -> bool {
        let simd = self.simd;
        let PreparedEpilogue { addend, derivative, activation, .. } = *self.prepared;
        if block.count < block.values.len() || !matches!(activation, Activation::Identity | Activation::Relu)
        {
            return false;
        }
        match (addend, derivative, self.joined_scale(block.factor), self.joined_scale(1.0)) {
            (Some(Source { codes: Codes::I16(codes), scale }), None, _, Some(to_code)) => {
                let factor = std::mem::replace(&mut block.factor, 1.0);
                self.round_to_int16(
                    block,
                    to_code,
                    #[inline(always)]
                    |_| (),
                    #[inline(always)]
                    move |x, at, ()| {
                        x * Wide::splat(simd, factor)
                            + Source { codes: Codes::I16(codes), scale }.streamed(simd, at)
                    },
                );
            }
            (None, Some(Derivative::Deferred(norm, Codes::I16(input))), Some(to_code), _) => self
                .round_to_int16(
                    block,
                    to_code,
                    #[inline(always)]
                    move |channel| norm.mask(simd, channel),
                    #[inline(always)]
                    move |deltas, at, mask| mask.apply(deltas, Codes::I16(input), at),
                ),
            _ => return false,
        }
        true
    }

    fn floor(&self) -> f32 {
        if self.prepared.activation == Activation::Relu { 0.0 } else { f32::NEG_INFINITY }
    }

    /// Rounds what `stage` makes of the values to the nearest mantissas, by their [joined scale](Self::joined_scale). The
    /// extremes are scaled afterwards. `prepare` is as in [`Block::by_columns`].
    #[inline(always)]
    fn round_to_int16<T: Copy>(
        &mut self,
        block: &mut Block,
        to_code: f32,
        prepare: impl Fn(usize) -> T,
        stage: impl Fn(Wide<S>, usize, T) -> Wide<S>,
    ) {
        let simd = self.simd;
        simd.vectorize(
            #[inline(always)]
            move || {
                let floor = self.floor();
                let lowest = Wide::splat(simd, self.prepared.rounder.lowest.max(floor));
                let highest = Wide::splat(simd, self.prepared.rounder.highest);
                let output_address = self.output_address;
                let packed = &mut self.packed.0;
                let mut extremes = Extremes::new(simd);
                let mut own = Block { values: block.values, ..*block };
                if size_of::<T>() == 0 && own.places.width.is_none() {
                    // No stage tells the channels apart, so all steps make one column.
                    own.places.channels = MAX_WIDE_LANES;
                }
                own.by_columns::<S, T>(
                    prepare,
                    #[inline(always)]
                    |values, index, at, prepared| {
                        fetch_ahead_to_write::<S, i16>(simd, output_address, at);
                        let x = stage(Wide::load(simd, values), at, prepared);
                        extremes.include(x);
                        highest
                            .min(lowest.max(x * Wide::splat(simd, to_code)))
                            .to_int()
                            .store_i16(&mut packed[index..]);
                    },
                );
                self.unrounded.include_scaled(simd, extremes, block.factor, floor);
            },
        )
    }

    /// Leaves the block's codes in `self.packed` if they have 16 bits, and otherwise in the block.
    pub(super) fn round(&mut self, block: &mut Block) {
        let simd = self.simd;
        let PreparedEpilogue { ref rounder, takes_counts, .. } = *self.prepared;
        let has_wide_codes = rounder.carrier == Carrier::F32;
        let floor = self.floor();
        if let Some(to_code) = self.joined_scale(block.factor) {
            return self.round_to_int16(
                block,
                to_code,
                #[inline(always)]
                |_| (),
                #[inline(always)]
                |x, _, ()| x,
            );
        }

        // Runs the loop in which `$codes` rounds the values `$x` at `$at`, packs them into `$packed`, and gives
        // their codes. It is a macro so that each way of rounding is compiled as a function of its own.
        macro_rules! round_each {
            (|$x:ident, $at:pat_param, $packed:pat_param| $codes:expr) => {{
                let Self { unrounded, packed, output_address, .. } = self;
                let output_address = *output_address;
                let Block { places, factor, .. } = *block;
                let values = &mut *block.values;
                simd.vectorize(
                    #[inline(always)]
                    move || {
                        let lanes = Wide::<S>::LANES;
                        let mut extremes = *unrounded;
                        let mut walk = places.walk(lanes);
                        for (values, $packed) in
                            values.chunks_exact_mut(lanes).zip(packed.0.chunks_exact_mut(lanes))
                        {
                            let (position, _) = walk.advance();
                            match has_wide_codes {
                                true => fetch_ahead_to_write::<S, f32>(simd, output_address, position),
                                false => fetch_ahead_to_write::<S, i16>(simd, output_address, position),
                            }
                            let scaled = Wide::load(simd, values) * Wide::splat(simd, factor);
                            let $x = Wide::splat(simd, floor).max(scaled);
                            let $at = position;
                            extremes.include($x);
                            let codes = $codes;
                            if has_wide_codes {
                                codes.store(values);
                            }
                        }
                        *unrounded = extremes;
                    },
                )
            }};
        }
        let mut left = block.count;
        let counts = &mut self.counts;
        let rounded_extremes = &mut self.rounded;
        match rounder.path {
            Path::Float32 if takes_counts => round_each!(|x, _, _| {
                rounder.count(counts, x, x);
                x
            }),
            Path::Float32 => round_each!(|x, _, _| x),
            Path::Float16 => round_each!(|x, _, packed| {
                x.store_f16(packed);
                Wide::load_f16(simd, packed)
            }),
            Path::Bfloat16 => round_each!(|x, _, packed| {
                let codes = to_bfloat16(x);
                pack(codes, Carrier::BF16, packed);
                codes
            }),
            Path::General | Path::Int16 => round_each!(|x, at, packed| {
                let codes = settle(
                    rounder,
                    x,
                    rounder.round_unbounded(x, at),
                    rounded_extremes,
                    counts,
                    takes_counts,
                );
                pack(codes, rounder.carrier, packed);
                codes
            }),
            Path::Levels => round_each!(|x, at, packed| {
                // A table need not have zero, which the padding must remain.
                let rounded = rounder.round_to_level(x, at).first(left);
                left = left.saturating_sub(Wide::<S>::LANES);
                let codes = settle(rounder, x, rounded, rounded_extremes, counts, takes_counts);
                pack(codes, rounder.carrier, packed);
                codes
            }),
        }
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
