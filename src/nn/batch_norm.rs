//! Batch normalization. Its sums come from the kernels that stored its input and its delta, so each
//! direction is a single pass.

use anyhow::Result;

use super::Parameter;
use crate::engine::{ChannelSums, Engine, Finish, Gather, Lines, Stored};
use crate::quant::Store;

/// For each channel. The variance is the biased one.
#[derive(Clone, Debug, Default)]
pub struct Statistics {
    pub mean: Vec<f32>,
    pub variance: Vec<f32>,
}

/// The sums over `x`, for when no kernel has gathered them.
pub fn gather(engine: &dyn Engine, x: &Stored, gather: Gather) -> Result<ChannelSums> {
    Ok(engine
        .copy(x, &Finish { gather: Some(gather), ..Finish::only(Store::MEASURE) })?
        .sums
        .unwrap_or_default())
}

impl Statistics {
    /// From Σx and Σx².
    pub fn of(engine: &dyn Engine, x: &Stored, sums: &ChannelSums, epsilon: f32) -> Result<Self> {
        let count = (x.len() / sums.values.len()) as f64;
        let moments = |sums: &ChannelSums| -> Self {
            let pairs =
                sums.values.iter().zip(&sums.products).map(|(sum, squares)| (sum / count, squares / count));
            // Unlike `max`, `clamp` keeps NaN.
            let (mean, variance) = pairs
                .map(|(mean, square)| (mean as f32, (square - mean * mean).clamp(0.0, f64::INFINITY) as f32))
                .unzip();
            Self { mean, variance }
        };
        let rough = moments(sums);
        if rough
            .mean
            .iter()
            .zip(&rough.variance)
            .all(|(mean, variance)| mean * mean < 256.0 * (variance + epsilon))
        {
            return Ok(rough);
        }
        // The mean's square would cancel too many of the variance's digits: sum again around the mean.
        let bias: Vec<f32> = rough.mean.iter().map(|mean| -mean).collect();
        let centred =
            Finish { bias: Some(&bias), gather: Some(Gather::Squares), ..Finish::only(Store::MEASURE) };
        let Self { mean, variance } = moments(&engine.copy(x, &centred)?.sums.unwrap_or_default());
        Ok(Self { mean: mean.iter().zip(rough.mean).map(|(rest, mean)| mean + rest).collect(), variance })
    }

    /// Moves toward `other` by `weight`, for a running average.
    pub fn blend(&mut self, other: &Self, weight: f32) {
        let pairs =
            self.mean.iter_mut().zip(&other.mean).chain(self.variance.iter_mut().zip(&other.variance));
        pairs.for_each(|(own, other)| *own += weight * (other - *own));
    }

    fn inverse_deviations(&self, epsilon: f32) -> impl Iterator<Item = f32> {
        self.variance.iter().map(move |variance| (variance + epsilon).sqrt().recip())
    }

    /// y = γ · (x − mean) / deviation + β.
    pub fn forward(&self, epsilon: f32, parameters: &[Parameter]) -> Result<Lines> {
        let gain = parameters[0]
            .value
            .to_vec()?
            .iter()
            .zip(self.inverse_deviations(epsilon))
            .map(|(g, i)| g * i)
            .collect();
        Ok(Lines { centre: self.mean.clone(), gain, offset: parameters[1].value.to_vec()? })
    }

    /// From Σδ and Σ δ · (x − mean) over `count` values for each channel. With x̂ the normalized input,
    /// dx = γ / deviation · (δ − mean(δ) − x̂ · mean(δ · x̂)).
    pub fn backward(
        &self,
        epsilon: f32,
        parameters: &[Parameter],
        sums: &ChannelSums,
        count: usize,
    ) -> Result<Gradients> {
        let Lines { centre, gain, .. } = self.forward(epsilon, parameters)?;
        let beta: Vec<f32> = sums.values.iter().map(|&sum| sum as f32).collect();
        let gamma: Vec<f32> = sums
            .products
            .iter()
            .zip(self.inverse_deviations(epsilon))
            .map(|(&sum, i)| sum as f32 * i)
            .collect();
        let pull = |sums: &[f32]| -> Vec<f32> {
            gain.iter().zip(sums).map(|(gain, sum)| -gain * sum / count as f32).collect()
        };
        let slope =
            pull(&gamma).iter().zip(self.inverse_deviations(epsilon)).map(|(pull, i)| pull * i).collect();
        let lines = Lines { centre, gain: slope, offset: pull(&beta) };
        Ok(Gradients { gain, lines, parameters: [gamma, beta] })
    }
}

/// dx = gain · δ + lines(x), and the gradients of γ and β.
pub struct Gradients {
    pub gain: Vec<f32>,
    pub lines: Lines,
    pub parameters: [Vec<f32>; 2],
}
