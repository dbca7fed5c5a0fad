//! The per-channel sums that a kernel takes over the values that it stores.

use super::QTensor;
use crate::format::Format;

/// Per-channel sums to take over the stored values v, beside Σv.
#[derive(Clone, Copy)]
pub enum Reduction<'a> {
    /// Σv², for a batch norm's statistics.
    Squares,
    /// Σ v · x, for a batch norm's gradients. Float sums are taken of v · (x − centre) instead, so that
    /// a large mean of x does not cost them their digits.
    Products { x: &'a QTensor, centre: &'a [f32] },
}

impl Reduction<'_> {
    /// Whether these sums are exact when the values are stored in `format`.
    pub fn is_exact(&self, format: Format) -> bool {
        match self {
            Self::Squares => format.has_exact_sums(),
            Self::Products { x, .. } => format.has_exact_sums() && x.format.has_exact_sums(),
        }
    }

    /// The scale of the products' second factor, when the values are stored with `scale`.
    pub fn other_scale(&self, scale: f64) -> f64 {
        match self {
            Self::Squares => scale,
            Self::Products { x, .. } => x.scale(),
        }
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
    /// Σv² or Σ v · x. No centre has been taken off.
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
    /// Σv² or Σ v · (x − centre).
    pub products: Vec<f64>,
}

impl ChannelSums {
    /// Σv for each channel, rounded once to float32.
    pub fn values(&self) -> Vec<f32> {
        match self {
            Self::Exact(sums) => {
                sums.values.iter().map(|&sum| scale_sum(sum as f32, sums.value_scale)).collect()
            }
            Self::Float(sums) => sums.values.iter().map(|&sum| sum as f32).collect(),
        }
    }
}

/// Multiplies a sum by a scale, which may itself lie outside float32's range.
#[inline(always)]
pub fn scale_sum(sum: f32, scale: f64) -> f32 {
    (f64::from(sum) * scale) as f32
}
