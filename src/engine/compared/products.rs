//! Comparing block casts and accumulators. Their arithmetic is fixed to the bit, so no gap is allowed.

use anyhow::{Result, ensure};

use super::Compared;
use super::gaps::same;
use crate::engine::{BlockCast, Blocks, CastOutput, MatMul, MatMulOutput, Operand, QTensor};

fn check_equal(what: &str, actual: &QTensor, expected: &QTensor) -> Result<()> {
    ensure!(actual.shape()? == expected.shape()?, "{what} gives another shape");
    for (actual, expected) in actual.to_vec()?.into_iter().zip(expected.to_vec()?) {
        ensure!(same(actual, expected), "{what} gives {actual:e}, not {expected:e}");
    }
    Ok(())
}

impl Compared<'_> {
    fn place_operand(&self, operand: &Operand) -> Result<Operand> {
        let place_blocks = |Blocks { format, elements, scales }: &Blocks| {
            anyhow::Ok(Blocks {
                format: *format,
                elements: self.place(elements)?,
                scales: self.place(scales)?,
            })
        };
        Ok(Operand {
            values: self.place(&operand.values)?,
            blocks: operand.blocks.as_ref().map(place_blocks).transpose()?,
        })
    }

    pub(super) fn compare_casts(&self, cast: BlockCast) -> Result<CastOutput> {
        let expected = self.reference.cast(cast)?;
        let actual = self.candidate.cast(BlockCast { x: &self.place(cast.x)?, ..cast })?;
        let what = format!("a cast to {}", cast.format);
        for (actual, expected) in actual.operand.tensors().into_iter().zip(expected.operand.tensors()) {
            check_equal(&what, actual, expected)?;
        }
        // As text, NaN equals NaN.
        let [actual_report, expected_report] =
            [actual.report, expected.report].map(|report| format!("{report:?}"));
        ensure!(actual_report == expected_report, "{what} reports {actual_report}, not {expected_report}");
        self.record("block cast", 0.0)?;
        Ok(expected)
    }

    pub(super) fn compare_matmuls(&self, matmul: MatMul) -> Result<MatMulOutput> {
        let expected = self.reference.matmul(matmul)?;
        let [left, right] = matmul.operands;
        let operands = [&self.place_operand(left)?, &self.place_operand(right)?];
        let start = matmul.start.map(|start| self.place(start)).transpose()?;
        let actual = self.candidate.matmul(MatMul { operands, start: start.as_ref(), ..matmul })?;
        let what = format!("the accumulator {}", matmul.accumulator);
        check_equal(&what, &actual.sums, &expected.sums)?;
        ensure!(
            actual.statistics == expected.statistics,
            "{what} reports {:?}, not {:?}",
            actual.statistics,
            expected.statistics
        );
        self.record("accumulator model", 0.0)?;
        Ok(expected)
    }
}
