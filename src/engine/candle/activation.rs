//! Activation functions and their derivatives, as their textbook formulas.

use std::f64::consts::FRAC_1_SQRT_2;

use anyhow::Result;
use candle_core::Tensor;

use super::round::clamp;
use super::tensors::full;
use crate::engine::Activation;
use crate::engine::activation::{GELU_TANH_CUBIC, GELU_TANH_LINEAR, NORMAL_DENSITY_AT_ZERO};

fn sigmoid(x: &Tensor) -> Result<Tensor> {
    Ok((x.neg()?.exp()? + 1.0)?.recip()?)
}

/// σ(x) · σ(−x), which keeps its digits where 1 − σ(x) would not.
fn sigmoid_slope(x: &Tensor) -> Result<Tensor> {
    Ok((sigmoid(x)? * sigmoid(&x.neg()?)?)?)
}

fn hard_sigmoid(x: &Tensor, slope: f32, offset: f32) -> Result<Tensor> {
    clamp(&((x * f64::from(slope))? + f64::from(offset))?, 0.0, 1.0)
}

/// The normal distribution function Φ.
fn normal(x: &Tensor) -> Result<Tensor> {
    Ok((((x * FRAC_1_SQRT_2)?.erf()? + 1.0)? * 0.5)?)
}

/// 2u, where GELU's approximation of Φ is (1 + tanh u) / 2, which equals σ(2u).
fn gelu_tanh_argument(x: &Tensor) -> Result<Tensor> {
    Ok((x * x.sqr()?.affine(2.0 * GELU_TANH_CUBIC, 2.0 * GELU_TANH_LINEAR)?)?)
}

/// `delta` where x lies strictly between `low` and `high`, and zero elsewhere.
fn where_between(delta: &Tensor, x: &Tensor, low: f32, high: f32) -> Result<Tensor> {
    Ok((x.gt(low)? * x.lt(high)?)?.where_cond(delta, &full(0.0, delta)?)?)
}

/// function(x).
pub fn apply(x: &Tensor, function: Activation) -> Result<Tensor> {
    Ok(match function {
        Activation::Identity => x.clone(),
        Activation::Relu => x.lt(0.0)?.where_cond(&full(0.0, x)?, x)?,
        Activation::LeakyRelu(slope) => x.lt(0.0)?.where_cond(&(x * f64::from(slope))?, x)?,
        Activation::Tanh => x.tanh()?,
        Activation::Clip { low, high } => clamp(x, low.into(), high.into())?,
        Activation::Sigmoid => sigmoid(x)?,
        Activation::HardSigmoid { slope, offset } => hard_sigmoid(x, slope, offset)?,
        Activation::Silu => (x * sigmoid(x)?)?,
        Activation::HardSwish => (x * hard_sigmoid(x, 1.0 / 6.0, 0.5)?)?,
        Activation::Gelu => (x * normal(x)?)?,
        Activation::GeluTanh => (x * sigmoid(&gelu_tanh_argument(x)?)?)?,
    })
}

/// `delta` · function′(x).
pub fn gradient(delta: &Tensor, x: &Tensor, function: Activation) -> Result<Tensor> {
    Ok(match function {
        Activation::Identity => delta.clone(),
        Activation::Relu => x.gt(0.0)?.where_cond(delta, &full(0.0, delta)?)?,
        Activation::LeakyRelu(slope) => x.gt(0.0)?.where_cond(delta, &(delta * f64::from(slope))?)?,
        Activation::Tanh => gradient_from_output(delta, &x.tanh()?, function)?,
        Activation::Clip { low, high } => where_between(delta, x, low, high)?,
        Activation::Sigmoid => (delta * sigmoid_slope(x)?)?,
        Activation::HardSigmoid { slope, offset } => {
            let slope = f64::from(slope);
            where_between(&(delta * slope)?, &(x * slope)?, -offset, 1.0 - offset)?
        }
        Activation::Silu => (delta * (sigmoid(x)? + (x * sigmoid_slope(x)?)?)?)?,
        Activation::HardSwish => {
            let on_parabola = (delta * ((x / full(3.0, x)?)? + 0.5)?)?;
            let above_lower_kink = x.lt(3.0)?.where_cond(&on_parabola, delta)?;
            x.gt(-3.0)?.where_cond(&above_lower_kink, &full(0.0, delta)?)?
        }
        Activation::Gelu => {
            let density = ((x.sqr()? * -0.5)?.exp()? * NORMAL_DENSITY_AT_ZERO)?;
            (delta * (normal(x)? + (x * density)?)?)?
        }
        Activation::GeluTanh => {
            let argument = gelu_tanh_argument(x)?;
            let argument_slope = x.sqr()?.affine(6.0 * GELU_TANH_CUBIC, 2.0 * GELU_TANH_LINEAR)?;
            let gate_slope = (sigmoid_slope(&argument)? * argument_slope)?;
            (delta * (sigmoid(&argument)? + (x * gate_slope)?)?)?
        }
    })
}

/// `delta` times the derivative of a function that fits an epilogue, where that gave `output`.
pub fn gradient_from_output(delta: &Tensor, output: &Tensor, function: Activation) -> Result<Tensor> {
    match function {
        Activation::Tanh => Ok((delta * (1.0 - output.sqr()?)?)?),
        // For the others, the test that tells the derivative from the input also tells it from the output.
        _ => gradient(delta, output, function),
    }
}
