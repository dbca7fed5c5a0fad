//! The convolution and its input gradient. In both, a filter slides over a source, and each pixel of the
//! result is one row of the product.
//!
//! [`blocking`] chooses the sizes of chunks and blocks, [`staging`] and [`phases`] provide the left operand,
//! [`filter`] packs the right one, and [`kernel`] holds the loops.

mod blocking;
mod filter;
mod kernel;
mod phases;
mod staging;

use anyhow::{Result, ensure};

use self::kernel::SlidingKernel;
use super::geometry::{ConvShape, Direction};
use crate::engine::cpu::simd::Simd;
use crate::engine::{Epilogue, KernelOutput, QTensor, Window};

/// Convolves `x`, `[images, height, width, inputs]`, with `filter`, `[window height, window width, inputs,
/// outputs]`. The result is `[images, output height, output width, outputs]`.
pub fn forward<S: Simd>(
    simd: S,
    x: &QTensor,
    filter: &QTensor,
    window: Window,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let [.., output_channels] = filter.shape();
    let shape = ConvShape::new(x.shape(), output_channels, window)?;
    ensure!(filter.shape() == shape.filter(), "a filter does not fit its input");
    SlidingKernel::new(simd, [x, filter], shape, Direction::Forward, epilogue).run(simd, shape.output())
}

/// Sends `delta`, `[images, output height, output width, outputs]`, back through `filter`. The result is
/// `[images, height, width, inputs]`, where `size` gives the height and the width.
pub fn input_gradient<S: Simd>(
    simd: S,
    delta: &QTensor,
    filter: &QTensor,
    window: Window,
    size: [usize; 2],
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let [images, _, _, output_channels] = delta.shape();
    let [_, _, input_channels, _] = filter.shape();
    let [height, width] = size;
    let shape = ConvShape::new([images, height, width, input_channels], output_channels, window)?;
    ensure!(filter.shape() == shape.filter(), "a filter does not fit its delta");
    ensure!(delta.shape() == shape.output(), "a delta does not fit its input");
    SlidingKernel::new(simd, [delta, filter], shape, Direction::Transposed, epilogue).run(simd, shape.input())
}
