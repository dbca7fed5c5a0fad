//! The gradient of a convolution's filter.
//!
//! The left operand is the layer's input and the right one is the delta. The sum runs over the output pixels
//! of the whole batch, one chunk to a pass. An integer word holds the same pixel of neighbouring images.
//!
//! A task takes one *block* of the filter: all taps, for some input channels and some output channels. Most
//! filters have too few blocks to keep every thread busy. The batch is then cut into *splits* as well
//! (split-K, in the terms of GEMM), and a second round of tasks adds up the splits' sums in order:
//!
//! ```text
//!              split 0   split 1   split 2
//!            +---------+---------+---------+
//!   block 0  | task 0  | task 2  | task 4  | --> add --> epilogue
//!            +---------+---------+---------+
//!   block 1  | task 1  | task 3  | task 5  | --> add --> epilogue
//!            +---------+---------+---------+
//! ```
//!
//! [`blocking`] chooses these cuts, [`staging`] provides the operands, [`kernel`] holds the loops, and
//! [`splits`] does the adding.

mod blocking;
mod kernel;
mod splits;
mod staging;

use anyhow::{Result, ensure};

use self::kernel::FilterGradientKernel;
use super::geometry::ConvShape;
use crate::engine::cpu::simd::Simd;
use crate::engine::{Epilogue, KernelOutput, QTensor, Window};

/// `x` is `[images, height, width, inputs]` and `delta` is `[images, output height, output width, outputs]`.
/// The result is `[window height, window width, inputs, outputs]`, summed over the images.
pub fn filter_gradient<S: Simd>(
    simd: S,
    x: &QTensor,
    delta: &QTensor,
    window: Window,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let shape = checked_shape(x, delta, window)?;
    FilterGradientKernel::new(simd, [x, delta], shape).run(simd, shape.filter(), epilogue)
}

/// As [`filter_gradient`], but the exact sums of the mantissas' products.
pub fn filter_gradient_sums<S: Simd>(
    simd: S,
    x: &QTensor,
    delta: &QTensor,
    window: Window,
) -> Result<Vec<i64>> {
    let shape = checked_shape(x, delta, window)?;
    FilterGradientKernel::new(simd, [x, delta], shape).exact_sums(simd)
}

fn checked_shape(x: &QTensor, delta: &QTensor, window: Window) -> Result<ConvShape> {
    let [.., output_channels] = delta.shape();
    let shape = ConvShape::new(x.shape(), output_channels, window)?;
    ensure!(delta.shape() == shape.output(), "a delta does not fit its input");
    Ok(shape)
}
