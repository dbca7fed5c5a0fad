//! What short runs of narrow models do not reach: products that are cut into blocks, passes and groups,
//! mantissas at their extremes, and the edges of every format.

use anyhow::Result;

use super::{Case, Digest};
use crate::engine::{ChannelSums, Engine, Epilogue, KernelOutput, QTensor, Reduction, Window};
use crate::format::{Format, Rounding, power_of_two};
use crate::quant::StoreRequest;
use crate::support::seed;

/// A convolution's input shape, its output channels and its window.
const CONVOLUTIONS: [([usize; 4], usize, Window); 4] = [
    ([9, 24, 24, 40], 24, Window::POINT),
    ([5, 12, 12, 35], 70, Window::square(3, 1, 1)),
    ([3, 14, 14, 20], 140, Window::square(4, 2, 1)),
    ([37, 1, 1, 600], 290, Window::POINT),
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

pub fn digest_written(written: KernelOutput, digest: &mut Digest) -> Result<()> {
    digest.number(written.seen.max_mantissa);
    match &written.sums {
        Some(ChannelSums::Exact(sums)) => {
            sums.values.iter().chain(&sums.products).for_each(|sum| digest.bytes(sum.to_le_bytes()));
        }
        Some(ChannelSums::Float(sums)) => {
            sums.values.iter().chain(&sums.products).for_each(|&sum| digest.number(sum))
        }
        None => {}
    }
    let stored = written.tensor()?;
    digest.tensor(&stored.codes, stored.shift)
}

/// Values that are uniform in ±1, stored by `store`.
pub fn operand(engine: &dyn Engine, name: &str, shape: [usize; 4], store: StoreRequest) -> Result<QTensor> {
    let key = seed::key(0, name, 0);
    let values = (0..shape.iter().product()).map(|position| 2.0 * seed::uniforms(key, position)[0] - 1.0);
    let values = QTensor::from_values(values.collect(), shape, engine.device())?;
    engine.copy(&values, &Epilogue::only(store))?.tensor()
}

/// All three products of each convolution. Their results stay in float32, so that no bit is rounded away.
fn multiply(store: StoreRequest, engine: &dyn Engine, digest: &mut Digest) -> Result<()> {
    for (input, outputs, window) in CONVOLUTIONS {
        let [images, height, width, inputs] = input;
        let [rows, columns] = window.output([height, width])?;
        let x = operand(engine, "input", input, store)?;
        let filter = operand(engine, "filter", [window.size[0], window.size[1], inputs, outputs], store)?;
        let delta = operand(engine, "delta", [images, rows, columns, outputs], store)?;

        let squares = Epilogue { reduction: Some(Reduction::Squares), ..Epilogue::default() };
        digest_written(engine.conv(&x, &filter, window, &squares)?, digest)?;
        let centre = vec![0.25; inputs];
        let products = Epilogue {
            reduction: Some(Reduction::Products { x: &x, centre: &centre }),
            ..Epilogue::default()
        };
        digest_written(
            engine.conv_input_gradient(&delta, &filter, window, [height, width], &products)?,
            digest,
        )?;
        digest_written(engine.conv_filter_gradient(&x, &delta, window, &Epilogue::default())?, digest)?;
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

fn store_edges(format: Format, engine: &dyn Engine, digest: &mut Digest) -> Result<()> {
    let values = edges();
    let shape = [1, 1, values.len(), 1];
    let values = QTensor::from_values(values, shape, engine.device())?;
    for rounding in [Rounding::Nearest, Rounding::TowardZero, Rounding::Stochastic] {
        let store = StoreRequest {
            rounding,
            noise_key: seed::key(0, "edges", 0),
            ..StoreRequest::nearest(format, 0)
        };
        digest_written(engine.copy(&values, &Epilogue::only(store))?, digest)?;
    }
    Ok(())
}

pub fn cases() -> Vec<Case> {
    let products = OPERANDS.map(|(name, format, shift)| {
        let store = StoreRequest::nearest(format, shift);
        Case::new(format!("products of {name}"), move |engine, digest| multiply(store, engine, digest))
    });
    let stores = STORED_FORMATS.map(|name| {
        Case::new(format!("rounding to {name}"), move |engine, digest| {
            store_edges(name.parse().map_err(anyhow::Error::msg)?, engine, digest)
        })
    });
    products.into_iter().chain(stores).collect()
}
