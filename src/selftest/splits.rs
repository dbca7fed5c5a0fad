//! Float sums so long that their size decides their splits, which no other case reaches.

use anyhow::Result;

use super::case::Case;
use super::digest::Digest;
use super::kernels::{digest_output, operand};
use crate::engine::{Engine, Epilogue, LayerNorm, Measure, Op, Window};
use crate::quant::StoreRequest;

/// An input's shape, the output channels, and a window that keeps the height and the width.
const FILTER_GRADIENTS: [([usize; 4], usize, Window); 2] = [
    // This filter is too large for the most splits.
    ([17, 1, 65, 130], 253, Window::POINT),
    // This depthwise one has the most splits.
    ([5, 43, 41, 2], 2, Window { groups: 2, ..Window::square(3, 1, 1) }),
];

/// Above 2^20 values, splits of squares and of layer norm's tokens grow longer.
const TOKENS_SHAPE: [usize; 4] = [1, 1, 8800, 123];

fn sum(engine: &dyn Engine, digest: &mut Digest) -> Result<()> {
    let floats = |name, shape| operand(engine, name, shape, StoreRequest::EXACT);
    for (input @ [images, height, width, _], outputs, window) in FILTER_GRADIENTS {
        let x = &floats("input", input)?;
        let delta = &floats("delta", [images, height, width, outputs])?;
        let gradient = engine.run(Op::ConvFilterGradient { x, delta, window }, &Epilogue::default())?;
        digest_output(engine, gradient, digest)?;
    }

    let x = &floats("input", TOKENS_SHAPE)?;
    let squares = engine.run_exact(Op::Measure(Measure::SumOfSquares(x)))?.take_measured()?;
    digest.number(engine.read_one(squares)?.floats()?[0]);

    let delta = &floats("delta", TOKENS_SHAPE)?;
    let gain = &floats("gain", [1, 1, 1, TOKENS_SHAPE[3]])?;
    let norm = LayerNorm { x, gain, offset: None, epsilon: 1e-5 };
    for gradient in engine.run_exact(Op::LayerNormParameterGradients { norm, delta })?.tensors {
        engine.read_tensor(&gradient)?.values().into_iter().for_each(|sum| digest.number(sum.into()));
    }
    Ok(())
}

pub fn case() -> Case {
    Case::new("long float sums".into(), sum)
}
