//! An engine that runs every op on the simulator and on the CPU, and insists on the same bits.

use anyhow::{Result, bail};

use crate::engine::cpu::{self, Isa};
use crate::engine::gpu::Gpu;
use crate::engine::{Call, Engine, Output, Pending, Reading};

/// The CPU's results go on, so a test can look at them as at any others.
pub struct Twin {
    gpu: Gpu,
    cpu: Box<dyn Engine>,
}

impl Twin {
    pub fn new(gpu: Gpu) -> Self {
        Self { gpu, cpu: cpu::engine(Isa::Auto).unwrap() }
    }
}

fn readings(engine: &dyn Engine, outputs: &[Output]) -> Result<Vec<Reading>> {
    let results = outputs.iter().flat_map(|output| {
        let tensors = output.tensors.iter().map(Pending::from);
        output.measured.clone().into_iter().chain(tensors).chain(output.sums.as_ref().map(Pending::from))
    });
    engine.read(results.collect())
}

/// How two readings differ, if they do. Every NaN counts alike, and the two zeros do not.
fn difference(actual: &Reading, expected: &Reading) -> Option<String> {
    let (Reading::Tensor(actual), Reading::Tensor(expected)) = (actual, expected) else {
        let [actual, expected] = [actual, expected].map(|reading| format!("{reading:?}"));
        return (actual != expected).then(|| format!("{actual:.300}, not {expected:.300}"));
    };
    let [kind, expected_kind] =
        [actual, expected].map(|tensor| (tensor.shape(), tensor.format(), tensor.shift()));
    if kind != expected_kind {
        return Some(format!("{kind:?}, not {expected_kind:?}"));
    }
    let (position, (code, expected)) = (actual.codes().into_iter().zip(expected.codes()).enumerate())
        .find(|(_, (a, b))| a.to_bits() != b.to_bits() && !(a.is_nan() && b.is_nan()))?;
    Some(format!("{code:e} at {position} of {kind:?}, not {expected:e}"))
}

/// Whether a flex store met NaN. No mantissa stands for that, and the site ends the run.
fn is_flex_nan(calls: &[Call], reading: &Reading) -> bool {
    let has_nan = matches!(reading, Reading::Store(report) if report.extremes[0].is_nan());
    has_nan && calls.iter().any(|(_, epilogue)| epilogue.store.format.has_exact_sums())
}

impl Engine for Twin {
    fn describe(&self) -> String {
        "the simulator beside the CPU".into()
    }

    fn launch(&self, calls: &[Call]) -> Result<Vec<Output>> {
        let actual = self.gpu.launch(calls).and_then(|outputs| readings(&self.gpu, &outputs));
        let outputs = match (self.cpu.launch(calls), &actual) {
            (Ok(outputs), _) => outputs,
            (Err(error), Err(_)) => return Err(error),
            (Err(error), Ok(_)) => panic!("only the CPU refuses {}: {error}", calls[0].0.name()),
        };
        let (actual, expected) = (actual?, readings(&*self.cpu, &outputs)?);
        assert_eq!(actual.len(), expected.len());
        for (actual, expected) in actual.iter().zip(&expected) {
            if let Some(difference) = difference(actual, expected) {
                let operands =
                    Vec::from_iter(calls[0].0.operands().iter().map(|x| (x.shape(), x.format.to_string())));
                bail!("{} of {operands:?} gives {difference}", calls[0].0.name());
            }
            if is_flex_nan(calls, expected) {
                break;
            }
        }
        Ok(outputs)
    }
}
