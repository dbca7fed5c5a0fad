//! The three convolution kernels for a window with more than one group.
//!
//! A *depthwise* convolution has one input and one output channel in each group. No sum crosses channels, so
//! it is not a matrix product. Its kernels ([`sliding`] and [`filter_gradient`]) give each channel a lane of
//! a vector, which also makes the order of a float sum the same for every vector width.
//!
//! Every other grouping is cut into dense convolutions by [`bundles`].

mod bundles;
mod filter_gradient;
mod shape;
mod sliding;
mod staging;
mod tile;

use anyhow::{Result, ensure};

use self::shape::GroupedShape;
use super::conv::Direction;
use super::simd::Simd;
use crate::engine::{Epilogue, KernelOutput, QTensor, Window};

/// `x` is `[images, height, width, inputs]`, and `filter` is `[height, width, inputs / groups, outputs]`.
pub fn forward<S: Simd>(
    simd: S,
    x: &QTensor,
    filter: &QTensor,
    window: Window,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let [.., outputs] = filter.shape();
    let layer = GroupedShape::new(x.shape(), outputs, window)?;
    check_shape("filter", filter, layer.filter)?;
    if layer.is_depthwise([x, filter]) {
        sliding::slide(simd, &layer, Direction::Forward, x, filter, epilogue)
    } else {
        bundles::forward(simd, &layer, x, filter, epilogue)
    }
}

/// `delta` has the shape of the output, and the result is `[images, height, width, inputs]`.
pub fn input_gradient<S: Simd>(
    simd: S,
    delta: &QTensor,
    filter: &QTensor,
    window: Window,
    [height, width]: [usize; 2],
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let [images, ..] = delta.shape();
    let [.., group_inputs, outputs] = filter.shape();
    let layer = GroupedShape::new([images, height, width, group_inputs * window.groups], outputs, window)?;
    check_shape("filter", filter, layer.filter)?;
    check_shape("delta", delta, layer.output)?;
    if layer.is_depthwise([delta, filter]) {
        sliding::slide(simd, &layer, Direction::Transposed, delta, filter, epilogue)
    } else {
        bundles::input_gradient(simd, &layer, delta, filter, epilogue)
    }
}

/// `delta` has the shape of the output, and the result has the shape of the filter.
pub fn filter_gradient<S: Simd>(
    simd: S,
    x: &QTensor,
    delta: &QTensor,
    window: Window,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let [.., outputs] = delta.shape();
    let layer = GroupedShape::new(x.shape(), outputs, window)?;
    check_shape("delta", delta, layer.output)?;
    if layer.is_depthwise([x, delta]) {
        filter_gradient::sum_over_batch(simd, &layer, x, delta, epilogue)
    } else {
        bundles::filter_gradient(simd, &layer, x, delta, epilogue)
    }
}

/// As [`filter_gradient`], but the exact sums of the mantissas' products.
pub fn filter_gradient_sums<S: Simd>(
    simd: S,
    x: &QTensor,
    delta: &QTensor,
    window: Window,
) -> Result<Vec<i64>> {
    let [.., outputs] = delta.shape();
    let layer = GroupedShape::new(x.shape(), outputs, window)?;
    check_shape("delta", delta, layer.output)?;
    if layer.is_depthwise([x, delta]) {
        filter_gradient::exact_sums(simd, &layer, x, delta)
    } else {
        bundles::filter_gradient_sums(simd, &layer, x, delta)
    }
}

fn check_shape(name: &str, tensor: &QTensor, expected: [usize; 4]) -> Result<()> {
    let actual = tensor.shape();
    ensure!(actual == expected, "a grouped convolution needs a {name} of shape {expected:?}, not {actual:?}");
    Ok(())
}
