//! Activation functions.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

/// 1 / √(2π).
pub const NORMAL_DENSITY_AT_ZERO: f64 = FRAC_2_SQRT_PI * FRAC_1_SQRT_2 / 2.0;
/// [`Activation::GeluTanh`] takes Φ(x) as (1 + tanh(linear · x + cubic · x³)) / 2. The linear factor is √(2 / π).
pub const GELU_TANH_LINEAR: f64 = FRAC_2_SQRT_PI * FRAC_1_SQRT_2;
pub const GELU_TANH_CUBIC: f64 = 0.044715 * GELU_TANH_LINEAR;

/// A function of one value. NaN passes through all of them.
///
/// At a kink the derivative is PyTorch's: that of the flat side, or of the left side for a leaky ReLU. Hard
/// swish has 0 at −3 and 1 at 3.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Activation {
    #[default]
    Identity,
    Relu,
    /// With this slope below zero.
    LeakyRelu(f32),
    Tanh,
    /// To the range from `low` to `high`, which may be infinite. The derivative is 1 strictly between them.
    Clip {
        low: f32,
        high: f32,
    },
    Sigmoid,
    /// `slope` · x + `offset`, clipped to the range from 0 to 1.
    HardSigmoid {
        slope: f32,
        offset: f32,
    },
    /// x · sigmoid(x).
    Silu,
    /// x · (x / 6 + 1/2, clipped to the range from 0 to 1).
    HardSwish,
    /// x · Φ(x), where Φ is the normal distribution function.
    Gelu,
    /// GELU in its approximation by tanh.
    GeluTanh,
}

impl Activation {
    pub const RELU6: Self = Self::Clip { low: 0.0, high: 6.0 };

    /// Whether an [`Epilogue`](super::Epilogue) can apply this function, and find its derivative from its output.
    /// The others need the kernels `Elementwise::Activate` and `Elementwise::ActivateBackward`.
    pub fn fits_epilogue(self) -> bool {
        matches!(self, Self::Identity | Self::Relu | Self::LeakyRelu(_) | Self::Tanh | Self::Clip { .. })
    }

    /// Whether the derivative is always 0 or 1, so that multiplying by it twice does no harm.
    pub fn is_mask(self) -> bool {
        matches!(self, Self::Identity | Self::Relu | Self::Clip { .. })
    }
}
