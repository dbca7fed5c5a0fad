//! An engine that times another's kernels.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use anyhow::Result;

use super::{Call, Engine, HostTensor, Measure, Op, Output, Pending, QTensor, Reading};
use crate::support::parallel;

/// The totals of one kind of kernel.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub seconds: f64,
    /// The part of `seconds` that was cut into tasks for several threads.
    pub shared_seconds: f64,
    /// Multiply-adds in float32, and on int16 mantissas.
    pub multiply_adds: [f64; 2],
    /// The bytes of the operands and the result.
    pub bytes: f64,
}

/// Passes each kernel on to another engine, and keeps its cost.
pub struct Timed<'a> {
    inner: &'a dyn Engine,
    costs: Mutex<BTreeMap<String, Cost>>,
}

impl<'a> Timed<'a> {
    pub fn new(inner: &'a dyn Engine) -> Self {
        Self { inner, costs: Mutex::default() }
    }

    /// The totals since the last call.
    pub fn take(&self) -> BTreeMap<String, Cost> {
        std::mem::take(&mut self.costs.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// The row of a launch in the table. Convolutions are told apart by their window.
fn row_name(calls: &[Call]) -> String {
    let (kernel, window) = match *calls {
        [(Op::Conv { window, .. }, _)] => ("forward", window),
        [(Op::ConvInputGradient { window, .. }, _)] => ("input gradient", window),
        [
            (
                Op::ConvFilterGradient { window, .. }
                | Op::Measure(Measure::FilterGradientSums { window, .. }),
                _,
            ),
        ] => ("filter gradient", window),
        [(op, _)] => return op.name().into(),
        _ => return "all parameters".into(),
    };
    let [height, width] = window.size;
    let kind = if window.groups > 1 { "grouped conv" } else { "conv" };
    format!("{kind} {height}x{width} {kernel}")
}

impl Engine for Timed<'_> {
    fn describe(&self) -> String {
        self.inner.describe()
    }

    fn launch(&self, calls: &[Call]) -> Result<Vec<Output>> {
        let shared_before = parallel::shared_time();
        let started = Instant::now();
        let outputs = self.inner.launch(calls)?;
        let seconds = started.elapsed().as_secs_f64();

        let mut costs = self.costs.lock().unwrap_or_else(PoisonError::into_inner);
        let total = costs.entry(row_name(calls)).or_default();
        total.seconds += seconds;
        total.shared_seconds += (parallel::shared_time() - shared_before).as_secs_f64();
        let is_deferred = |output: &Output| output.tensors.iter().any(|tensor| tensor.recipe().is_some());
        for ((op, epilogue), _) in calls.iter().zip(&outputs).filter(|(_, output)| !is_deferred(output)) {
            let has_mantissas = op.operands().iter().all(|operand| operand.format.has_exact_sums());
            let is_integer = has_mantissas && !matches!(op, Op::MatMul(_));
            total.multiply_adds[usize::from(is_integer)] += op.multiply_adds()? as f64;
            total.bytes += op.bytes(epilogue)? as f64;
        }
        Ok(outputs)
    }

    fn upload(&self, tensor: HostTensor) -> Result<QTensor> {
        self.inner.upload(tensor)
    }

    fn upload_pixels(&self, bytes: &[u8], shape: [usize; 4]) -> Result<QTensor> {
        self.inner.upload_pixels(bytes, shape)
    }

    fn read(&self, results: Vec<Pending>) -> Result<Vec<Reading>> {
        self.inner.read(results)
    }
}
