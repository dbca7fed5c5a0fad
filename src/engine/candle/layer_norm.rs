//! Layer normalization and its gradients, as their textbook formulas.

use anyhow::Result;
use candle_core::Tensor;

use super::epilogue::channel_sums;
use super::tensors::{CHANNEL_AXIS, per_channel};
use crate::engine::{LayerNorm, LayerNormGradients, QTensor};

/// Each token less its mean, and divided by its deviation.
struct Normalized {
    values: Tensor,
    /// √(variance + ε), one for each token.
    deviation: Tensor,
}

fn centre(x: &Tensor) -> Result<Tensor> {
    Ok(x.broadcast_sub(&x.mean_keepdim(CHANNEL_AXIS)?)?)
}

fn normalize(norm: LayerNorm) -> Result<Normalized> {
    let centred = centre(&norm.x.values()?)?;
    let deviation = (centred.sqr()?.mean_keepdim(CHANNEL_AXIS)? + f64::from(norm.epsilon))?.sqrt()?;
    Ok(Normalized { values: centred.broadcast_div(&deviation)?, deviation })
}

pub fn forward(norm: LayerNorm) -> Result<Tensor> {
    norm.shape()?;
    let gain = norm.gain.values()?.flatten_all()?;
    let offset = match norm.offset {
        Some(offset) => offset.values()?.flatten_all()?,
        None => gain.zeros_like()?,
    };
    Ok(candle_nn::ops::layer_norm_slow(&norm.x.values()?, &gain, &offset, norm.epsilon)?)
}

pub fn input_gradient(norm: LayerNorm, delta: &QTensor) -> Result<Tensor> {
    norm.shape_with(delta)?;
    let Normalized { values: normalized, deviation } = normalize(norm)?;
    let delta = (delta.values()? * per_channel(norm.gain, &normalized)?)?;
    let mean_product = (&delta * &normalized)?.mean_keepdim(CHANNEL_AXIS)?;
    Ok((centre(&delta)? - normalized.broadcast_mul(&mean_product)?)?.broadcast_div(&deviation)?)
}

pub fn parameter_gradients(norm: LayerNorm, delta: &QTensor) -> Result<LayerNormGradients> {
    norm.shape_with(delta)?;
    let delta = delta.values()?;
    let narrow = |sums: Vec<f64>| sums.into_iter().map(|sum| sum as f32).collect();
    Ok(LayerNormGradients {
        gain: narrow(channel_sums(&(&delta * normalize(norm)?.values)?)?),
        offset: narrow(channel_sums(&delta)?),
    })
}
