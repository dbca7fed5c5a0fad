//! Batch norm's arithmetic for each channel. What is left for each value is an affine function.

use anyhow::{Result, bail};

use crate::engine::sums::centred_product_sum;
use crate::engine::{Affine, BatchNorm, ChannelSums, ChannelVector, Moments, QTensor, Sums};

fn times(a: &[f32], b: &[f32]) -> Vec<f32> {
    a.iter().zip(b).map(|(a, b)| a * b).collect()
}

fn mean_and_variance(moments: &Moments) -> (Vec<f32>, Vec<f32>) {
    match moments {
        Moments::OfBatch { sums, count } => sums.on_host().moments(*count),
        Moments::Given { mean, variance } => (mean.to_vec(), variance.to_vec()),
    }
}

/// The means, and 1 / √(variance + ε).
fn mean_and_inverse_deviation(moments: &Moments, epsilon: f32) -> (Vec<f32>, Vec<f32>) {
    let (mean, mut variance) = mean_and_variance(moments);
    variance.iter_mut().for_each(|variance| *variance = (*variance + epsilon).sqrt().recip());
    (mean, variance)
}

/// The sums of the batch that `moments` are of, and how many values each channel has.
fn batch_of(moments: &Moments) -> Result<(&ChannelSums, usize)> {
    let Moments::OfBatch { sums, count } = moments else {
        bail!("training needs the batch's own statistics")
    };
    Ok((sums.on_host(), *count))
}

/// Σ δ · (x − mean) for each channel. `sums` are Σδ and Σ δ · x.
fn centred_products(sums: &ChannelSums, moments: &Moments) -> Result<Vec<f32>> {
    let (input_sums, count) = batch_of(moments)?;
    let channels = 0..sums.channels();
    Ok(match (sums, input_sums) {
        (ChannelSums::Exact(sums), ChannelSums::Exact(input)) => {
            let centred =
                |c: usize| centred_product_sum(sums.products[c], sums.values[c], input.values[c], count);
            channels.map(|channel| (centred(channel) * sums.product_scale) as f32).collect()
        }
        (ChannelSums::Float(sums), input) => {
            let input_sum = |channel: usize| match input {
                ChannelSums::Exact(input) => input.values[channel] as f64 * input.value_scale,
                ChannelSums::Float(input) => input.values[channel],
            };
            channels
                .map(|c| (sums.products[c] - input_sum(c) / count as f64 * sums.values[c]) as f32)
                .collect()
        }
        _ => bail!("the forward pass kept no exact sums"),
    })
}

/// The function that batch norm applies to each value.
pub fn forward(norm: BatchNorm) -> Affine {
    let (mean, inverse_deviations) = mean_and_inverse_deviation(norm.moments, norm.epsilon);
    let gain = times(&norm.gamma.to_vec(), &inverse_deviations);
    Affine { centre: QTensor::vector(mean), gain: QTensor::vector(gain), offset: norm.beta.clone() }
}

/// With x̂ the normalized input, dx = gain · (δ − mean(δ) − x̂ · mean(δ · x̂)). Returns the gain, and the other
/// terms, which are an affine function of x.
pub fn backward(norm: BatchNorm, sums: &Sums) -> Result<(QTensor, Affine)> {
    let sums = sums.on_host();
    let (_, count) = batch_of(norm.moments)?;
    let (mean, inverse_deviations) = mean_and_inverse_deviation(norm.moments, norm.epsilon);
    let gain = times(&norm.gamma.to_vec(), &inverse_deviations);
    let gamma_gradient = times(&centred_products(sums, norm.moments)?, &inverse_deviations);
    let mean_term =
        |sums: &[f32]| Vec::from_iter(gain.iter().zip(sums).map(|(gain, sum)| -gain * sum / count as f32));
    let correction = Affine {
        centre: QTensor::vector(mean),
        gain: QTensor::vector(times(&mean_term(&gamma_gradient), &inverse_deviations)),
        offset: QTensor::vector(mean_term(&sums.values())),
    };
    Ok((QTensor::vector(gain), correction))
}

fn running_average(running: &QTensor, batch: &[f32], factor: f64, momentum: f32) -> Vec<f32> {
    let momentum = f64::from(momentum);
    let blend = |(running, &value): (f32, &f32)| {
        ((1.0 - momentum) * f64::from(running) + momentum * factor * f64::from(value)) as f32
    };
    running.to_vec().into_iter().zip(batch).map(blend).collect()
}

fn values_of(vector: &ChannelVector) -> Result<Vec<f32>> {
    Ok(match vector {
        ChannelVector::Given(x) => x.to_vec(),
        ChannelVector::Values(sums) => sums.on_host().values(),
        ChannelVector::Products(sums) => sums.on_host().products(),
        ChannelVector::NormalizedProducts { sums, moments, epsilon } => times(
            &centred_products(sums.on_host(), moments)?,
            &mean_and_inverse_deviation(moments, *epsilon).1,
        ),
        ChannelVector::RunningMean { running, batch, momentum } => {
            running_average(running, &mean_and_variance(batch).0, 1.0, *momentum)
        }
        ChannelVector::RunningVariance { running, batch, momentum } => {
            let (_, count) = batch_of(batch)?;
            running_average(running, &mean_and_variance(batch).1, Moments::unbiasing(count), *momentum)
        }
    })
}

pub fn add_vectors(vectors: &[ChannelVector]) -> Result<QTensor> {
    let Some((first, others)) = vectors.split_first() else { bail!("there are no vectors to add") };
    let mut total = values_of(first)?;
    for vector in others {
        total.iter_mut().zip(values_of(vector)?).for_each(|(total, value)| *total += value);
    }
    Ok(QTensor::vector(total))
}
