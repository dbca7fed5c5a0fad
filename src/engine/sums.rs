//! The per-channel sums that a kernel takes over the values that it stores.

use std::sync::Arc;

use super::tensor::{Handle, QTensor};
use crate::format::Format;

/// Per-channel sums to take over the stored values v, beside Σv.
#[derive(Clone, Copy)]
pub enum Reduction<'a> {
    /// Σv², for a batch norm's statistics.
    Squares,
    /// Σ v · x, for a batch norm's gradients.
    Products { x: &'a QTensor },
}

impl<'a> Reduction<'a> {
    /// The products' second factor, unless they are squares.
    pub(super) fn factor(&self) -> Option<&'a QTensor> {
        if let Self::Products { x } = *self { Some(x) } else { None }
    }

    /// Whether these sums are exact when the values are stored in `format`.
    pub fn is_exact(&self, format: Format) -> bool {
        format.has_exact_sums() && self.factor().is_none_or(|x| x.format.has_exact_sums())
    }

    /// The scale of the products' second factor, when the values are stored with `scale`.
    pub fn other_scale(&self, scale: f64) -> f64 {
        self.factor().map_or(scale, QTensor::scale)
    }
}

/// [`ChannelSums`] that an engine holds. Cloning it shares them.
#[derive(Clone)]
pub struct Sums {
    channels: usize,
    place: Place,
}

#[derive(Clone)]
enum Place {
    Host(Arc<ChannelSums>),
    Device(Handle),
}

impl From<ChannelSums> for Sums {
    fn from(sums: ChannelSums) -> Self {
        Self { channels: sums.channels(), place: Place::Host(sums.into()) }
    }
}

impl Sums {
    pub fn on_device(handle: Handle, channels: usize) -> Self {
        Self { channels, place: Place::Device(handle) }
    }

    pub(super) fn channels(&self) -> usize {
        self.channels
    }

    /// Present if they lie on a device.
    pub fn handle(&self) -> Option<&Handle> {
        if let Place::Device(handle) = &self.place { Some(handle) } else { None }
    }

    pub(super) fn on_host(&self) -> &Arc<ChannelSums> {
        let Place::Host(sums) = &self.place else {
            unreachable!("an engine on the host was given a device's sums")
        };
        sums
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum ChannelSums {
    Exact(ExactSums),
    Float(FloatSums),
}

/// Sums of integer mantissas, one for each channel.
#[derive(Clone, Debug, PartialEq)]
pub struct ExactSums {
    pub values: Vec<i64>,
    /// Σv² or Σ v · x.
    pub products: Vec<i64>,
    /// The power of two that turns `values` into real numbers.
    pub value_scale: f64,
    /// The same for `products`.
    pub product_scale: f64,
}

/// Sums of real numbers, one for each channel.
#[derive(Clone, Debug, PartialEq)]
pub struct FloatSums {
    pub values: Vec<f64>,
    /// Σv² or Σ v · x.
    pub products: Vec<f64>,
}

/// Σ a · (b − mean(b)) over `count` values, from exact sums. It is taken as (nΣab − ΣaΣb) / n, whose
/// numerator is exact, so nothing cancels after rounding.
pub(super) fn centred_product_sum(products: i64, sum_a: i64, sum_b: i64, count: usize) -> f64 {
    let numerator = count as i128 * i128::from(products) - i128::from(sum_a) * i128::from(sum_b);
    numerator as f64 / count as f64
}

impl ChannelSums {
    pub(super) fn channels(&self) -> usize {
        match self {
            Self::Exact(sums) => sums.values.len(),
            Self::Float(sums) => sums.values.len(),
        }
    }

    /// Σv for each channel, rounded once to float32.
    pub(super) fn values(&self) -> Vec<f32> {
        match self {
            Self::Exact(sums) => {
                sums.values.iter().map(|&sum| scale_sum(sum as f32, sums.value_scale)).collect()
            }
            Self::Float(sums) => sums.values.iter().map(|&sum| sum as f32).collect(),
        }
    }

    /// The same for the products.
    pub(super) fn products(&self) -> Vec<f32> {
        match self {
            Self::Exact(sums) => {
                sums.products.iter().map(|&sum| scale_sum(sum as f32, sums.product_scale)).collect()
            }
            Self::Float(sums) => sums.products.iter().map(|&sum| sum as f32).collect(),
        }
    }

    /// The means and the biased variances, if these are Σx and Σx² over `count` values.
    pub fn moments(&self, count: usize) -> (Vec<f32>, Vec<f32>) {
        let size = count as f64;
        match self {
            Self::Exact(sums) => {
                let moments = |(&sum, &squares): (&i64, &i64)| {
                    let variance = centred_product_sum(squares, sum, sum, count) / size * sums.product_scale;
                    ((sum as f64 / size * sums.value_scale) as f32, variance as f32)
                };
                sums.values.iter().zip(&sums.products).map(moments).unzip()
            }
            Self::Float(sums) => {
                let moments = |(sum, squares): (&f64, &f64)| {
                    let mean = sum / size;
                    // Unlike `max`, `clamp` keeps NaN.
                    let variance = (squares / size - mean * mean).clamp(0.0, f64::INFINITY);
                    (mean as f32, variance as f32)
                };
                sums.values.iter().zip(&sums.products).map(moments).unzip()
            }
        }
    }
}

/// Multiplies a sum by a scale, which may itself lie outside float32's range.
#[inline(always)]
pub fn scale_sum(sum: f32, scale: f64) -> f32 {
    (f64::from(sum) * scale) as f32
}
