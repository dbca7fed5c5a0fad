//! The usual cast to an MX format, in one pass: to nearest, in whole blocks that are one value broad, at scales that are
//! far from both ends of float32. `cast.rs` takes every other.
//!
//! It goes a *group* at a time, which is as many blocks as a [`Wide`] has lanes. Down a column those lie side by side, and
//! along a row they follow one another.
#![allow(
    clippy::needless_range_loop,
    reason = "loops over constants unroll, which keeps vectors in registers"
)]

use std::ops::Range;

use anyhow::Result;
use bytemuck::{cast_slice, cast_slice_mut};

use super::Part;
use crate::engine::cpu::elementwise::task_len;
use crate::engine::cpu::memory::{RESULT_SCRATCH, Scratch};
use crate::engine::cpu::output::{OutputBuffer, RegionWriter};
use crate::engine::cpu::partition::Partition;
use crate::engine::cpu::simd::{MAX_LANES, MAX_WIDE_LANES, Simd, Wide};
use crate::engine::cpu::source::{BF16_SHIFT, Source, with_known_carrier};
use crate::engine::{BlockCast, CastForm, Direction, QTensor};
use crate::format::{Format, MAX_E8M0_EXPONENT, Rounding, ScaleKind, ScaleRule, power_of_two};
use crate::quant::{CastReport, Counts};
use crate::support::parallel;

/// Elements, and the largest magnitudes of blocks that are not all zero, must lie in this range. No value is then subnormal.
const MODERATE: Range<f32> = power_of_two(-60) as f32..power_of_two(60) as f32;
/// Down a column, a task takes at most so many columns.
const TASK_COLUMNS: usize = 512;
const MANTISSA_BITS: i32 = f32::MANTISSA_DIGITS as i32 - 1;
const BFLOAT16_MANTISSA_BITS: i32 = MANTISSA_BITS - BF16_SHIFT as i32;

/// What some groups have shown. The magnitudes are bits, which have the order of their numbers.
#[derive(Clone, Copy, Default)]
struct Seen {
    is_immoderate: bool,
    /// Of the inputs, the elements and the values.
    largest: [u32; 3],
    nonzero_inputs: u64,
    nonzero_elements: u64,
    overflowed: u64,
}

impl Seen {
    fn join(self, other: Self) -> Self {
        Self {
            is_immoderate: self.is_immoderate | other.is_immoderate,
            largest: std::array::from_fn(|index| self.largest[index].max(other.largest[index])),
            nonzero_inputs: self.nonzero_inputs + other.nonzero_inputs,
            nonzero_elements: self.nonzero_elements + other.nonzero_elements,
            overflowed: self.overflowed + other.overflowed,
        }
    }
}

#[derive(Clone, Copy)]
struct Caster<'a> {
    source: Source<'a>,
    /// Whether the rule is `rceil`.
    never_clips: bool,
    /// Of a block.
    length: usize,
    smallest_normal: f32,
    highest: f32,
    /// A magnitude beyond this overflows.
    range: f32,
    /// `Grid::zero`.
    zero: f32,
    /// Adding this to the bits of a binade's start gives the number whose last bit is the elements' spacing there.
    to_shifter: u32,
    part: Part,
    is_narrow: bool,
}

#[inline(always)]
fn largest_bits<S: Simd>(Wide { simd, parts: [a, b, c, d] }: Wide<S>) -> u32 {
    let mut lanes = [0; MAX_LANES];
    simd.store(simd.max_unsigned(simd.max_unsigned(a, b), simd.max_unsigned(c, d)), &mut lanes);
    lanes.into_iter().fold(0, u32::max)
}

#[inline(always)]
fn magnitudes<S: Simd>(x: Wide<S>) -> Wide<S> {
    x & Wide::bits(x.simd, i32::MAX as u32)
}

impl Caster<'_> {
    /// The nearest element to each magnitude.
    #[inline(always)]
    fn nearest<S: Simd>(&self, magnitudes: Wide<S>) -> Wide<S> {
        let simd = magnitudes.simd;
        let clipped = magnitudes.min(Wide::splat(simd, self.highest));
        let binade =
            (clipped & Wide::splat(simd, f32::INFINITY)).max_signed(Wide::splat(simd, self.smallest_normal));
        let shifter = binade.add_int(Wide::bits(simd, self.to_shifter));
        clipped + shifter - shifter
    }

    /// Gives a group's scales and their inverses. Rounding keeps the order of magnitudes, so the `maxima` also tell its largest element.
    #[inline(always)]
    fn scales<S: Simd>(&self, maxima: Wide<S>, seen: &mut Seen) -> [Wide<S>; 2] {
        let simd = maxima.simd;
        let exponent_field = Wide::splat(simd, f32::INFINITY);
        // A block of zeros has a subnormal scale, which is slow to multiply by. Any other gives the same zeros.
        let nonzero = maxima.equal(Wide::splat(simd, 0.0)).select(Wide::splat(simd, 1.0), maxima);
        let moderate = nonzero.less(Wide::splat(simd, MODERATE.end)).count()
            - nonzero.less(Wide::splat(simd, MODERATE.start)).count();
        seen.is_immoderate |= moderate < Wide::<S>::LANES as u64;

        // This is `BlockScaler`'s rule for E8M0. Inverting the exponent field of 2^e gives 2^(1 − e).
        let half = Wide::splat(simd, 0.5);
        let highest = Wide::splat(simd, self.highest);
        let mut scales = (nonzero & exponent_field) * (highest & exponent_field ^ exponent_field) * half;
        if self.never_clips {
            scales = (highest * scales).less(nonzero).select(scales + scales, scales);
        }
        let inverses = (scales ^ exponent_field) * half;
        let elements = self.nearest(maxima * inverses);
        seen.largest = [largest_bits(maxima), largest_bits(elements), largest_bits(elements * scales)];
        if self.part == Part::Scales {
            let least = Wide::splat(simd, power_of_two(-MAX_E8M0_EXPONENT) as f32);
            scales = maxima.equal(Wide::splat(simd, 0.0)).select(least, scales);
        }
        [scales, inverses]
    }

    /// Rounds `x`, and puts its values at the position `at` of `results`.
    #[inline(always)]
    fn round<S: Simd>(
        &self,
        [x, inverses, scales]: [Wide<S>; 3],
        seen: &mut Seen,
        results: &mut [u32],
        at: usize,
    ) {
        let simd = x.simd;
        let zero = Wide::splat(simd, 0.0);
        let input = magnitudes(x);
        let normalized = input * inverses;
        let element = self.nearest(normalized);
        seen.nonzero_inputs += zero.less_int(input).count();
        seen.nonzero_elements += zero.less_int(element).count();
        seen.overflowed += Wide::splat(simd, self.range).less_int(normalized).count();
        let sign = x & Wide::splat(simd, -0.0);
        let values = match self.part {
            Part::Values => ((element * scales) ^ sign) + Wide::splat(simd, self.zero),
            Part::Elements => (element ^ sign) + Wide::splat(simd, self.zero),
            Part::Scales => scales,
        };
        if self.is_narrow {
            values
                .shift_right_signed(Wide::bits(simd, BF16_SHIFT))
                .store_i16(&mut cast_slice_mut(results)[at..]);
        } else {
            values.store(&mut cast_slice_mut(results)[at..]);
        }
    }

    /// Casts the group of blocks that follow one another from `start` on.
    #[inline(always)]
    fn along_row<S: Simd>(&self, simd: S, source: Source, start: usize, results: &mut [u32]) -> Seen {
        let mut maxima = Wide::splat(simd, 0.0);
        for part in 0..maxima.parts.len() {
            let mut of_blocks = [simd.splat(0); MAX_LANES];
            for block in 0..S::LANES {
                let first = start + (part * S::LANES + block) * self.length;
                for at in (first..first + self.length).step_by(S::LANES) {
                    let magnitude = simd.and(source.codes.vector(simd, at), simd.splat(i32::MAX as u32));
                    of_blocks[block] = simd.max_signed(of_blocks[block], magnitude);
                }
            }
            // Each round halves the vectors, and the lanes that are left of each block. In the end, a lane is a block.
            for round in (0..S::LANES.ilog2()).rev() {
                for index in 0..1 << round {
                    let [first, second] = simd.zip(of_blocks[index], of_blocks[index + (1 << round)]);
                    of_blocks[index] = simd.max_signed(first, second);
                }
            }
            maxima.parts[part] = of_blocks[0];
        }
        let mut seen = Seen::default();
        let chosen = self.scales(maxima * Wide::splat(simd, source.scale), &mut seen);
        let [mut scales, mut inverses] = [[0.0; MAX_WIDE_LANES]; 2];
        chosen[0].store(&mut scales);
        chosen[1].store(&mut inverses);
        for at in (0..Wide::<S>::LANES * self.length).step_by(Wide::<S>::LANES) {
            let mut operands = [source.wide(simd, start + at); 3];
            source.codes.fetch_ahead(simd, start + at + Wide::<S>::LANES * self.length);
            for part in 0..maxima.parts.len() {
                let block = ((at + part * S::LANES) >> self.length.trailing_zeros()) % MAX_WIDE_LANES;
                operands[1].parts[part] = simd.splat(inverses[block].to_bits());
                operands[2].parts[part] = simd.splat(scales[block].to_bits());
            }
            self.round(operands, &mut seen, results, at);
        }
        seen
    }

    /// Casts the group of blocks that lie side by side from `start` on, in so many rows. Those are `pitches` apart in the
    /// tensor and in `results`.
    #[inline(always)]
    fn down_columns<S: Simd>(
        &self,
        simd: S,
        source: Source,
        start: usize,
        rows: usize,
        pitches: [usize; 2],
        results: &mut [u32],
    ) -> Seen {
        let mut maxima = Wide::splat(simd, 0.0);
        for row in 0..rows {
            maxima = maxima.max_signed(magnitudes(source.codes.wide(simd, start + row * pitches[0])));
        }
        let mut seen = Seen::default();
        let [scales, inverses] = self.scales(maxima * Wide::splat(simd, source.scale), &mut seen);
        for row in 0..rows {
            let at = start + row * pitches[0];
            source.codes.fetch_ahead(simd, at + rows * pitches[0]);
            self.round([source.wide(simd, at), inverses, scales], &mut seen, results, row * pitches[1]);
        }
        seen
    }

    /// Writes the region's next `rows` rows from `results`.
    fn write(&self, writer: &mut RegionWriter, rows: usize, results: &[u32]) {
        let part = writer.region().peek(rows);
        let span_rows = if part.columns.len() == part.width { rows } else { 1 };
        let span_len = span_rows * part.columns.len();
        for first in (0..rows / span_rows).map(|span| span * span_len) {
            let mut span = writer.next_span(span_rows);
            match self.is_narrow {
                true => span.append(&cast_slice::<_, i16>(results)[first..first + span_len]),
                false => span.append(&results[first..first + span_len]),
            }
            span.finish();
        }
    }

    /// Casts a region that is a range of positions.
    fn run_along_row<S: Simd>(self, simd: S, writer: &mut RegionWriter) -> Seen {
        let group_len = Wide::<S>::LANES * self.length;
        let results = &mut Scratch::new(&RESULT_SCRATCH, group_len).buffer;
        let positions = writer.region().rows();
        let source = self.source;
        let mut seen = Seen::default();
        for start in positions.clone().step_by(group_len) {
            // Only the tensor's last group is short, and zeros follow it.
            seen = seen.join(simd.vectorize(
                #[inline(always)]
                || with_known_carrier!(source => self.along_row(simd, source, start, results)),
            ));
            self.write(writer, group_len.min(positions.end - start), results);
        }
        seen
    }

    /// Casts a region whose rows are those of these blocks.
    fn run_down_columns<S: Simd>(
        self,
        simd: S,
        writer: &mut RegionWriter,
        blocks: impl Iterator<Item = Range<usize>>,
    ) -> Seen {
        let part = writer.region().peek(1);
        let width = part.columns.len();
        let results = &mut Scratch::new(&RESULT_SCRATCH, self.length * width).buffer;
        let source = self.source;
        let mut seen = Seen::default();
        for rows in blocks {
            for column in (0..width).step_by(Wide::<S>::LANES) {
                let start = rows.start * part.width + part.columns.start + column;
                let results = &mut results[column >> u8::from(self.is_narrow)..];
                seen = seen.join(simd.vectorize(#[inline(always)] || with_known_carrier!(source => self.down_columns(simd, source, start, rows.len(), [part.width, width], results))));
            }
            self.write(writer, rows.len(), results);
        }
        seen
    }
}

/// Gives nothing if this is not such a cast.
pub(super) fn cast<S: Simd>(simd: S, cast: BlockCast, part: Part) -> Result<Option<(QTensor, CastReport)>> {
    let BlockCast { x, axis, format, rounding, form, .. } = cast;
    let grid = format.element.grid();
    let length = format.length;
    let Some((mantissa_bits, min_exponent)) = grid.binades.filter(|_| grid.levels.is_none()) else {
        return Ok(None);
    };
    let [range_start, range] = grid.range();
    let has_whole_blocks = match axis.direction {
        Direction::AlongRow => axis.segment.is_multiple_of(length),
        Direction::DownColumn => axis.columns.is_multiple_of(MAX_WIDE_LANES),
    };
    let elements = [power_of_two(min_exponent - mantissa_bits), grid.highest].map(|element| element as f32);
    let is_usual = has_whole_blocks
        && (format.scale, format.breadth, rounding) == (ScaleKind::E8m0, 1, Rounding::Nearest)
        && matches!(length, 16 | 32 | 64 | 128)
        && mantissa_bits <= BFLOAT16_MANTISSA_BITS
        && range_start == -range
        && elements.iter().all(|element| (MODERATE.start.sqrt()..MODERATE.end.sqrt()).contains(element));
    if !is_usual {
        return Ok(None);
    }
    let caster = Caster {
        source: x.source(),
        never_clips: format.scale_rule == ScaleRule::Rceil,
        length,
        smallest_normal: power_of_two(min_exponent) as f32,
        highest: grid.highest as f32,
        range,
        zero: grid.zero,
        to_shifter: ((MANTISSA_BITS - mantissa_bits) as u32) << MANTISSA_BITS,
        part,
        is_narrow: form == CastForm::Narrowest,
    };

    let len = x.len();
    let partition = match axis.direction {
        Direction::AlongRow => {
            let task_len = task_len(len).next_multiple_of(MAX_WIDE_LANES * length);
            Partition::rows((0..len).step_by(task_len).map(|start| task_len.min(len - start)), 1)
        }
        Direction::DownColumn => {
            let width = TASK_COLUMNS.min(axis.columns);
            Partition::new(
                1,
                super::band_heights(axis, length, task_len(len).div_ceil(width)),
                axis.columns,
                width,
            )
        }
    };
    let stored_as = if caster.is_narrow { Format::BFLOAT16 } else { Format::FLOAT32 };
    let output = OutputBuffer::new(Some(stored_as.carrier()), x.shape(), &partition)?;
    let run_task = |task| {
        let mut writer = output.writer(task);
        let blocks = axis.block_rows(writer.region().rows(), length);
        let seen = match axis.direction {
            Direction::AlongRow => caster.run_along_row(simd, &mut writer),
            Direction::DownColumn => caster.run_down_columns(simd, &mut writer, blocks),
        };
        writer.finish();
        seen
    };
    let seen = parallel::reduce(partition.tasks(), &run_task, Seen::join);
    let Some(buffer) = output.into_buffer()?.filter(|_| !seen.is_immoderate) else { return Ok(None) };
    let [largest_input, largest_element, largest_value] = seen.largest.map(f32::from_bits);
    let counts = Counts {
        values: len as u64,
        nonzero: seen.nonzero_inputs,
        zeroed: seen.nonzero_inputs - seen.nonzero_elements,
        overflowed: seen.overflowed,
        ..Counts::default()
    };
    let report = CastReport { largest_input, largest_value, largest_element, counts };
    Ok(Some((QTensor::new(buffer, x.shape(), stored_as, 0, f32::MAX.into()), report)))
}
