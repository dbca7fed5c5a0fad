//! Attention as whole matrix products, with the masked entries set to zero.

use anyhow::Result;
use candle_core::{D, DType, Device, Tensor};

use super::conv::operands;
use super::tensors::{CHANNEL_AXIS, full};
use crate::engine::{Attention, Heads, WeightedSum};

/// `scores` with `filler` wherever the key comes after the query.
fn mask(scores: &Tensor, filler: f64) -> Result<Tensor> {
    let is_visible = Tensor::tril2(scores.dim(D::Minus1)?, DType::U8, scores.device())?;
    Ok(is_visible.broadcast_as(scores.shape())?.where_cond(scores, &full(filler, scores)?)?)
}

/// The values of `heads.tensor` to `[windows, heads, tokens, width]`.
fn split_heads(values: &Tensor, heads: Heads) -> Result<Tensor> {
    let (windows, _, tokens, _) = values.dims4()?;
    let channels = values.narrow(CHANNEL_AXIS, heads.first_channel, heads.channels())?;
    Ok(channels.reshape((windows, tokens, heads.count, heads.width))?.transpose(1, 2)?)
}

/// The product, rounded to float32 and then multiplied by `factor`.
fn product(left: &Tensor, right: &Tensor, factor: f32) -> Result<Tensor> {
    let sums = left.contiguous()?.matmul(&right.contiguous()?)?;
    Ok((sums.to_dtype(DType::F32)? * f64::from(factor))?)
}

/// The result is `[windows, 1, tokens, the heads' channels]`.
fn weighted_sum(sum: &WeightedSum) -> Result<Tensor> {
    let (weights, values) = operands(sum.weights, sum.values.tensor)?;
    let (windows, _, tokens, _) = weights.dims4()?;
    let weights = mask(&weights, 0.0)?;
    let weights = if sum.is_transposed { weights.t()? } else { weights };
    let by_head = product(&weights, &split_heads(&values, sum.values)?, sum.factor)?;
    Ok(by_head.transpose(1, 2)?.reshape((windows, 1, tokens, ()))?)
}

pub fn run(kernel: Attention) -> Result<Tensor> {
    let shape = kernel.shape()?;
    match kernel {
        Attention::Scores { queries, keys, factor } => {
            let (query_values, key_values) = operands(queries.tensor, keys.tensor)?;
            let queries = split_heads(&query_values, queries)?;
            let keys = split_heads(&key_values, keys)?;
            mask(&product(&queries, &keys.t()?, factor)?, 0.0)
        }
        Attention::WeightedSums { sums, channels } => {
            let mut output = Tensor::zeros(&shape, DType::F32, &Device::Cpu)?;
            for sum in sums {
                let range = sum.output_channels();
                let padded =
                    weighted_sum(sum)?.pad_with_zeros(CHANNEL_AXIS, range.start, channels - range.end)?;
                output = (output + padded)?;
            }
            Ok(output)
        }
        Attention::Softmax { scores } if scores.shape()[2] == 1 => {
            Ok(candle_nn::ops::softmax(&scores.values()?, D::Minus1)?)
        }
        Attention::Softmax { scores } => {
            let scores = mask(&scores.values()?, f64::NEG_INFINITY)?;
            mask(&candle_nn::ops::softmax(&scores, D::Minus1)?, 0.0)
        }
        Attention::SoftmaxBackward { probabilities, delta } => {
            let probabilities = probabilities.values()?;
            let delta = delta.values()?;
            let mean_delta = mask(&(&probabilities * &delta)?, 0.0)?.sum_keepdim(D::Minus1)?;
            mask(&(probabilities * delta.broadcast_sub(&mean_delta)?)?, 0.0)
        }
    }
}
