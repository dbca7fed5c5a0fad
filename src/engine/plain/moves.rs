//! Moving codes without changing any.

use anyhow::{Result, ensure};

use crate::engine::QTensor;

/// A tensor of `shape`, in which a step along each axis is so many positions of `x`.
fn strided(x: &QTensor, shape: [usize; 4], strides: [usize; 4]) -> QTensor {
    let along = |axis: usize, start: usize| (0..shape[axis]).map(move |index| start + index * strides[axis]);
    let rows = along(0, 0).flat_map(|start| along(1, start)).flat_map(|start| along(2, start));
    x.gather(shape, rows.flat_map(|start| along(3, start)).map(Some))
}

pub fn permuted_strides(x: &QTensor, axes: [usize; 4]) -> [usize; 4] {
    let [_, height, width, channels] = x.shape();
    let strides = [height * width * channels, width * channels, channels, 1];
    axes.map(|axis| strides[axis])
}

pub fn permute(x: &QTensor, axes: [usize; 4]) -> QTensor {
    strided(x, axes.map(|axis| x.shape()[axis]), permuted_strides(x, axes))
}

pub fn repeated_strides(x: &QTensor) -> Result<[usize; 4]> {
    let [images, .., channels] = x.shape();
    ensure!(x.len() == images * channels, "a tensor of {:?} has more than one pixel to repeat", x.shape());
    Ok([channels, 0, 0, 1])
}

pub fn repeat(x: &QTensor, [height, width]: [usize; 2]) -> Result<QTensor> {
    let [images, .., channels] = x.shape();
    Ok(strided(x, [images, height, width, channels], repeated_strides(x)?))
}

#[cfg(test)]
impl QTensor {
    /// The values of a parameter in PyTorch's order.
    pub fn peek_as_pytorch(&self) -> Vec<f32> {
        permute(self, [3, 2, 0, 1]).to_vec()
    }
}
