//! Cases for what short runs of narrow models do not reach: products that are cut into blocks, passes and groups,
//! mantissas at their extremes, the edges of every format, and the kernels that only imported networks use.

use anyhow::Result;

use super::case::Case;
use super::digest::Digest;
use crate::engine::{
    Activation, ChannelSums, Elementwise, Engine, Epilogue, Op, Output, Pooling, QTensor, Reduction, Window,
};
use crate::format::{Format, Rounding, current_name, power_of_two};
use crate::quant::StoreRequest;
use crate::support::seed;

struct Convolution {
    /// `[images, height, width, channels]`.
    input: [usize; 4],
    outputs: usize,
    window: Window,
}

const CONVOLUTIONS: [Convolution; 4] = [
    Convolution { input: [9, 24, 24, 40], outputs: 24, window: Window::POINT },
    Convolution { input: [5, 12, 12, 35], outputs: 70, window: Window::square(3, 1, 1) },
    Convolution { input: [3, 14, 14, 20], outputs: 140, window: Window::square(4, 2, 1) },
    Convolution { input: [37, 1, 1, 600], outputs: 290, window: Window::POINT },
];

/// The operands' name, their format, and the scale that puts values of ±1 into its codes.
pub const OPERANDS: [(&str, Format, i32); 4] = [
    ("flex16+5", Format::FLEX16, -14),
    ("saturated flex16+5", Format::FLEX16, -17),
    ("float16", Format::FLOAT16, 0),
    ("float32", Format::FLOAT32, 0),
];

/// One format for each carrier, range and kind of overflow.
const STORED_FORMATS: [&str; 10] = [
    "flex16+5",
    "flex8+5",
    "flex24+5",
    "float32",
    "float16",
    "bfloat16",
    "float8_e4m3fn",
    "float8_e5m2",
    "e6m9",
    "e2m1",
];

const ACTIVATIONS: [Activation; 10] = [
    Activation::Relu,
    Activation::LeakyRelu(0.01),
    Activation::Tanh,
    Activation::RELU6,
    Activation::Sigmoid,
    Activation::HardSigmoid { slope: 1.0 / 6.0, offset: 0.5 },
    Activation::Silu,
    Activation::HardSwish,
    Activation::Gelu,
    Activation::GeluTanh,
];

/// ResNet's pool, one in ceil mode, and one whose axes differ in every way.
const POOL_WINDOWS: [Window; 3] = [
    Window::square(3, 2, 1),
    Window { pad_after: [2, 2], ..Window::square(3, 2, 1) },
    Window { size: [2, 3], stride: [3, 1], dilation: [1, 2], pad: [1, 2], pad_after: [0, 3], groups: 1 },
];

/// Feeds a kernel's Γ, channel sums and codes to the digest.
pub fn digest_output(engine: &dyn Engine, mut written: Output, digest: &mut Digest) -> Result<()> {
    digest.number(engine.read_one(written.take_measured()?)?.store_report()?.max_mantissa);
    match written.sums.as_ref().map(|sums| engine.read_one(sums)?.sums()).transpose()?.as_deref() {
        Some(ChannelSums::Exact(sums)) => {
            sums.values.iter().chain(&sums.products).for_each(|sum| digest.bytes(sum.to_le_bytes()));
        }
        Some(ChannelSums::Float(sums)) => {
            sums.values.iter().chain(&sums.products).for_each(|&sum| digest.number(sum))
        }
        None => {}
    }
    let stored = engine.read_tensor(&written.tensor()?)?;
    digest.tensor(&stored.to_candle()?, stored.shift())
}

/// Values that are uniform in ±1, stored by `store`.
pub fn operand(engine: &dyn Engine, name: &str, shape: [usize; 4], store: StoreRequest) -> Result<QTensor> {
    let key = seed::key(0, name, 0);
    let values = (0..shape.iter().product()).map(|position| 2.0 * seed::uniforms(key, position)[0] - 1.0);
    let values = engine.upload_values(values.collect(), shape)?;
    engine.copy(&values, &Epilogue::only(store))?.tensor()
}

/// All three products of each convolution. Their results stay in float32, so that no bit is rounded away.
fn multiply(store: StoreRequest, engine: &dyn Engine, digest: &mut Digest) -> Result<()> {
    for Convolution { input, outputs, window } in CONVOLUTIONS {
        let [images, height, width, inputs] = input;
        let [rows, columns] = window.output([height, width])?;
        let x = operand(engine, "input", input, store)?;
        let filter = operand(engine, "filter", [window.size[0], window.size[1], inputs, outputs], store)?;
        let delta = operand(engine, "delta", [images, rows, columns, outputs], store)?;

        let squares = Epilogue { reduction: Some(Reduction::Squares), ..Epilogue::default() };
        digest_output(engine, engine.run(Op::Conv { x: &x, filter: &filter, window }, &squares)?, digest)?;
        let products = Epilogue { reduction: Some(Reduction::Products { x: &x }), ..Epilogue::default() };
        digest_output(
            engine,
            engine.run(
                Op::ConvInputGradient { delta: &delta, filter: &filter, window, size: [height, width] },
                &products,
            )?,
            digest,
        )?;
        digest_output(
            engine,
            engine.run(Op::ConvFilterGradient { x: &x, delta: &delta, window }, &Epilogue::default())?,
            digest,
        )?;
    }
    Ok(())
}

/// In every binade of float32, each place where a format could have a tie, and the numbers next to it.
fn edges() -> Vec<f32> {
    let mut values = vec![0.0, -0.0];
    for exponent in -149..128 {
        for bit in 1..=24 {
            for steps in [1.0, 3.0] {
                let tie = ((1.0 + steps * power_of_two(-bit)) * power_of_two(exponent)) as f32;
                values.extend([tie.next_down(), tie, -tie, -tie.next_up()]);
            }
        }
    }
    values.retain(|value| value.is_finite());
    values
}

/// Stores `values` in `format`, with each kind of rounding.
fn store_rounded(values: Vec<f32>, format: Format, engine: &dyn Engine, digest: &mut Digest) -> Result<()> {
    let shape = [1, 1, values.len(), 1];
    let values = engine.upload_values(values, shape)?;
    for rounding in [Rounding::Nearest, Rounding::TowardZero, Rounding::Stochastic] {
        let store = StoreRequest {
            rounding,
            noise_key: seed::key(0, "edges", 0),
            ..StoreRequest::nearest(format, 0)
        };
        digest_output(engine, engine.copy(&values, &Epilogue::only(store))?, digest)?;
    }
    Ok(())
}

/// Every activation and its gradient, on a grid that holds each kink and reaches into the flat tails.
fn activate(engine: &dyn Engine, digest: &mut Digest) -> Result<()> {
    let grid = Vec::from_iter((-1024..=1024).map(|step| step as f32 / 64.0));
    let shape = [1, 1, grid.len(), 1];
    let x = &engine.upload_values(grid, shape)?;
    let delta = &operand(engine, "delta", shape, StoreRequest::EXACT)?;
    let plain = Epilogue::default();
    for function in ACTIVATIONS {
        digest_output(
            engine,
            engine.run(Op::Elementwise(Elementwise::Activate { x, function }), &plain)?,
            digest,
        )?;
        let gradient = Elementwise::ActivateBackward { delta, x, function };
        digest_output(engine, engine.run(Op::Elementwise(gradient), &plain)?, digest)?;
        if function.fits_epilogue() {
            let output = engine.copy(x, &Epilogue { activation: function, ..plain })?.tensor()?;
            let fused = Epilogue { add: Some(x), derivative: Some((function, &output)), ..plain };
            digest_output(engine, engine.copy(delta, &fused)?, digest)?;
        }
    }
    Ok(())
}

/// Every kind of pool and its gradient. The input has only four bits, so that maxima often tie.
fn pool(engine: &dyn Engine, digest: &mut Digest) -> Result<()> {
    let shape @ [images, height, width, channels] = [2, 12, 10, 37];
    let x = operand(engine, "input", shape, StoreRequest::nearest(Format::flex(4, 5), -2))?;
    let squares = Epilogue { reduction: Some(Reduction::Squares), ..Epilogue::default() };
    for window in POOL_WINDOWS {
        let [rows, columns] = window.output([height, width])?;
        let delta = operand(engine, "delta", [images, rows, columns, channels], StoreRequest::EXACT)?;
        for pooling in [Pooling::Max, Pooling::Average, Pooling::AverageWithPadding] {
            digest_output(engine, engine.run(Op::Pool { x: &x, pooling, window }, &squares)?, digest)?;
            digest_output(
                engine,
                engine.run(Op::PoolGradient { x: &x, delta: &delta, pooling, window }, &squares)?,
                digest,
            )?;
        }
    }
    Ok(())
}

/// Joins tensors of every carrier, takes a slice across their seams, and gates that by a product and by dropout.
fn join_and_gate(engine: &dyn Engine, digest: &mut Digest) -> Result<()> {
    let shape = |channels| [3, 11, 11, channels];
    let flex = operand(engine, "flex", shape(70), StoreRequest::nearest(Format::FLEX16, -14))?;
    let half = operand(engine, "half", shape(3), StoreRequest::nearest(Format::FLOAT16, 0))?;
    let single = operand(engine, "single", shape(32), StoreRequest::EXACT)?;
    let squares = Epilogue { reduction: Some(Reduction::Squares), ..Epilogue::default() };
    let parts = [&flex, &half, &single];
    digest_output(engine, engine.run(Op::Concat(&parts), &squares)?, digest)?;

    let joined = engine.run(Op::Concat(&parts), &Epilogue::default())?.tensor()?;
    let slice = engine.run(Op::Slice { x: &joined, first: 20, count: 70 }, &Epilogue::default())?.tensor()?;
    digest_output(
        engine,
        engine.run(Op::Elementwise(Elementwise::Product { a: &slice, b: &flex }), &squares)?,
        digest,
    )?;
    let dropout = Elementwise::Dropout { x: &slice, keep: 0.8, gain: 1.25, key: seed::key(0, "dropout", 0) };
    digest_output(engine, engine.run(Op::Elementwise(dropout), &squares)?, digest)
}

pub fn cases() -> Vec<Case> {
    let products = OPERANDS.map(|(name, format, shift)| {
        let store = StoreRequest::nearest(format, shift);
        Case::new(format!("products of {name}"), move |engine, digest| multiply(store, engine, digest))
    });
    let stores = STORED_FORMATS.map(|name| {
        Case::new(format!("rounding to {name}"), move |engine, digest| {
            store_rounded(edges(), current_name(name).parse().map_err(anyhow::Error::msg)?, engine, digest)
        })
    });
    let others = [
        Case::new("activations and their gradients".into(), activate),
        Case::new("pools and their gradients".into(), pool),
        Case::new("concat, slice, product and dropout".into(), join_and_gate),
    ];
    products.into_iter().chain(stores).chain(others).collect()
}
