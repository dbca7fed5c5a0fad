//! Casting to a block format.
//!
//! A task finds its blocks' maxima, chooses their scales, and writes each scale at every place of its block. Rounding
//! then treats each place alone, whichever way the blocks lie. Each of these steps is a plain loop without branches,
//! which the compiler turns into the vectors of the instruction set that it is inlined into.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use anyhow::Result;
use bytemuck::{cast_slice, cast_slice_mut};

use super::elements::{ElementRounder, Seen, magnitude_bits};
use super::{Part, Patch, Stretch, Tiling};
use crate::engine::cpu::elementwise::task_len;
use crate::engine::cpu::memory::{OPERAND_SCRATCH, RESULT_SCRATCH, Scratch};
use crate::engine::cpu::round::Extremes;
use crate::engine::cpu::simd::{Simd, Wide};
use crate::engine::cpu::sink::{self, Sink};
use crate::engine::cpu::source::Source;
use crate::engine::{BlockCast, Blocks, CastForm, CastOutput, Epilogue, Operand, QTensor};
use crate::format::{BlockScaler, Rounding};
use crate::quant::{CastReport, Counts};
use crate::support::parallel;

fn tensor_maximum<S: Simd>(simd: S, source: Source, len: usize) -> f32 {
    let task_len = task_len(len);
    let task = |task| {
        simd.vectorize(
            #[inline(always)]
            || {
                let mut extremes = Extremes::new(simd);
                for at in parallel::block(task, task_len, len).step_by(Wide::<S>::LANES) {
                    extremes.include(source.streamed(simd, at));
                }
                let [least, greatest] = extremes.bits(simd).values();
                magnitude_bits(least).max(magnitude_bits(greatest))
            },
        )
    };
    f32::from_bits(parallel::reduce(len.div_ceil(task_len), &task, u32::max))
}

/// Evaluates `$work` with `$length` as `$value`. The named formats' lengths are constants there, so that a loop over
/// one block becomes a few vector instructions.
macro_rules! with_known_length {
    ($value:expr, $length:ident => $work:expr) => {
        match $value {
            $length @ 16 => $work,
            $length @ 32 => $work,
            $length => $work,
        }
    };
}

/// The bits of each block's largest magnitude, row of blocks after row of blocks.
#[inline(always)]
fn block_maxima(patch: &Patch, block_columns: &[Range<usize>], values: &[f32]) -> Vec<u32> {
    let width = patch.width();
    let mut maxima = Vec::with_capacity(patch.block_rows().count() * block_columns.len());
    let mut column_maxima = vec![0.0; width];
    for rows in patch.block_rows() {
        let mut row = &values[rows.start * width..][..width];
        if rows.len() > 1 {
            let column_bits: &mut [u32] = cast_slice_mut(&mut column_maxima);
            column_bits.fill(0);
            for other_row in values[rows.start * width..rows.end * width].chunks_exact(width) {
                for (maximum, &value) in column_bits.iter_mut().zip(other_row) {
                    *maximum = magnitude_bits(value).max(*maximum);
                }
            }
            row = &column_maxima;
        }
        if block_columns.len() == width {
            maxima.extend(row.iter().map(|&value| magnitude_bits(value)));
            continue;
        }
        for columns in block_columns {
            let mut maximum = 0;
            with_known_length!(columns.len(), length => for &value in &row[columns.start..][..length] {
                maximum = magnitude_bits(value).max(maximum);
            });
            maxima.push(maximum);
        }
    }
    maxima
}

/// Writes each block's number at every place of that block.
#[inline(always)]
fn spread(patch: &Patch, block_columns: &[Range<usize>], numbers: &[f32], places: &mut [f32]) {
    let width = patch.width();
    for (rows, numbers) in patch.block_rows().zip(numbers.chunks_exact(block_columns.len())) {
        let (first_row, other_rows) = places[rows.start * width..rows.end * width].split_at_mut(width);
        if block_columns.len() == width {
            first_row.copy_from_slice(numbers);
        } else {
            for (columns, &number) in block_columns.iter().zip(numbers) {
                with_known_length!(columns.len(), length => first_row[columns.start..][..length].fill(number));
            }
        }
        for row in other_rows.chunks_exact_mut(width) {
            row.copy_from_slice(first_row);
        }
    }
}

/// Adds up each block's numbers in the order of their positions, row of blocks after row of blocks.
fn block_sums(patch: &Patch, block_columns: &[Range<usize>], numbers: &[f32]) -> Vec<f32> {
    let width = patch.width();
    let mut sums = Vec::new();
    for rows in patch.block_rows() {
        let first = sums.len();
        sums.resize(first + block_columns.len(), 0.0);
        for row in numbers[rows.start * width..rows.end * width].chunks_exact(width) {
            if block_columns.len() == width {
                sums[first..].iter_mut().zip(row).for_each(|(sum, number)| *sum += number);
                continue;
            }
            for (sum, columns) in sums[first..].iter_mut().zip(block_columns) {
                *sum = row[columns.clone()].iter().fold(*sum, |sum, number| sum + number);
            }
        }
    }
    sums
}

/// A patch's values, and what they give each block.
struct Blocked<'a> {
    patch: &'a Patch,
    values: &'a [f32],
    block_columns: Vec<Range<usize>>,
    maxima: Vec<u32>,
}

struct Caster<'a, S> {
    simd: S,
    cast: BlockCast<'a>,
    source: Source<'a>,
    scaler: BlockScaler,
    rounder: ElementRounder,
}

impl<S: Simd> Caster<'_, S> {
    /// Fills in each place's scale, or only its scale's code, and its value before rounding.
    #[inline(never)]
    fn normalize(
        &self,
        blocked: &Blocked,
        raised: &[bool],
        takes_codes: bool,
        scales: &mut [f32],
        normalized: &mut [f32],
    ) {
        let scaler = self.scaler;
        let Blocked { patch, values, block_columns, maxima } = blocked;
        let mut block_scales = vec![0.0; maxima.len()];
        let mut normalizers = vec![0.0; maxima.len()];
        self.simd.vectorize(
            #[inline(always)]
            || {
                let blocks = block_scales.iter_mut().zip(&mut normalizers);
                scaler.for_each_scale(
                    cast_slice(maxima),
                    raised,
                    blocks,
                    #[inline(always)]
                    |(scale, normalizer), chosen| {
                        *scale = if takes_codes { chosen.code } else { chosen.scale };
                        *normalizer = chosen.normalizer;
                    },
                );
                spread(patch, block_columns, &block_scales, scales);
                spread(patch, block_columns, &normalizers, normalized);
                let places = normalized.iter_mut().zip(*values);
                if scaler.divides() {
                    places.for_each(|(place, &value)| *place = value / *place);
                } else {
                    places.for_each(|(place, &value)| *place *= value);
                }
            },
        );
    }

    #[inline(never)]
    fn round(
        &self,
        rounder: ElementRounder,
        values: &mut [f32],
        normalized: &[f32],
        scales: &[f32],
        position: usize,
    ) -> Seen {
        self.simd.vectorize(
            #[inline(always)]
            || rounder.round(self.simd, values, normalized, scales, position),
        )
    }

    /// For each block, whether four over six raises its scale. `codes` and `normalized` are only room to work in.
    fn raised_blocks(&self, blocked: &Blocked, codes: &mut [f32], normalized: &mut [f32]) -> Vec<bool> {
        let count = blocked.maxima.len();
        if !self.cast.format.is_four_over_six() {
            return vec![false; count];
        }
        let nearest = ElementRounder::new(self.cast.format.element, Rounding::Nearest, 0);
        let mut errors = vec![0.0; blocked.values.len()];
        let [usual, raised] = [false, true].map(|is_raised| {
            self.normalize(blocked, &vec![is_raised; count], true, codes, normalized);
            self.round(nearest, &mut errors, normalized, codes, 0);
            self.simd.vectorize(
                #[inline(always)]
                || {
                    for (error, &value) in errors.iter_mut().zip(blocked.values) {
                        *error = self.scaler.squared_error(*error, value);
                    }
                },
            );
            block_sums(blocked.patch, &blocked.block_columns, &errors)
        });
        raised.into_iter().zip(usual).map(|(raised, usual)| raised < usual).collect()
    }

    fn task(&self, patch: &Patch, part: Part, sink: &mut Sink<S>) -> Seen {
        let len = patch.rows.len() * patch.width();
        let mut result_scratch = Scratch::new(&RESULT_SCRATCH, patch.buffer_len());
        let mut scale_scratch = Scratch::new(&OPERAND_SCRATCH, 2 * len);
        let values: &mut [f32] = cast_slice_mut(&mut result_scratch.buffer);
        let (scales, normalized) = cast_slice_mut(&mut scale_scratch.buffer[..2 * len]).split_at_mut(len);
        let block_columns = patch.block_columns();
        let maxima = self.simd.vectorize(
            #[inline(always)]
            || {
                patch.load(self.simd, self.source, values);
                block_maxima(patch, &block_columns, values)
            },
        );
        let mut seen =
            Seen { largest_input_bits: maxima.iter().copied().fold(0, u32::max), ..Seen::default() };
        let blocked = Blocked { patch, values: &values[..len], block_columns, maxima };
        let raised = self.raised_blocks(&blocked, scales, normalized);
        self.normalize(&blocked, &raised, false, scales, normalized);
        match part {
            Part::Values => {}
            Part::Elements => scales.fill(1.0),
            Part::Scales => values[..len].copy_from_slice(scales),
        }
        for Stretch { in_buffer, first_position } in patch.stretches().filter(|_| part != Part::Scales) {
            let normalized = &normalized[in_buffer.clone()];
            let scales = &scales[in_buffer.clone()];
            seen.add(self.round(self.rounder, &mut values[in_buffer], normalized, scales, first_position));
        }
        sink.write_rows(patch.rows.len(), &mut result_scratch.buffer, patch.width(), 1.0);
        seen
    }

    fn run(&self, part: Part) -> Result<(QTensor, CastReport)> {
        if let Some(output) = super::mx::cast(self.simd, self.cast, part)? {
            return Ok(output);
        }
        let BlockCast { x, axis, format, .. } = self.cast;
        let tiling = Tiling::new(axis, format.length, format.breadth);
        let all_seen = Mutex::new(Seen::default());
        let output = sink::run(self.simd, x.shape(), &Epilogue::default(), &tiling.partition(), &|sink| {
            let seen = self.task(&tiling.patch(sink.region()), part, sink);
            all_seen.lock().unwrap_or_else(PoisonError::into_inner).add(seen);
        })?;
        let seen = all_seen.into_inner().unwrap_or_else(PoisonError::into_inner);
        let report = CastReport {
            largest_input: f32::from_bits(seen.largest_input_bits),
            largest_value: output.report.max_mantissa as f32,
            largest_element: f32::from_bits(seen.largest_element_bits),
            counts: Counts { values: x.len() as u64, ..seen.counts },
        };
        Ok((output.tensor()?, report))
    }
}

pub fn cast<S: Simd>(simd: S, cast: BlockCast) -> Result<CastOutput> {
    let BlockCast { x, axis, format, rounding, noise_key, form, whole_maximum } = cast;
    axis.check(x)?;
    let source = x.source();
    let scaler = format.scaler(|| whole_maximum.unwrap_or_else(|| tensor_maximum(simd, source, x.len())));
    let rounder = ElementRounder::new(format.element, rounding, noise_key);
    let caster = Caster { simd, cast, source, scaler, rounder };
    let (values, report) = caster.run(Part::Values)?;
    let mut operand = Operand::from(values);
    if form == CastForm::WithBlocks {
        // Two more passes cost little beside the accumulator that needs them.
        let (elements, _) = caster.run(Part::Elements)?;
        let (scales, _) = caster.run(Part::Scales)?;
        operand.blocks = Some(Blocks { format, elements, scales });
    }
    Ok(CastOutput { operand, report })
}
