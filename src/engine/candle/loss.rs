//! Softmax with cross-entropy.

use anyhow::Result;
use candle_core::{DType, Tensor};
use candle_nn::encoding::one_hot;

use super::tensors::CHANNEL_AXIS;
use crate::engine::QTensor;

pub fn log_softmax(logits: &QTensor) -> Result<Tensor> {
    Ok(candle_nn::ops::log_softmax(&logits.values()?, CHANNEL_AXIS)?)
}

/// One label for each pixel of `x`.
fn labels_for(x: &QTensor, labels: &QTensor) -> Result<Tensor> {
    Ok(labels.values()?.to_dtype(DType::U32)?.reshape(&x.shape()[..CHANNEL_AXIS])?)
}

pub fn losses(log_probabilities: &QTensor, labels: &QTensor) -> Result<QTensor> {
    let classes = labels_for(log_probabilities, labels)?.unsqueeze(CHANNEL_AXIS)?;
    QTensor::exact(
        log_probabilities.values()?.gather(&classes, CHANNEL_AXIS)?.neg()?.reshape(&labels.shape())?,
    )
}

pub fn gradient(log_probabilities: &QTensor, labels: &QTensor, scale: f32) -> Result<Tensor> {
    let classes = log_probabilities.shape()[CHANNEL_AXIS];
    let targets = one_hot(labels_for(log_probabilities, labels)?, classes, 1f32, 0f32)?;
    Ok(((log_probabilities.values()?.exp()? - targets)? * f64::from(scale))?)
}
