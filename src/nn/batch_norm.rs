//! Batch normalization. Its sums come from the kernels that stored its input and its delta, so each
//! direction is a single pass.

use anyhow::{Context, Result, bail};

use super::Parameter;
use crate::engine::{Affine, ChannelSums, Engine, Epilogue, ExactSums, FloatSums, QTensor, Reduction};
use crate::quant::StoreRequest;

/// For each channel. The variance is the biased one.
#[derive(Clone, Debug, Default)]
pub struct Statistics {
    pub mean: Vec<f32>,
    pub variance: Vec<f32>,
    /// The sums of the batch's mantissas, if they are exact. The backward pass centres its sums with them.
    mantissa_sums: Option<Vec<i64>>,
}

/// The sums over `x`, for when no kernel has gathered them.
pub fn gather(engine: &dyn Engine, x: &QTensor, reduction: Reduction) -> Result<ChannelSums> {
    // Storing `x` as it is already stored gives its mantissas back, whose sums are exact.
    let store = match reduction.is_exact(x.format) {
        true => StoreRequest { measure_only: true, ..StoreRequest::nearest(x.format, x.shift) },
        false => StoreRequest::MEASURE,
    };
    engine
        .copy(x, &Epilogue { reduction: Some(reduction), ..Epilogue::only(store) })?
        .sums
        .context("a kernel took no sums")
}

/// Σ a · (b − mean(b)) over `count` values, from exact sums. It is taken as (nΣab − ΣaΣb) / n, whose
/// numerator is exact, so nothing cancels after rounding.
fn centred_product_sum(products: i64, sum_a: i64, sum_b: i64, count: usize) -> f64 {
    let numerator = count as i128 * i128::from(products) - i128::from(sum_a) * i128::from(sum_b);
    numerator as f64 / count as f64
}

impl Statistics {
    /// From Σx and Σx².
    pub fn of(engine: &dyn Engine, x: &QTensor, sums: &ChannelSums, epsilon: f32) -> Result<Self> {
        let count = x.len() / x.shape()?[3];
        match sums {
            ChannelSums::Exact(sums) => Ok(Self::of_exact_sums(sums, count)),
            ChannelSums::Float(sums) => Self::of_float_sums(engine, x, sums, count as f64, epsilon),
        }
    }

    fn of_exact_sums(sums: &ExactSums, count: usize) -> Self {
        let mean = |&sum: &i64| (sum as f64 / count as f64 * sums.value_scale) as f32;
        let variance = |(&sum, &squares): (&i64, &i64)| {
            (centred_product_sum(squares, sum, sum, count) / count as f64 * sums.product_scale) as f32
        };
        Self {
            mean: sums.values.iter().map(mean).collect(),
            variance: sums.values.iter().zip(&sums.products).map(variance).collect(),
            mantissa_sums: Some(sums.values.clone()),
        }
    }

    fn of_float_sums(
        engine: &dyn Engine,
        x: &QTensor,
        sums: &FloatSums,
        count: f64,
        epsilon: f32,
    ) -> Result<Self> {
        let moments = |sums: &FloatSums| -> Self {
            let pairs =
                sums.values.iter().zip(&sums.products).map(|(sum, squares)| (sum / count, squares / count));
            // Unlike `max`, `clamp` keeps NaN.
            let (mean, variance) = pairs
                .map(|(mean, square)| (mean as f32, (square - mean * mean).clamp(0.0, f64::INFINITY) as f32))
                .unzip();
            Self { mean, variance, mantissa_sums: None }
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
        let centred = Epilogue {
            bias: Some(&bias),
            reduction: Some(Reduction::Squares),
            ..Epilogue::only(StoreRequest::MEASURE)
        };
        let Some(ChannelSums::Float(sums)) = engine.copy(x, &centred)?.sums else {
            bail!("a kernel took no sums")
        };
        let mut statistics = moments(&sums);
        statistics.mean.iter_mut().zip(rough.mean).for_each(|(rest, mean)| *rest += mean);
        Ok(statistics)
    }

    /// Moves toward `other` by `weight`, for a running average.
    pub fn blend(&mut self, other: &Self, weight: f32) {
        let pairs =
            self.mean.iter_mut().zip(&other.mean).chain(self.variance.iter_mut().zip(&other.variance));
        pairs.for_each(|(own, other)| *own += weight * (other - *own));
        self.mantissa_sums = None;
    }

    fn inverse_deviations(&self, epsilon: f32) -> impl Iterator<Item = f32> {
        self.variance.iter().map(move |variance| (variance + epsilon).sqrt().recip())
    }

    /// y = γ · (x − mean) / deviation + β.
    pub fn forward(&self, epsilon: f32, parameters: &[Parameter]) -> Result<Affine> {
        let gain = parameters[0]
            .value
            .to_vec()?
            .iter()
            .zip(self.inverse_deviations(epsilon))
            .map(|(g, i)| g * i)
            .collect();
        Ok(Affine { centre: self.mean.clone(), gain, offset: parameters[1].value.to_vec()? })
    }

    /// Σ δ · (x − mean) for each channel, over `count` values.
    pub(super) fn centred_products(&self, sums: &ChannelSums, count: usize) -> Result<Vec<f32>> {
        let sums = match sums {
            ChannelSums::Float(sums) => return Ok(sums.products.iter().map(|&sum| sum as f32).collect()),
            ChannelSums::Exact(sums) => sums,
        };
        let input_sums = self.mantissa_sums.as_ref().context("the forward pass kept no exact sums")?;
        let centred = |channel: usize| {
            let sum =
                centred_product_sum(sums.products[channel], sums.values[channel], input_sums[channel], count);
            (sum * sums.product_scale) as f32
        };
        Ok((0..input_sums.len()).map(centred).collect())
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
        let Affine { centre, gain, .. } = self.forward(epsilon, parameters)?;
        let beta = sums.values();
        let products = self.centred_products(sums, count)?;
        let gamma: Vec<f32> =
            products.iter().zip(self.inverse_deviations(epsilon)).map(|(sum, i)| sum * i).collect();
        let pull = |sums: &[f32]| -> Vec<f32> {
            gain.iter().zip(sums).map(|(gain, sum)| -gain * sum / count as f32).collect()
        };
        let slope =
            pull(&gamma).iter().zip(self.inverse_deviations(epsilon)).map(|(pull, i)| pull * i).collect();
        let lines = Affine { centre, gain: slope, offset: pull(&beta) };
        Ok(Gradients { gain, lines, parameters: [gamma, beta] })
    }
}

/// dx = gain · δ + lines(x), and the gradients of γ and β.
pub struct Gradients {
    pub gain: Vec<f32>,
    pub lines: Affine,
    pub parameters: [Vec<f32>; 2],
}
