//! A product of integers, as a chip's multipliers and accumulator see it.

use anyhow::ensure;
use rayon::prelude::*;

use super::multiplier::{IntegerSums, Multiplier};
use super::{Result, attempt};
use crate::engine::integer_sum;
use crate::format::{Accumulator, Adder, AnyFormat, Format, Rounding};
use crate::quant::{ProductPlan, SumStatistics};
use crate::support::error::usage;
use crate::support::events::Monitor;
use crate::support::interrupt;

/// Integers, row by row.
#[derive(Clone, Copy, Debug)]
pub struct Mantissas<'a> {
    /// The numbers of its rows and of its columns.
    pub shape: [usize; 2],
    /// One for each place.
    pub values: &'a [i64],
}

/// Refuses mantissas that the format of their `side` cannot hold, and settings that would round them.
fn check(plan: &ProductPlan, side: usize, mantissas: Mantissas) -> anyhow::Result<()> {
    let name = ["left", "right"][side];
    let choice = plan.cast(plan.product.operands()[side]);
    let format = choice.map_or(AnyFormat::Tensor(Format::FLOAT32), |choice| choice.named_format());
    ensure!(
        format.code_format().is_flex(),
        usage(format!(
            "integers are taken as mantissas, which {format} has none of; give floats, or a flex format"
        ))
    );
    ensure!(
        !plan.hadamard && choice.is_none_or(|choice| choice.rounding == Rounding::Nearest),
        usage("integers are taken as they are, so leave out the rounding and any transform")
    );
    let grid = format.code_format().grid();
    let (lowest, highest) = (grid.lowest as i64, grid.highest as i64);
    match mantissas.values.iter().find(|&value| !(lowest..=highest).contains(value)) {
        Some(value) => Err(usage(format!(
            "the {name} matrix holds {value}, and {format}'s mantissas go from {lowest} to {highest}"
        ))),
        None => Ok(()),
    }
}

impl Multiplier {
    /// `left` × `right` for unscaled mantissas, with the sums begun from `start` or from zero. Returns the accumulator's own
    /// integers, row by row. Under `auto` it has 64 bits.
    pub fn multiply_mantissas(
        &self,
        left: Mantissas,
        right: Mantissas,
        start: Option<Mantissas>,
    ) -> Result<(Vec<i64>, IntegerSums)> {
        attempt(|| {
            for Mantissas { shape: [rows, columns], values } in [left, right].into_iter().chain(start) {
                let fits = !values.is_empty() && rows.checked_mul(columns) == Some(values.len());
                ensure!(
                    fits,
                    usage(format!("{} values do not make a matrix of {rows} × {columns}", values.len()))
                );
            }
            self.check([left.shape, right.shape], start.map(|start| start.shape), true)?;
            let plan = self.plan();
            [left, right]
                .into_iter()
                .enumerate()
                .try_for_each(|(side, mantissas)| check(&plan, side, mantissas))?;
            let (bits, wraps) = match plan.named_accumulator() {
                Accumulator::AUTO => (64, false),
                Accumulator { adder: Adder::Integer { bits, wraps }, chunk: None } => (bits, wraps),
                other => {
                    return Err(usage(format!(
                        "`{other}` ends in a float32; for integers, give intK or intK-wrap without chunks"
                    )));
                }
            };
            let ([_, terms], [_, columns]) = (left.shape, right.shape);
            let by_column = Vec::from_iter(
                (0..columns).flat_map(|column| right.values[column..].iter().step_by(columns).copied()),
            );
            let monitor = Monitor::current();
            let sum_row = |(index, row): (usize, &[i64])| {
                monitor.during(interrupt::check)?;
                let mut statistics = SumStatistics::default();
                let sums = Vec::from_iter(by_column.chunks(terms).enumerate().map(|(column, other)| {
                    let first = start.map_or(0, |start| start.values[index * columns + column]);
                    let products = row.iter().zip(other).map(|(a, b)| i128::from(a * b));
                    integer_sum(bits, wraps, first.into(), products, &mut statistics) as i64
                }));
                Ok((sums, statistics))
            };
            let rows: Vec<_> =
                left.values.par_chunks(terms).enumerate().map(sum_row).collect::<anyhow::Result<_>>()?;
            let statistics = rows.iter().map(|row| row.1).fold(SumStatistics::default(), SumStatistics::join);
            Ok((rows.into_iter().flat_map(|row| row.0).collect(), IntegerSums::of(statistics)))
        })
    }
}
