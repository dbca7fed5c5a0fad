//! Activation functions, and the constants of their approximations.

use std::f64::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

/// 1 / √(2π).
pub const NORMAL_DENSITY_AT_ZERO: f64 = FRAC_2_SQRT_PI * FRAC_1_SQRT_2 / 2.0;
/// [`Activation::GeluTanh`] takes Φ(x) as (1 + tanh(linear · x + cubic · x³)) / 2. The linear factor is √(2 / π).
pub const GELU_TANH_LINEAR: f64 = FRAC_2_SQRT_PI * FRAC_1_SQRT_2;
pub const GELU_TANH_CUBIC: f64 = 0.044715 * GELU_TANH_LINEAR;

/// The leading bits of ln 2, few enough that their multiples are exact.
pub const LN_2_HIGH: f32 = 355.0 / 512.0;
pub const LN_2_LOW: f32 = (std::f64::consts::LN_2 - LN_2_HIGH as f64) as f32;
/// The divisors in the Taylor series of e^x, from its highest power down to the square.
pub const EXP_FACTORIALS: [f32; 7] = [40320.0, 5040.0, 720.0, 120.0, 24.0, 6.0, 2.0];
/// From here on, tanh is 1 in float32.
pub const TANH_SATURATION: f32 = 10.0;
/// A little below this, e^x is no longer a normal float32.
pub const LEAST_EXP_ARGUMENT: f32 = -87.0;

/// The normal distribution's tail is Φ(−|x|) = e^(−x²/2) · t · P(t), with t = 1 / (1 + `TAIL_SCALE` · |x|).
pub const TAIL_SCALE: f32 = 0.25;
/// P, from its highest power down. It is a minimax fit, with a relative error of 6e-8 for |x| up to 13.3,
/// beyond which e^(−x²/2) is taken as zero.
pub const TAIL_POLYNOMIAL: [f32; 9] = [
    0.026534062,
    -0.15681928,
    0.3045761,
    -0.2156844,
    0.20878866,
    0.02983502,
    0.10456841,
    0.09839649,
    0.099804915,
];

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
