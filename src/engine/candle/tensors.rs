//! Between flextrain's tensors and candle's.

use anyhow::Result;
use candle_core::{Device, Tensor};

use crate::engine::QTensor;
use crate::format::noise;

/// Tensors are `[images, height, width, channels]`.
pub const CHANNEL_AXIS: usize = 3;

impl QTensor {
    /// The values, widened to float32.
    pub(in crate::engine) fn values(&self) -> Result<Tensor> {
        Ok(Tensor::from_vec(self.to_vec(), &self.shape(), &Device::Cpu)?)
    }

    /// Float32 values as they are.
    pub(in crate::engine) fn exact(values: Tensor) -> Result<Self> {
        Ok(Self::from_values(values.flatten_all()?.to_vec1()?, values.dims4()?.into()))
    }
}

/// A constant with the shape and type of `like`.
pub fn full(value: f64, like: &Tensor) -> Result<Tensor> {
    Ok(Tensor::new(value as f32, like.device())?.to_dtype(like.dtype())?.broadcast_as(like.shape())?)
}

/// One number for each channel, in the shape of `like`.
pub fn per_channel(vector: &QTensor, like: &Tensor) -> Result<Tensor> {
    Ok(vector.values()?.flatten_all()?.broadcast_as(like.shape())?)
}

/// The noise of `key` at each position, in the shape of `like`.
pub fn noise_like(key: u64, like: &Tensor) -> Result<Tensor> {
    let values = (0..like.elem_count()).map(|position| noise(key, position)).collect();
    Ok(Tensor::from_vec(values, like.shape(), like.device())?)
}
