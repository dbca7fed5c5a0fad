//! Batch norm's operands, and the vectors that follow from a tensor's channel sums.
//!
//! The sums come from the kernel that stores a tensor, so batch norm needs only one pass in each direction.

use super::sums::Sums;
use super::tensor::QTensor;

/// The mean and the biased variance of each channel.
#[derive(Clone)]
pub enum Moments {
    /// From Σx and Σx² over `count` values.
    OfBatch {
        sums: Sums,
        count: usize,
    },
    Given {
        mean: QTensor,
        variance: QTensor,
    },
}

impl Moments {
    /// What turns the biased variance of so many values into the unbiased one.
    pub(super) fn unbiasing(count: usize) -> f64 {
        count as f64 / (count.max(2) - 1) as f64
    }
}

/// γ · (x − mean) / √(variance + ε) + β for each channel.
#[derive(Clone, Copy)]
pub struct BatchNorm<'a> {
    pub x: &'a QTensor,
    pub moments: &'a Moments,
    pub gamma: &'a QTensor,
    pub beta: &'a QTensor,
    pub epsilon: f32,
}

/// One float32 for each channel. It owns its operands, so that a backward pass can keep it until its end.
#[derive(Clone)]
pub enum ChannelVector {
    Given(QTensor),
    /// Σv, which is the gradient of a bias.
    Values(Sums),
    /// Σ v · x, which is the gradient of a gain.
    Products(Sums),
    /// Σ v · (x − mean) / √(variance + ε), which is the gradient of batch norm's γ.
    NormalizedProducts {
        sums: Sums,
        moments: Moments,
        epsilon: f32,
    },
    /// (1 − momentum) · running + momentum · the batch's mean.
    RunningMean {
        running: QTensor,
        batch: Moments,
        momentum: f32,
    },
    /// The same for the batch's unbiased variance.
    RunningVariance {
        running: QTensor,
        batch: Moments,
        momentum: f32,
    },
}

impl ChannelVector {
    pub(super) fn channels(&self) -> usize {
        match self {
            Self::Given(x)
            | Self::RunningMean { running: x, .. }
            | Self::RunningVariance { running: x, .. } => x.len(),
            Self::Values(sums) | Self::Products(sums) | Self::NormalizedProducts { sums, .. } => {
                sums.channels()
            }
        }
    }
}
