//! A product through a model of an accumulator: its operands as lines of terms, and its chunks.
//!
//! Each chunk is summed from zero over the operands' codes or elements, and gives a float32. That is multiplied by
//! the two scales, rounded to float32 again, and added to a float32 total.

use std::ops::Range;

use anyhow::{Result, ensure};
use rayon::prelude::*;

use super::contraction::Side;
use super::{Contraction, Operand, sums};
use crate::engine::{QTensor, scale_sum};
use crate::format::{Accumulator, Summation};
use crate::quant::SumStatistics;
use crate::support::error::usage;
use crate::support::parallel;

#[derive(Clone, Copy)]
pub struct MatMul<'a> {
    pub contraction: &'a Contraction,
    /// The left one and the right.
    pub operands: [&'a Operand; 2],
    pub accumulator: Accumulator,
    /// What the sums start from, in the result's shape.
    pub start: Option<&'a QTensor>,
}

pub struct MatMulOutput {
    /// In float32.
    pub sums: QTensor,
    /// Only an integer accumulator has any.
    pub statistics: Option<SumStatistics>,
}

/// An operand in the host's memory.
struct HostOperand {
    codes: Vec<f32>,
    /// For each value, if the operand has blocks.
    block_scales: Option<Vec<f32>>,
    /// The scale that all values share.
    scale: f64,
    /// Whether it has NaN or infinity, which an integer accumulator cannot add.
    spoils_sums: bool,
}

impl HostOperand {
    fn new(operand: &Operand, summation: Summation) -> Self {
        let (mut codes, mut scale) = match &operand.blocks {
            Some(blocks) => (blocks.elements.codes_to_vec(), 1.0),
            None => (operand.values.codes_to_vec(), operand.values.scale()),
        };
        let step = operand.step_under(summation);
        if let Some(step) = step {
            codes.iter_mut().for_each(|code| *code /= step as f32);
            scale *= step;
        }
        Self {
            spoils_sums: step.is_some() && codes.iter().any(|code| !code.is_finite()),
            codes,
            block_scales: operand.blocks.as_ref().map(|blocks| blocks.scales.codes_to_vec()),
            scale,
        }
    }
}

/// A row of the left matrix, or a column of the right one.
pub struct Line {
    /// For each term.
    pub codes: Vec<f32>,
    /// For each chunk.
    pub scales: Vec<f64>,
}

/// A [`MatMul`] that is ready to be summed on the host.
pub struct HostMatMul<'a> {
    pub contraction: &'a Contraction,
    pub summation: Summation,
    /// The terms of each chunk.
    pub chunks: Vec<Range<usize>>,
    operands: [HostOperand; 2],
    start: Option<Vec<f32>>,
}

/// Cuts a sum into chunks, none of which spans two blocks of either operand.
fn chunks(matmul: &MatMul) -> Vec<Range<usize>> {
    let terms = matmul.contraction.terms();
    let run_length = matmul.contraction.sides[0].axis.length();
    let blocks = matmul.operands.map(|operand| operand.blocks.as_ref());
    let mut chunks = Vec::new();
    let mut start = 0;
    while start < terms {
        let place_in_run = start % run_length;
        let left_in_block = |length: usize| (length - place_in_run % length).min(run_length - place_in_run);
        let limits = blocks.iter().flatten().map(|blocks| left_in_block(blocks.format.length));
        let length = limits.chain(matmul.accumulator.chunk).fold(terms - start, usize::min);
        chunks.push(start..start + length);
        start += length;
    }
    chunks
}

impl MatMul<'_> {
    /// How its chunks are summed. It is an error if the operands fit neither the contraction nor the accumulator.
    pub fn summation(&self) -> Result<Summation> {
        let shape = self.contraction.shape;
        for (side, operand) in self.contraction.sides.iter().zip(self.operands) {
            side.axis.check(&operand.values)?;
        }
        ensure!(
            self.start.is_none_or(|start| start.shape() == shape),
            "the sums' start is not of shape {shape:?}"
        );
        self.accumulator.summation(self.operands.map(Operand::format)).map_err(usage)
    }
}

impl<'a> HostMatMul<'a> {
    pub fn new(matmul: MatMul<'a>) -> Result<Self> {
        let MatMul { contraction, operands: [left, right], start, .. } = matmul;
        let summation = matmul.summation()?;
        Ok(Self {
            contraction,
            summation,
            chunks: chunks(&matmul),
            operands: [left, right].map(|operand| HostOperand::new(operand, summation)),
            start: start.map(QTensor::to_vec),
        })
    }

    fn line(&self, side: usize, batch: usize, line: usize) -> Line {
        let Side { axis, locate } = &self.contraction.sides[side];
        let operand = &self.operands[side];
        let run_length = axis.length();
        let stride = axis.stride();
        let firsts = Vec::from_iter((0..self.contraction.runs).map(|run| locate(batch, line, run)));

        let mut codes = vec![0.0; self.contraction.terms()];
        for (run, first) in codes.chunks_exact_mut(run_length).zip(&firsts) {
            let Some(first) = first else { continue };
            run.iter_mut().enumerate().for_each(|(term, code)| *code = operand.codes[first + term * stride]);
        }
        let block_scale = |term: usize| {
            let scales = operand.block_scales.as_ref()?;
            Some(scales[firsts[term / run_length]? + term % run_length * stride])
        };
        let scale = |chunk: &Range<usize>| f64::from(block_scale(chunk.start).unwrap_or(1.0)) * operand.scale;
        let mut scales = Vec::from_iter(self.chunks.iter().map(scale));
        // Such a code counts as zero, and makes every sum of its line NaN.
        for code in codes.iter_mut().take_while(|_| operand.spoils_sums).filter(|code| !code.is_finite()) {
            (*code, scales[0]) = (0.0, f64::NAN);
        }
        Line { codes, scales }
    }

    pub fn row(&self, batch: usize, row: usize) -> Line {
        self.line(0, batch, row)
    }

    /// The right matrices' columns, batch after batch.
    pub fn columns(&self) -> Vec<Line> {
        let Contraction { batches, columns, .. } = *self.contraction;
        parallel::collect(batches * columns, &|index| self.line(1, index / columns, index % columns))
    }

    pub fn has_start(&self) -> bool {
        self.start.is_some()
    }

    /// The largest magnitudes that a product of finite codes, and a sum of those, can reach.
    pub fn largest_product_and_sum(&self) -> (f64, f64) {
        let largest = |operand: &HostOperand| {
            operand.codes.iter().filter(|code| code.is_finite()).fold(0.0, |most, code| code.abs().max(most))
        };
        let largest_product: f64 = self.operands.iter().map(largest).map(f64::from).product();
        (largest_product, largest_product * self.chunks.iter().map(Range::len).max().unwrap_or(0) as f64)
    }

    /// What the accumulator and the float32 total start from, for the sum at `position` whose first chunk has this
    /// scale. The accumulator takes the start if there is one chunk, and its scale can express it.
    pub fn starts(&self, position: usize, scale: f64) -> (f64, f32) {
        let start = self.start.as_ref().map_or(0.0, |start| start[position]);
        let in_codes = f64::from(start) / scale;
        if self.chunks.len() == 1 && in_codes.is_finite() {
            (sums::first_value(self.summation, in_codes), 0.0)
        } else {
            (0.0, start)
        }
    }

    fn plain_sum(&self, position: usize, row: &Line, column: &Line, statistics: &mut SumStatistics) -> f32 {
        let (first, mut total) = self.starts(position, row.scales[0] * column.scales[0]);
        for (index, terms) in self.chunks.iter().enumerate() {
            let left = &row.codes[terms.clone()];
            let right = &column.codes[terms.clone()];
            let sum = sums::sum(self.summation, first, left, right, statistics);
            total += scale_sum(sum, row.scales[index] * column.scales[index]);
        }
        total
    }

    /// The whole product by the scalar specification, one sum at a time.
    pub fn run_plainly(&self) -> Result<MatMulOutput> {
        let contraction = self.contraction;
        let Contraction { batches, rows, columns, .. } = *contraction;
        let all_columns = self.columns();
        let mut sums = vec![0.0; batches * rows * columns];
        let sum_row = |(index, sums): (usize, &mut [f32])| {
            let group = index % contraction.groups;
            let row = index / contraction.groups % rows;
            let batch = index / contraction.groups / rows * contraction.groups + group;
            let line = self.row(batch, row);
            let mut statistics = SumStatistics::default();
            for column in (0..columns).filter(|&column| !contraction.is_masked(row, column)) {
                let other = &all_columns[batch * columns + column];
                sums[column] = self.plain_sum(index * columns + column, &line, other, &mut statistics);
            }
            statistics
        };
        let statistics = sums
            .par_chunks_mut(columns)
            .enumerate()
            .map(sum_row)
            .reduce(SumStatistics::default, SumStatistics::join);
        self.output(sums, statistics)
    }

    pub fn output(&self, sums: Vec<f32>, statistics: SumStatistics) -> Result<MatMulOutput> {
        Ok(MatMulOutput {
            sums: QTensor::from_values(sums, self.contraction.shape),
            statistics: matches!(self.summation, Summation::Integer { .. }).then_some(statistics),
        })
    }
}
