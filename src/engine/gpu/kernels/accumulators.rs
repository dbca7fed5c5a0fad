//! Products through a model of an accumulator, one thread to a sum. They follow `matmul/call.rs` step for step.

use cubecl::prelude::*;

use super::adders::{FloatAdder, IntegerAdder, TensorCore};
use super::block::Block;
use super::exact::*;
use super::patches::{NOWHERE, Patches};
use super::ptx::{element, store_f32};
use super::record::{is, record, tags};
use super::report::Seen;
use super::source::Source;
use crate::engine::matmul::sums::{LARGEST_INTEGER_START, LEAST_SUM_EXPONENT};

/// The places of [`SumStatistics`](crate::quant::SumStatistics) among a report's maxima, and among its counts.
pub const RUNNING_BITS: usize = 0;
pub const FINAL_BITS: usize = 1;
pub const SUMS: usize = 0;
pub const OVERFLOWS: usize = 1;

/// Below the exponent of any term.
const NO_EXPONENT: i32 = -10_000;

const QUIET_NAN: u32 = f32::NAN.to_bits();
const LARGEST_PART: f64 = (1u64 << 62) as f64;
const PARTS: u32 = 16;
const PART_SHARE: f64 = 1.0 / PARTS as f64;

tags!(FLOAT, INTEGER, TENSOR_CORE);

record! {
    /// A side of a [`Contraction`](crate::engine::Contraction), with its operand.
    Side {
        varying {
            codes: Source,
            /// Present if the operand has blocks.
            block_scales: Source,
            /// The scale that all values share.
            scale: f64,
            patches: Patches,
        }
        fixed {
            /// A run begins at the line's pixel and the feature run · `run_step`, or the other way round.
            lines_are_pixels: bool,
            run_step: u32,
            /// The distance in memory between two terms of a run.
            stride: u32,
            /// The terms of a block. Without blocks, those of the whole sum.
            block_len: u32,
            /// Whether an integer accumulator counts the codes in steps of `step`.
            counts_steps: bool,
            step: f32,
        }
    }
}

/// A row of the left matrix or a column of the right one. It remembers where its last run began.
#[derive(CubeType)]
struct Line {
    start: u32,
    index: u32,
    run: u32,
    run_start: u32,
    /// Whether an integer accumulator has met NaN or infinity in it.
    is_spoilt: bool,
}

#[cube]
impl Side {
    fn line(&self, batch: u32, index: u32) -> Line {
        Line {
            start: self.patches.start_of(batch),
            index,
            run: NOWHERE,
            run_start: NOWHERE,
            is_spoilt: false,
        }
    }

    fn position(&self, line: &mut Line, run: u32, place: u32) -> u32 {
        if line.run != run {
            let pixel = select(self.lines_are_pixels, line.index, run * self.run_step);
            let feature = select(self.lines_are_pixels, run * self.run_step, line.index);
            line.run = run;
            line.run_start = self.patches.locate(line.start, pixel, feature);
        }
        select(line.run_start == NOWHERE, NOWHERE, line.run_start + place * self.stride)
    }

    fn code(&self, line: &mut Line, run: u32, place: u32) -> f64 {
        let position = self.position(line, run, place);
        let mut code = 0.0f32;
        if position != NOWHERE {
            code = self.codes.code(position);
        }
        if self.counts_steps {
            let is_number = is_finite64(code as f64);
            line.is_spoilt |= !is_number;
            code = select(is_number, over(code, self.step), 0.0f32);
        }
        code as f64
    }

    fn scale_at(&self, line: &mut Line, run: u32, place: u32) -> f64 {
        let position = self.position(line, run, place);
        let mut block_scale = 1.0f32;
        if self.block_scales.is_present & (position != NOWHERE) {
            block_scale = self.block_scales.code(position);
        }
        times64(block_scale as f64, self.scale)
    }

    /// How many terms a chunk may have that begins at this place of a run.
    fn left_in_block(&self, place: u32, run_len: u32) -> u32 {
        select(
            self.block_scales.is_present,
            (self.block_len - place % self.block_len).min(run_len - place),
            NOWHERE,
        )
    }
}

record! {
    MatMul {
        varying {
            left: Side,
            right: Side,
            start: Source,
            output: u64,
            report: u64,
            float: FloatAdder,
            integer: IntegerAdder,
            core: TensorCore,
        }
        fixed {
            adder: u32,
            len: u32,
            groups: u32,
            rows: u32,
            columns: u32,
            is_causal: bool,
            terms: u32,
            run_len: u32,
            /// The most terms in a chunk.
            chunk_len: u32,
        }
    }
}

#[derive(CubeType)]
struct Lines {
    row: Line,
    column: Line,
}

#[derive(CubeType)]
struct Factors {
    left: f64,
    right: f64,
}

#[cube]
impl Factors {
    fn product(&self) -> f64 {
        times64(self.left, self.right)
    }
}

#[cube]
impl MatMul {
    fn factors(&self, lines: &mut Lines, term: u32) -> Factors {
        let run = term / self.run_len;
        let place = term - run * self.run_len;
        Factors {
            left: self.left.code(&mut lines.row, run, place),
            right: self.right.code(&mut lines.column, run, place),
        }
    }

    fn float_sum(&self, lines: &mut Lines, first: f64, start: u32, end: u32) -> f32 {
        let mut sum = self.float.round(first);
        let mut term = start;
        while term < end {
            sum = self.float.add(sum, self.factors(lines, term).product());
            term += 1;
        }
        sum as f32
    }

    fn integer_sum(&self, lines: &mut Lines, first: f64, start: u32, end: u32, seen: &mut Seen) -> f32 {
        let whole = round_even64(first);
        let is_held_back = magnitude64(whole) > LARGEST_INTEGER_START;
        let mut sum =
            self.integer.start(select(is_held_back, times_sign_of64(LARGEST_INTEGER_START, whole), whole));
        let mut term = start;
        while term < end {
            // Two codes of E5M2 can have a product beyond 64 bits. Adding it in equal parts comes to the same.
            let product = self.factors(lines, term).product();
            let is_large = magnitude64(product) > LARGEST_PART;
            let part = times64(product, select(is_large, PART_SHARE, 1.0f64)) as i64;
            let mut parts = select(is_large, PARTS, 1u32);
            while parts > 0 {
                self.integer.add(&mut sum, part);
                parts -= 1;
            }
            term += 1;
        }
        let final_bits = sum.exact.signed_bits();
        seen.raise(RUNNING_BITS, sum.running_bits);
        seen.raise(FINAL_BITS, final_bits);
        seen.count(SUMS, true);
        seen.count(OVERFLOWS, select(self.integer.wraps, final_bits, sum.running_bits) > self.integer.bits);
        sum.held as f32
    }

    /// One instruction of a tensor core.
    fn add_aligned(&self, lines: &mut Lines, sum: f64, start: u32, end: u32) -> f64 {
        let mut unaligned = sum;
        let mut greatest = select(sum != 0.0f64, exponent_of(sum).max(LEAST_SUM_EXPONENT), NO_EXPONENT);
        let mut term = start;
        while term < end {
            let factors = self.factors(lines, term);
            unaligned = plus64(unaligned, factors.product());
            let exponent = exponent_of(factors.left).max(self.core.least_left_exponent as i32)
                + exponent_of(factors.right).max(self.core.least_right_exponent as i32);
            greatest = greatest.max(select(factors.product() != 0.0f64, exponent, NO_EXPONENT));
            term += 1;
        }
        let mut result = select(is_finite64(unaligned), 0.0f64, unaligned);
        if is_finite64(unaligned) & (greatest != NO_EXPONENT) {
            let unit = greatest - self.core.alignment_bits as i32;
            let mut units = truncate64(times64(sum, power_of_two(-unit)));
            term = start;
            while term < end {
                units = plus64(
                    units,
                    truncate64(times64(self.factors(lines, term).product(), power_of_two(-unit))),
                );
                term += 1;
            }
            result = (self.float.cut(times64(units, power_of_two(unit))) as f32) as f64;
        }
        result
    }

    fn tensor_core_sum(&self, lines: &mut Lines, first: f64, start: u32, end: u32) -> f32 {
        let mut sum = (first as f32) as f64;
        let mut term = start;
        while term < end {
            sum = self.add_aligned(lines, sum, term, end.min(term + self.core.terms));
            term += self.core.terms;
        }
        sum as f32
    }

    fn sum(&self, lines: &mut Lines, start_value: f32, seen: &mut Seen) -> f32 {
        let mut total = start_value;
        let mut start = 0u32;
        while start < self.terms {
            let run = start / self.run_len;
            let place = start % self.run_len;
            let in_blocks = self
                .left
                .left_in_block(place, self.run_len)
                .min(self.right.left_in_block(place, self.run_len));
            let end = start + in_blocks.min(self.chunk_len).min(self.terms - start);
            let left_scale = self.left.scale_at(&mut lines.row, run, place);
            let scale = times64(left_scale, self.right.scale_at(&mut lines.column, run, place));

            // The accumulator takes the start if there is one chunk, and its scale can express it.
            let in_codes = over64(start_value as f64, scale);
            let takes_start = (end - start == self.terms) & is_finite64(in_codes);
            let first = select(takes_start, in_codes, 0.0f64);
            let sum = if is(self.adder, FLOAT) {
                self.float_sum(lines, first, start, end)
            } else if is(self.adder, INTEGER) {
                self.integer_sum(lines, first, start, end, seen)
            } else {
                self.tensor_core_sum(lines, first, start, end)
            };
            total = plus(select(takes_start, 0.0f32, total), scale_sum(plus(sum, 0.0f32), scale));
            start = end;
        }
        select(lines.row.is_spoilt | lines.column.is_spoilt, from_bits(QUIET_NAN), total)
    }

    pub fn run(&self, block: &Block) {
        let mut seen = Seen::new(block);
        let mut position = block.thread();
        while position < self.len {
            let column = position % self.columns;
            let line = position / self.columns;
            let row = line / self.groups % self.rows;
            let batch = line / self.groups / self.rows * self.groups + line % self.groups;
            let mut sum = 0.0f32;
            if !self.is_causal | (column <= row) {
                let mut lines =
                    Lines { row: self.left.line(batch, row), column: self.right.line(batch, column) };
                sum = self.sum(&mut lines, self.start.value(position), &mut seen);
            }
            store_f32(element(self.output, position, 4u64), sum);
            position += block.threads();
        }
        seen.report(block, self.report, true);
    }
}
