//! The plan of a product through a model of an accumulator.

use anyhow::Result;

use super::conv::Convolution;
use super::planner::{Planner, checked_len, floats_in};
use crate::engine::gpu::kernels::Kind;
use crate::engine::gpu::kernels::accumulators::{self, Side};
use crate::engine::gpu::kernels::adders::{FloatAdder, IntegerAdder, TensorCore};
use crate::engine::gpu::kernels::patches::{NOWHERE, Patches};
use crate::engine::gpu::results::{Meaning, Measurement};
use crate::engine::matmul::sums::LEAST_SUM_EXPONENT;
use crate::engine::{Factors, MatMul, Operand, Output, SummedAxis};
use crate::format::{Grid, Summation};

/// A side whose lines are the pixels of `patches`, and whose runs begin so many features apart.
fn by_pixel(patches: Patches, run_step: u32) -> Side {
    Side { patches, lines_are_pixels: true, run_step, ..Side::default() }
}

/// The other way round.
fn by_feature(patches: Patches, run_step: u32) -> Side {
    Side { lines_are_pixels: false, ..by_pixel(patches, run_step) }
}

/// Where each side's runs begin.
fn sides(factors: Factors) -> Result<[Side; 2]> {
    Ok(match factors {
        Factors::Conv { x, outputs, window } => {
            let conv = Convolution::new(x, outputs, window)?;
            let input = conv.windowed_input().in_groups(window.groups);
            [
                by_pixel(input, input.channels),
                by_feature(conv.filter_matrix().in_groups(window.groups), input.channels),
            ]
        }
        Factors::InputGradient { x, outputs, window } => {
            let conv = Convolution::new(x, outputs, window)?;
            let delta = conv.windowed_delta().in_groups(window.groups);
            // A tap's run lies a whole tap's weights after the last, which is beyond the matrix's row.
            let filter = Patches { features: NOWHERE, ..conv.filter_matrix().in_groups(window.groups) };
            [by_pixel(delta, delta.channels), by_pixel(filter, (conv.filter()[2] * outputs) as u32)]
        }
        Factors::FilterGradient { x, outputs, window } => {
            let conv = Convolution::new(x, outputs, window)?;
            [conv.windowed_input(), conv.output_matrix()]
                .map(|patches| by_feature(patches.in_groups(window.groups), 1))
        }
        Factors::Scores { tokens, heads } => {
            [by_pixel(Patches::of_heads(tokens, 0, heads, tokens[3] / heads), 0); 2]
        }
        Factors::WeightedSum { values, heads, is_transposed } => {
            let by_token = if is_transposed { by_feature } else { by_pixel };
            [
                by_token(Patches::of_scores(values[2]), 0),
                by_feature(Patches::of_heads(values, 0, heads, values[3] / heads), 0),
            ]
        }
    })
}

fn float_adder(grid: Grid) -> FloatAdder {
    let (mantissa_bits, least_exponent) = grid.binades.unwrap_or_default();
    FloatAdder {
        mantissa_bits: mantissa_bits as u32,
        least_exponent: least_exponent as u32,
        highest: grid.highest,
        overflow: grid.overflow.unwrap_or(grid.highest),
    }
}

fn adder(summation: Summation) -> accumulators::MatMul {
    let job = accumulators::MatMul::default();
    match summation {
        Summation::Float(float) => {
            accumulators::MatMul { adder: accumulators::FLOAT, float: float_adder(float.grid()), ..job }
        }
        Summation::Integer { bits, wraps } => accumulators::MatMul {
            adder: accumulators::INTEGER,
            integer: IntegerAdder { bits: bits.into(), wraps },
            ..job
        },
        Summation::TensorCore(instruction) => {
            let [least_left_exponent, least_right_exponent] =
                instruction.least_exponents.map(|exponent| exponent as u32);
            let core = TensorCore {
                terms: instruction.terms as u32,
                alignment_bits: instruction.alignment_bits as u32,
                least_left_exponent,
                least_right_exponent,
            };
            let float = FloatAdder {
                mantissa_bits: instruction.result_bits as u32,
                least_exponent: LEAST_SUM_EXPONENT as u32,
                ..FloatAdder::default()
            };
            accumulators::MatMul { adder: accumulators::TENSOR_CORE, core, float, ..job }
        }
    }
}

impl Planner {
    fn side(
        &mut self,
        side: Side,
        axis: SummedAxis,
        operand: &Operand,
        summation: Summation,
    ) -> Result<Side> {
        let step = operand.step_under(summation);
        let (counts_steps, step) = (step.is_some(), step.unwrap_or(1.0));
        let side = Side {
            stride: axis.stride() as u32,
            block_len: NOWHERE,
            counts_steps,
            step: step as f32,
            ..side
        };
        let Some(blocks) = &operand.blocks else {
            return Ok(Side {
                codes: self.source(&operand.values)?,
                scale: operand.values.scale() * step,
                ..side
            });
        };
        Ok(Side {
            codes: self.source(&blocks.elements)?,
            block_scales: self.source(&blocks.scales)?,
            scale: step,
            block_len: blocks.format.length as u32,
            ..side
        })
    }

    pub(super) fn matmul(&mut self, matmul: MatMul) -> Result<Output> {
        let summation = matmul.summation()?;
        let MatMul { contraction, operands, accumulator, start } = matmul;
        let is_integer = matches!(summation, Summation::Integer { .. });
        let len = checked_len(contraction.shape)?;
        let [left, right] = sides(contraction.factors)?;
        let sums = self.allocate_floats(len)?;
        let report = self.allocate_report()?;
        let job = accumulators::MatMul {
            left: self.side(left, contraction.sides[0].axis, operands[0], summation)?,
            right: self.side(right, contraction.sides[1].axis, operands[1], summation)?,
            start: self.optional(start)?,
            output: sums.address(),
            report: report.address(),
            len: len as u32,
            groups: contraction.groups as u32,
            rows: contraction.rows as u32,
            columns: contraction.columns as u32,
            is_causal: contraction.is_causal,
            terms: contraction.terms() as u32,
            run_len: contraction.sides[0].axis.length() as u32,
            chunk_len: accumulator.chunk.unwrap_or(usize::MAX).min(contraction.terms()) as u32,
            ..adder(summation)
        };
        self.add(self.flat(Kind::MatMul, len), &job, &[&sums]);
        let measured = Measurement::pending(report, Meaning::Accumulator).filter(|_| is_integer);
        Ok(Output { measured, ..floats_in(sums, contraction.shape).into() })
    }
}
