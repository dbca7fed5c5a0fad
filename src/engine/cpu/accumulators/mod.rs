//! Products through models of accumulators.
//!
//! Each term of a sum depends on the one before it, so a vector's lanes are different sums: [`LANES`] rows of the
//! left matrix, a *panel*, against one column of the right. Rows are pixels or tokens in most products, so panels are
//! full even where a layer has few channels.

mod lanes;

use anyhow::Result;

use self::lanes::{IntegerLog, LANES, Lanes};
use super::simd::Simd;
use crate::engine::matmul::{HostMatMul, Line};
use crate::engine::{Contraction, MatMul, MatMulOutput, scale_sum};
use crate::format::{Summation, power_of_two};
use crate::quant::SumStatistics;
use crate::support::error::Stop;
use crate::support::events::Monitor;
use crate::support::parallel;

/// A task multiplies its panel by at most this many columns. Gathering the panel then takes a few percent of it.
const TASK_COLUMNS: usize = 128;
/// Lanes of 64 bits hold an integer sum up to this, with room to add one more product.
const LARGEST_LANE_SUM: f64 = power_of_two(62);
/// They take a product up to this from a float64's low bits.
const LARGEST_LANE_PRODUCT: f64 = power_of_two(50);

/// Some rows of the left matrix, side by side. Lanes without a row hold zeros.
struct Panel {
    /// For each term.
    codes: Vec<Lanes<f32>>,
    /// For each chunk.
    scales: Vec<Lanes<f64>>,
}

struct Task<'a> {
    matmul: &'a HostMatMul<'a>,
    batch: usize,
    rows: std::ops::Range<usize>,
    columns: std::ops::Range<usize>,
}

impl<'a> Task<'a> {
    fn all(matmul: &'a HostMatMul<'a>) -> Vec<Self> {
        let Contraction { batches, rows, columns, .. } = *matmul.contraction;
        let mut tasks = Vec::new();
        for batch in 0..batches {
            for panel in 0..rows.div_ceil(LANES) {
                let rows = parallel::block(panel, LANES, rows);
                let unmasked = if matmul.contraction.is_causal { rows.end } else { columns };
                let blocks = (0..unmasked.div_ceil(TASK_COLUMNS))
                    .map(|block| parallel::block(block, TASK_COLUMNS, unmasked));
                tasks.extend(blocks.map(|columns| Self { matmul, batch, rows: rows.clone(), columns }));
            }
        }
        tasks
    }

    fn gather_panel(&self) -> Panel {
        let mut codes = vec![[0.0; LANES]; self.matmul.contraction.terms()];
        let mut scales = vec![[0.0; LANES]; self.matmul.chunks.len()];
        for (lane, row) in self.rows.clone().enumerate() {
            let line = self.matmul.row(self.batch, row);
            codes.iter_mut().zip(line.codes).for_each(|(lanes, code)| lanes[lane] = code);
            scales.iter_mut().zip(line.scales).for_each(|(lanes, scale)| lanes[lane] = scale);
        }
        Panel { codes, scales }
    }

    /// The sums of the panel's rows with one column.
    #[inline(always)]
    fn sum_column(&self, panel: &Panel, column: usize, line: &Line, log: &mut IntegerLog) -> Lanes<f32> {
        let matmul = self.matmul;
        let mut first = [0.0; LANES];
        let mut totals = [0.0; LANES];
        if matmul.has_start() {
            for (lane, row) in self.rows.clone().enumerate() {
                let position = matmul.contraction.position(self.batch, row, column);
                (first[lane], totals[lane]) = matmul.starts(position, panel.scales[0][lane] * line.scales[0]);
            }
        }
        for ((terms, row_scales), column_scale) in matmul.chunks.iter().zip(&panel.scales).zip(&line.scales) {
            let left = &panel.codes[terms.clone()];
            let right = &line.codes[terms.clone()];
            let sums = match matmul.summation {
                Summation::Float(float) => lanes::float_sums(float, first, left, right),
                Summation::Integer { bits, wraps } => lanes::integer_sums(bits, wraps, left, right, log),
                Summation::TensorCore(instruction) => {
                    lanes::tensor_core_sums(instruction, first, left, right)
                }
            };
            for lane in 0..LANES {
                totals[lane] += scale_sum(sums[lane] + 0.0, row_scales[lane] * column_scale);
            }
        }
        totals
    }

    /// The sums for each of the task's columns. `all_columns` are those of every batch.
    fn run<S: Simd>(&self, simd: S, all_columns: &[Line]) -> (Vec<Lanes<f32>>, SumStatistics) {
        let contraction = self.matmul.contraction;
        let panel = self.gather_panel();
        let mut sums = Vec::with_capacity(self.columns.len());
        let mut statistics = SumStatistics::default();
        for column in self.columns.clone() {
            let line = &all_columns[self.batch * contraction.columns + column];
            let mut log = IntegerLog::default();
            sums.push(simd.vectorize(
                #[inline(always)]
                || self.sum_column(&panel, column, line, &mut log),
            ));
            if let Summation::Integer { .. } = self.matmul.summation {
                let masked = self.rows.clone().take_while(|&row| contraction.is_masked(row, column)).count();
                statistics = statistics.join(log.statistics(masked..self.rows.len()));
            }
        }
        (sums, statistics)
    }
}

pub fn matmul<S: Simd>(simd: S, matmul: MatMul) -> Result<MatMulOutput> {
    let matmul = HostMatMul::new(matmul)?;
    let is_integer = matches!(matmul.summation, Summation::Integer { .. });
    let fits_lanes = || {
        let (product, sum) = matmul.largest_product_and_sum();
        product <= LARGEST_LANE_PRODUCT && sum <= LARGEST_LANE_SUM
    };
    if is_integer && (matmul.has_start() || !fits_lanes()) {
        // These sums may need the specification's 128 bits.
        return matmul.run_plainly();
    }
    let contraction = matmul.contraction;
    let all_columns = matmul.columns();
    let tasks = Task::all(&matmul);
    let monitor = Monitor::current();
    let run = |index: usize| (!monitor.is_abandoned()).then(|| tasks[index].run(simd, &all_columns));
    let results: Option<Vec<_>> = parallel::collect(tasks.len(), &run).into_iter().collect();
    let results = results.ok_or_else(|| Stop::Interrupted("nobody waits for this product".into()))?;

    let mut sums = vec![0.0; contraction.shape.iter().product()];
    let mut all_statistics = SumStatistics::default();
    for (task, (tile, statistics)) in tasks.iter().zip(results) {
        for (lane, row) in task.rows.clone().enumerate() {
            let first = contraction.position(task.batch, row, 0);
            let unmasked = task.columns.clone().take_while(|&column| !contraction.is_masked(row, column));
            unmasked.zip(&tile).for_each(|(column, lanes)| sums[first + column] = lanes[lane]);
        }
        all_statistics = all_statistics.join(statistics);
    }
    matmul.output(sums, all_statistics)
}
