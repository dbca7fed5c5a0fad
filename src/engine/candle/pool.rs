//! Max and average pooling, as reductions over the taps of each patch.

use anyhow::{Result, ensure};
use candle_core::{DType, Tensor};

use super::patches::Patches;
use super::tensors::full;
use crate::engine::{Pooling, QTensor, Window};

/// Patches are `[images, rows, columns, taps, channels]`.
const TAP_AXIS: usize = 3;

/// What an average divides each window's sum by: `[1, rows, columns, 1]`.
fn divisors(x: &QTensor, pooling: Pooling, window: Window) -> Result<Tensor> {
    let patches = if pooling == Pooling::AverageWithPadding {
        // The same windows, over an image that has taken in the padding that counts.
        let [_, height, width, _] = x.shape();
        let counted_after = [0, 1].map(|axis| window.pad[axis].min(window.pad_after[axis]));
        let size = [0, 1].map(|axis| window.pad[axis] + [height, width][axis] + counted_after[axis]);
        let pad_after = [0, 1].map(|axis| window.pad_after[axis] - counted_after[axis]);
        Patches::new(Window { pad: [0; 2], pad_after, ..window }, size)?
    } else {
        Patches::of(x, window)?
    };
    Ok(patches.inside()?.sum(TAP_AXIS)?)
}

/// The largest tap of each patch, or NaN if there is one. candle's own maximum drops NaN.
fn max(taps: &Tensor) -> Result<Tensor> {
    let max = taps.max(TAP_AXIS)?;
    let has_nan = taps.ne(taps)?.max(TAP_AXIS)?;
    Ok(has_nan.where_cond(&full(f64::NAN, &max)?, &max)?)
}

/// A mask of the first tap of each patch that lies inside the image and holds the maximum.
fn first_max(patches: &Patches, taps: &Tensor) -> Result<Tensor> {
    let is_max = taps.broadcast_eq(&max(taps)?.unsqueeze(TAP_AXIS)?)?;
    let is_candidate = is_max.broadcast_mul(&patches.inside()?.gt(0.0)?)?;
    let tap_numbers = Tensor::arange(0, taps.dim(TAP_AXIS)? as u32, taps.device())?.to_dtype(DType::F32)?;
    let tap_numbers = tap_numbers.unsqueeze(1)?.broadcast_as(taps.shape())?;
    let candidates = is_candidate.where_cond(&tap_numbers, &full(f64::INFINITY, taps)?)?;
    Ok(tap_numbers.broadcast_eq(&candidates.min_keepdim(TAP_AXIS)?)?)
}

/// The result is `[images, rows, columns, channels]`.
pub fn forward(x: &QTensor, pooling: Pooling, window: Window) -> Result<Tensor> {
    let patches = Patches::of(x, window)?;
    if pooling == Pooling::Max {
        return max(&patches.gather(&x.values()?, f64::NEG_INFINITY)?);
    }
    let sums = patches.gather(&x.values()?, 0.0)?.sum(TAP_AXIS)?;
    Ok(sums.broadcast_div(&divisors(x, pooling, window)?)?)
}

/// The result has the shape of `x`.
pub fn gradient(x: &QTensor, delta: &QTensor, pooling: Pooling, window: Window) -> Result<Tensor> {
    let [images, _, _, channels] = x.shape();
    let patches = Patches::of(x, window)?;
    let [rows, columns] = patches.output;
    let output_shape = [images, rows, columns, channels];
    ensure!(delta.shape() == output_shape, "a pool's delta is not of shape {output_shape:?}");
    let taps = patches.gather(&x.values()?, f64::NEG_INFINITY)?;
    let at_every_tap = |delta: Tensor| delta.unsqueeze(TAP_AXIS)?.broadcast_as(taps.shape());
    let shares = if pooling == Pooling::Max {
        first_max(&patches, &taps)?.where_cond(&at_every_tap(delta.values()?)?, &full(0.0, &taps)?)?
    } else {
        at_every_tap(delta.values()?.broadcast_div(&divisors(x, pooling, window)?)?)?
    };
    patches.scatter(&shares, images, channels)
}
