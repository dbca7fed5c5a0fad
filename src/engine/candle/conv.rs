//! Convolutions as matrix products, one for each group of channels.

use anyhow::Result;
use candle_core::{DType, Tensor};

use super::patches::Patches;
use crate::engine::{QTensor, Window};

/// The values of a product's two operands, in the type that it is summed in. Float64 holds any sum of
/// 2^23 products of 16-bit mantissas exactly.
pub fn operands(a: &QTensor, b: &QTensor) -> Result<(Tensor, Tensor)> {
    let is_exact = a.format.has_exact_sums() && b.format.has_exact_sums();
    let sum_type = if is_exact { DType::F64 } else { DType::F32 };
    Ok((a.values()?.to_dtype(sum_type)?, b.values()?.to_dtype(sum_type)?))
}

/// `[rows…, taps, channels]` to `[groups, rows, taps · channels of one group]`. Filters and deltas have no
/// axis of taps, and count as having one tap.
fn split_groups(x: &Tensor, taps: usize, groups: usize) -> Result<Tensor> {
    let group_channels = x.dim(x.rank() - 1)? / groups;
    let by_group = x.reshape(((), taps, groups, group_channels))?.permute((2, 0, 1, 3))?;
    Ok(by_group.reshape((groups, (), taps * group_channels))?)
}

/// The inverse of [`split_groups`], to `[rows, taps, groups, channels of one group]`.
fn join_groups(x: &Tensor, taps: usize) -> Result<Tensor> {
    let (groups, rows, _) = x.dims3()?;
    Ok(x.reshape((groups, rows, taps, ()))?.permute((1, 2, 0, 3))?)
}

/// The result is `[images, rows, columns, outputs]`.
pub fn forward(x: &QTensor, filter: &QTensor, window: Window) -> Result<Tensor> {
    let patches = Patches::of(x, window)?;
    let [rows, columns] = patches.output;
    let (x, filter) = operands(x, filter)?;
    let inputs = split_groups(&patches.gather(&x, 0.0)?, window.taps(), window.groups)?;
    let outputs = inputs.matmul(&split_groups(&filter, 1, window.groups)?)?;
    Ok(join_groups(&outputs, 1)?.reshape((x.dim(0)?, rows, columns, ()))?)
}

/// The result is `[images, size[0], size[1], inputs]`.
pub fn input_gradient(delta: &QTensor, filter: &QTensor, window: Window, size: [usize; 2]) -> Result<Tensor> {
    let patches = Patches::new(window, size)?;
    let (delta, filter) = operands(delta, filter)?;
    let filters = split_groups(&filter, 1, window.groups)?;
    let tap_deltas = split_groups(&delta, 1, window.groups)?.matmul(&filters.t()?)?;
    let inputs = filter.dim(2)? * window.groups;
    patches.scatter(&join_groups(&tap_deltas, window.taps())?, delta.dim(0)?, inputs)
}

/// The result is `[window height, window width, inputs of one group, outputs]`.
pub fn filter_gradient(x: &QTensor, delta: &QTensor, window: Window) -> Result<Tensor> {
    let patches = Patches::of(x, window)?;
    let (x, delta) = operands(x, delta)?;
    let inputs = split_groups(&patches.gather(&x, 0.0)?, window.taps(), window.groups)?;
    let gradients = inputs.t()?.matmul(&split_groups(&delta, 1, window.groups)?)?;
    let [height, width] = window.size;
    Ok(join_groups(&gradients, 1)?.reshape((height, width, (), delta.dim(3)?))?)
}
