//! Grouped convolutions, which none of the built-in models has.

use anyhow::Result;

use super::case::Case;
use super::digest::Digest;
use super::kernels::{OPERANDS, digest_output, operand};
use crate::engine::{Engine, Epilogue, Op, Reduction, Window};
use crate::quant::StoreRequest;

struct Convolution {
    /// `[images, height, width, inputs]`.
    input: [usize; 4],
    outputs: usize,
    window: Window,
}

/// Every field differs between the two axes.
const UNEVEN_WINDOW: Window =
    Window { size: [2, 5], stride: [1, 3], dilation: [3, 2], pad: [0, 4], pad_after: [2, 1], groups: 7 };

/// No channel count fills whole vectors, so that each instruction set is left with a different remainder.
const CONVOLUTIONS: [Convolution; 5] = [
    // These three are depthwise, and the first two are large enough to be cut into tasks inside an image.
    Convolution { input: [3, 25, 25, 37], outputs: 37, window: square_window(1, 37) },
    Convolution { input: [3, 35, 34, 19], outputs: 19, window: square_window(2, 19) },
    Convolution { input: [2, 9, 17, 7], outputs: 7, window: UNEVEN_WINDOW },
    // Groups of several channels, as in ResNeXt.
    Convolution { input: [2, 9, 9, 20], outputs: 20, window: square_window(1, 5) },
    // Two outputs for each input channel.
    Convolution { input: [2, 9, 9, 11], outputs: 22, window: square_window(2, 11) },
];

/// A 3×3 window with one pixel of padding.
const fn square_window(stride: usize, groups: usize) -> Window {
    Window { groups, ..Window::square(3, stride, 1) }
}

/// All three products of each convolution. Their results stay in float32, so that no bit is rounded away.
fn multiply(store: StoreRequest, engine: &dyn Engine, digest: &mut Digest) -> Result<()> {
    let epilogue = Epilogue { reduction: Some(Reduction::Squares), ..Epilogue::default() };
    for Convolution { input, outputs, window } in CONVOLUTIONS {
        let [images, height, width, inputs] = input;
        let [rows, columns] = window.output([height, width])?;
        let [filter_height, filter_width] = window.size;
        let filter_shape = [filter_height, filter_width, inputs / window.groups, outputs];
        let x = operand(engine, "input", input, store)?;
        let filter = operand(engine, "filter", filter_shape, store)?;
        let delta = operand(engine, "delta", [images, rows, columns, outputs], store)?;

        let output = engine.run(Op::Conv { x: &x, filter: &filter, window }, &epilogue)?;
        digest_output(engine, output, digest)?;
        let input_gradient = engine.run(
            Op::ConvInputGradient { delta: &delta, filter: &filter, window, size: [height, width] },
            &epilogue,
        )?;
        digest_output(engine, input_gradient, digest)?;
        let filter_gradient =
            engine.run(Op::ConvFilterGradient { x: &x, delta: &delta, window }, &Epilogue::default())?;
        digest_output(engine, filter_gradient, digest)?;
    }
    Ok(())
}

pub fn cases() -> Vec<Case> {
    let cases = OPERANDS.map(|(name, format, shift)| {
        let store = StoreRequest::nearest(format, shift);
        Case::new(format!("grouped products of {name}"), move |engine, digest| {
            multiply(store, engine, digest)
        })
    });
    cases.into()
}
