//! A short check of a GPU against the CPU, so that a device's fault is never recorded as a format's.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};

use crate::engine::cpu::{self, Isa};
use crate::engine::{
    Activation, BatchNorm, Engine, Epilogue, Moments, Op, Pending, Reading, Reduction, Window,
};
use crate::format::{Format, Rounding, noise};
use crate::quant::StoreRequest;

const SHAPE: [usize; 4] = [4, 8, 8, 16];
const WINDOW: Window = Window::square(3, 1, 1);

/// A convolution, its batch norm and its filter's gradient, whose operands in ±1 are stored by `store`.
fn queue_layer(engine: &dyn Engine, store: StoreRequest) -> Result<Vec<Pending>> {
    let operand = |key: u64, shape: [usize; 4]| {
        let values = (0..shape.iter().product()).map(|position| 2.0 * noise(key << 32, position) - 1.0);
        engine.upload_values(values.collect(), shape)
    };
    let [images, height, width, channels] = SHAPE;
    let [x, filter, gamma] = [
        operand(1, SHAPE)?,
        operand(2, WINDOW.filter_shape(channels, channels))?,
        operand(3, [1, 1, 1, channels])?,
    ];
    let x = &engine.copy(&x, &Epilogue::only(store))?.tensor()?;
    let filter = &engine.copy(&filter, &Epilogue::only(store))?.tensor()?;

    // The largest sums overflow this scale.
    let wider = StoreRequest {
        shift: store.shift + if store.format.is_flex() { 3 } else { 0 },
        count: true,
        ..store
    };
    let summed = Epilogue { reduction: Some(Reduction::Squares), ..Epilogue::only(wider) };
    let mut convolved = engine.run(Op::Conv { x, filter, window: WINDOW }, &summed)?;
    let report = convolved.take_measured()?;
    let moments = &Moments::OfBatch {
        sums: convolved.sums.take().context("a kernel took no sums")?,
        count: images * height * width,
    };
    let norm = BatchNorm { x: &convolved.tensor()?, moments, gamma: &gamma, beta: &gamma, epsilon: 1e-3 };
    let activated = Epilogue { activation: Activation::LeakyRelu(0.1), ..Epilogue::only(wider) };
    let delta = &engine.run(Op::BatchNorm(norm), &activated)?.tensor()?;
    let gradient = &engine.run_exact(Op::ConvFilterGradient { x, delta, window: WINDOW })?.tensor()?;
    Ok(vec![report, delta.into(), gradient.into()])
}

/// The bytes of such a layer on the tensor cores, and of one in floats.
fn results(engine: &dyn Engine) -> Result<Vec<Vec<u8>>> {
    let stochastic = StoreRequest {
        rounding: Rounding::Stochastic,
        noise_key: 1,
        ..StoreRequest::nearest(Format::FLOAT16, 0)
    };
    let pending =
        [queue_layer(engine, StoreRequest::nearest(Format::FLEX16, -15))?, queue_layer(engine, stochastic)?];
    let bytes = |reading| match reading {
        Reading::Tensor(tensor) => tensor.bytes().to_vec(),
        report => format!("{report:?}").into_bytes(),
    };
    Ok(engine.read(pending.concat())?.into_iter().map(bytes).collect())
}

/// Checks the general kernels, and then specialized ones in a graph. Each GPU is checked once in a process.
pub fn check_once(gpu: &dyn Engine, number: usize) -> Result<()> {
    static PASSED: Mutex<BTreeSet<usize>> = Mutex::new(BTreeSet::new());
    let passed = || PASSED.lock().unwrap_or_else(PoisonError::into_inner);
    if passed().contains(&number) {
        return Ok(());
    }
    let expected = results(&*cpu::engine(Isa::Auto).context("this processor has no tuned engine")?)?;
    for is_eager in [false, true] {
        gpu.specialize_at_once(is_eager);
        ensure!(
            results(gpu)? == expected,
            "cuda:{number} does not give the CPU's bytes in a short check, so a fault of its own could pass for a \
             format's. Give --device cpu, and report the output of `flextrain selftest --device cuda:{number}`"
        );
    }
    gpu.specialize_at_once(false);
    passed().insert(number);
    Ok(())
}
