//! A batch's mean and variance for each channel. They come from the sums that a kernel takes as it stores
//! a tensor, so batch norm needs only one pass in each direction.

use anyhow::{Context, Result, bail};

use super::pass::Pass;
use crate::engine::{ChannelSums, Epilogue, ExactSums, FloatSums, QTensor, Reduction};
use crate::quant::StoreRequest;

/// Float sums are taken again around the mean once its square is this many times the variance, since
/// subtracting it would then cancel 8 of float32's 24 bits.
const LARGE_MEAN: f32 = 256.0;

#[derive(Clone, Debug)]
pub struct BatchStatistics {
    pub mean: Vec<f32>,
    /// The biased one.
    pub variance: Vec<f32>,
    /// The sums of the batch's mantissas, if they are exact. The backward pass centres its sums with them.
    mantissa_sums: Option<Vec<i64>>,
}

/// Takes the sums over `x` in a pass of their own, for when the kernel that stored it did not.
pub fn reduce(pass: &Pass, x: &QTensor, reduction: Reduction) -> Result<ChannelSums> {
    // Storing `x` as it is already stored gives its mantissas back, whose sums are exact.
    let store = match reduction.is_exact(x.format) {
        true => StoreRequest { measure_only: true, ..StoreRequest::nearest(x.format, x.shift) },
        false => StoreRequest::MEASURE,
    };
    let output = pass.engine.copy(x, &Epilogue { reduction: Some(reduction), ..Epilogue::only(store) })?;
    pass.join(output)?.sums.context("a kernel took no sums")
}

/// How many values each channel of the whole batch has.
pub fn values_per_channel(pass: &Pass, x: &QTensor) -> Result<usize> {
    let [images, height, width, _] = x.shape()?;
    Ok(pass.whole_count(images) * height * width)
}

/// Σ a · (b − mean(b)) over `count` values, from exact sums. It is taken as (nΣab − ΣaΣb) / n, whose
/// numerator is exact, so nothing cancels after rounding.
fn centred_product_sum(products: i64, sum_a: i64, sum_b: i64, count: usize) -> f64 {
    let numerator = count as i128 * i128::from(products) - i128::from(sum_a) * i128::from(sum_b);
    numerator as f64 / count as f64
}

impl BatchStatistics {
    /// Statistics that were found earlier.
    pub fn given(mean: Vec<f32>, variance: Vec<f32>) -> Self {
        Self { mean, variance, mantissa_sums: None }
    }

    /// From Σx and Σx². `epsilon` is what batch norm will add to the variance.
    pub fn of(pass: &Pass, x: &QTensor, sums: &ChannelSums, epsilon: f32) -> Result<Self> {
        let count = values_per_channel(pass, x)?;
        let rough = match sums {
            ChannelSums::Exact(sums) => return Ok(Self::of_exact_sums(sums, count)),
            ChannelSums::Float(sums) => Self::of_float_sums(sums, count),
        };
        let is_accurate = |(mean, variance): (&f32, &f32)| mean * mean < LARGE_MEAN * (variance + epsilon);
        if rough.mean.iter().zip(&rough.variance).all(is_accurate) {
            return Ok(rough);
        }
        Self::around(pass, x, &rough.mean)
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

    fn of_float_sums(sums: &FloatSums, count: usize) -> Self {
        let moments = |(sum, squares): (&f64, &f64)| {
            let mean = sum / count as f64;
            let mean_square = squares / count as f64;
            // Unlike `max`, `clamp` keeps NaN.
            let variance = (mean_square - mean * mean).clamp(0.0, f64::INFINITY);
            (mean as f32, variance as f32)
        };
        let (mean, variance) = sums.values.iter().zip(&sums.products).map(moments).unzip();
        Self::given(mean, variance)
    }

    /// From a second pass over `x`, with a first estimate of its mean taken off.
    fn around(pass: &Pass, x: &QTensor, rough_mean: &[f32]) -> Result<Self> {
        let bias: Vec<f32> = rough_mean.iter().map(|mean| -mean).collect();
        let centred = Epilogue {
            bias: Some(&bias),
            reduction: Some(Reduction::Squares),
            ..Epilogue::only(StoreRequest::MEASURE)
        };
        let Some(ChannelSums::Float(sums)) = pass.join(pass.engine.copy(x, &centred)?)?.sums else {
            bail!("a kernel took no sums")
        };
        let mut statistics = Self::of_float_sums(&sums, values_per_channel(pass, x)?);
        statistics.mean.iter_mut().zip(rough_mean).for_each(|(rest, mean)| *rest += mean);
        Ok(statistics)
    }

    /// Moves toward `other` by `weight`, to average the statistics of several batches.
    pub fn blend(&mut self, other: &Self, weight: f32) {
        let means = self.mean.iter_mut().zip(&other.mean);
        let variances = self.variance.iter_mut().zip(&other.variance);
        means.chain(variances).for_each(|(own, other)| *own += weight * (other - *own));
        self.mantissa_sums = None;
    }

    /// 1 / √(variance + ε) for each channel.
    pub(super) fn inverse_deviations(&self, epsilon: f32) -> Vec<f32> {
        self.variance.iter().map(|variance| (variance + epsilon).sqrt().recip()).collect()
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
}
