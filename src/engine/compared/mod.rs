//! An engine that runs every kernel on two others, and records how far apart they are.
//!
//! Two whole runs drift apart as soon as one value rounds the other way, so comparing them shows little.
//! Here both engines get the same operands for each kernel, and the reference's result goes on. A kernel
//! is checked in two halves: its float32 result must be near the reference's, and storing the
//! reference's float32 result must give the very same codes.

mod gaps;

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use anyhow::{Result, bail, ensure};

use self::gaps::{gap, largest, same, sum_gap};
use super::{
    Call, ChannelSums, Engine, Epilogue, KernelOutput, Measure, Op, Output, Pending, QTensor, Reading,
};
use crate::format::Format;
use crate::quant::StoreRequest;

/// The largest difference that float32 sums in another order are allowed, as a share of the tensor's
/// largest magnitude.
pub const TOLERANCE: f64 = 1e-4;

/// Checks a candidate engine against a reference. A kernel on which they disagree returns an error.
///
/// Both hold their tensors on the host, so they share their operands.
pub struct Compared<'a> {
    reference: &'a dyn Engine,
    candidate: &'a dyn Engine,
    gaps: Mutex<BTreeMap<&'static str, f64>>,
}

impl<'a> Compared<'a> {
    pub fn new(reference: &'a dyn Engine, candidate: &'a dyn Engine) -> Self {
        Self { reference, candidate, gaps: Mutex::default() }
    }

    /// For each kernel that ran, its largest difference, in the terms of [`TOLERANCE`].
    pub fn into_gaps(self) -> BTreeMap<&'static str, f64> {
        self.gaps.into_inner().unwrap_or_else(PoisonError::into_inner)
    }

    /// Keeps the gap of the kernel `name`. It is an error if that is beyond the tolerance.
    fn record(&self, name: &'static str, gap: f64) -> Result<()> {
        ensure!(
            gap <= TOLERANCE,
            "{name} differs by {gap:.1e} of its largest value, and {TOLERANCE:.0e} is allowed"
        );
        let mut gaps = self.gaps.lock().unwrap_or_else(PoisonError::into_inner);
        let largest = gaps.entry(name).or_default();
        *largest = largest.max(gap);
        Ok(())
    }

    /// Runs an op with an epilogue on both engines, checks both halves, and returns the reference's output.
    fn compare_stored(&self, op: Op, epilogue: &Epilogue) -> Result<Output> {
        let unrounded = Epilogue { store: StoreRequest::EXACT, reduction: None, ..*epilogue };
        let expected = self.reference.run(op, &unrounded)?.tensor()?;
        self.compare_tensors(op, &self.candidate.run(op, &unrounded)?.tensor()?, &expected)?;

        let output = self.reference.run(op, epilogue)?.into_kernel_output()?;
        let store = Epilogue { reduction: epilogue.reduction, ..Epilogue::only(epilogue.store) };
        let by_candidate = self.candidate.copy(&expected, &store)?.into_kernel_output()?;
        compare_stores(&expected, epilogue.store.format, &by_candidate, &output)?;
        self.record("store", 0.0)?;
        self.compare_sums(
            &expected,
            epilogue.reduction_factor(),
            by_candidate.sums.as_ref(),
            output.sums.as_ref(),
        )?;
        Ok(output.into())
    }

    /// The same for an op without an epilogue.
    fn compare_others(&self, op: Op) -> Result<Output> {
        let expected = self.reference.run_exact(op)?;
        let actual = self.candidate.run_exact(op)?;
        ensure!(actual.tensors.len() == expected.tensors.len(), "{} gives other tensors", op.name());
        for (actual, expected) in actual.tensors.iter().zip(&expected.tensors) {
            self.compare_tensors(op, actual, expected)?;
        }
        if let Op::ChannelSums { x, reduction } = op {
            let [actual, expected] =
                [&actual, &expected].map(|output| output.sums.as_ref().map(|sums| &**sums.on_host()));
            self.compare_sums(x, reduction.factor(), actual, expected)?;
        }
        let is_exact = matches!(op, Op::Measure(Measure::SumOfSquares(x)) if x.format.is_flex());
        let reading = |output: &Output| output.measured.clone().map(Pending::into_reading).transpose();
        match [reading(&actual)?, reading(&expected)?].each_ref() {
            [Some(Reading::Floats(actual)), Some(Reading::Floats(expected))] if !is_exact => {
                let bound = expected.iter().copied().filter(|sum| sum.is_finite()).fold(0.0, f64::max);
                self.record(op.name(), sum_gap(actual, expected, bound))?;
            }
            readings => {
                // As text, NaN equals NaN.
                let [actual, expected] = readings.map(|reading| format!("{reading:?}"));
                ensure!(actual == expected, "{} reports {actual:.400}, not {expected:.400}", op.name());
            }
        }
        Ok(expected)
    }

    /// Checks two results before rounding. Casts and accumulators are fixed to the bit, so they are allowed no gap.
    fn compare_tensors(&self, op: Op, actual: &QTensor, expected: &QTensor) -> Result<()> {
        let name = op.name();
        ensure!(actual.shape() == expected.shape(), "{name} gives another shape");
        let [actual, expected] = [actual, expected].map(QTensor::to_vec);
        if matches!(op, Op::Cast(_) | Op::MatMul(_))
            && let Some((actual, expected)) = actual.iter().zip(&expected).find(|&(&a, &b)| !same(a, b))
        {
            bail!("{name} gives {actual:e}, not {expected:e}");
        }
        self.record(name, gap(&actual, &expected))
    }

    /// Checks the channel sums of two stores of the same `values`, whose products are with `factor` or are squares.
    fn compare_sums(
        &self,
        values: &QTensor,
        factor: Option<&QTensor>,
        actual: Option<&ChannelSums>,
        expected: Option<&ChannelSums>,
    ) -> Result<()> {
        match (actual, expected) {
            (None, None) => Ok(()),
            (Some(ChannelSums::Exact(actual)), Some(ChannelSums::Exact(expected))) => {
                ensure!(actual == expected, "the exact sums of a store differ");
                self.record("channel sums", 0.0)
            }
            (Some(ChannelSums::Float(actual)), Some(ChannelSums::Float(expected))) => {
                // These sums may cancel to nothing, so they are measured against the size of their terms.
                let terms = (values.len() / expected.values.len()) as f64;
                let value_bound = largest(&values.to_vec()) * terms;
                let product_bound = value_bound * largest(&factor.unwrap_or(values).to_vec());
                self.record("channel sums", sum_gap(&actual.values, &expected.values, value_bound))?;
                self.record("channel sums", sum_gap(&actual.products, &expected.products, product_bound))
            }
            _ => bail!("a store takes other sums than were asked for"),
        }
    }
}

/// Checks that two stores of `values` in `format` gave the same codes and the same report.
fn compare_stores(
    values: &QTensor,
    format: Format,
    actual: &KernelOutput,
    expected: &KernelOutput,
) -> Result<()> {
    if let (Some(actual), Some(expected)) = (&actual.stored, &expected.stored) {
        let pairs = actual.codes_to_vec().into_iter().zip(expected.codes_to_vec());
        for ((actual, expected), value) in pairs.zip(values.to_vec()) {
            ensure!(
                same(actual, expected),
                "{format} stores {value:e} as the code {actual:e}, not {expected:e}"
            );
        }
    }
    let actual = &actual.report;
    let expected = &expected.report;
    ensure!(
        same(actual.max_mantissa as f32, expected.max_mantissa as f32)
            && actual.overflow == expected.overflow
            && actual.counts == expected.counts,
        "a store in {format} reports {actual:?}, not {expected:?}"
    );
    Ok(())
}

impl Engine for Compared<'_> {
    fn describe(&self) -> String {
        format!("{} against {}", self.candidate.describe(), self.reference.describe())
    }

    fn launch(&self, calls: &[Call]) -> Result<Vec<Output>> {
        let compare = |(op, epilogue): &Call| match op.has_epilogue() {
            true => self.compare_stored(*op, epilogue),
            false => self.compare_others(*op),
        };
        calls.iter().map(compare).collect()
    }
}
