//! Activation functions and their derivatives, on vectors.
//!
//! Every function here is built from operations that [`Simd`] defines to the bit, so all instruction sets
//! agree. [`activate`] and [`derivative`] are inlined into every kernel's epilogue, so they hold only the
//! functions that fit one. [`apply`] and [`gradient`] hold them all.

use std::f32::consts::LOG2_E;

use super::simd::{Simd, Wide};
use crate::engine::Activation;
use crate::engine::activation::{
    EXP_FACTORIALS, GELU_TANH_CUBIC, GELU_TANH_LINEAR, LEAST_EXP_ARGUMENT, LN_2_HIGH, LN_2_LOW,
    NORMAL_DENSITY_AT_ZERO, TAIL_POLYNOMIAL, TAIL_SCALE, TANH_SATURATION,
};

/// Where a float32's exponent field begins.
const MANTISSA_BITS: u32 = 23;

/// e^x as `power` · (1 + `fraction`), where `power` is a power of two.
struct Exponential<S: Simd> {
    power: Wide<S>,
    fraction: Wide<S>,
}

impl<S: Simd> Exponential<S> {
    /// For |x| up to 87. It splits x into n · ln 2 + r, and takes e^r − 1 from its Taylor series.
    #[inline(always)]
    fn of(x: Wide<S>) -> Self {
        let simd = x.simd;
        let exponent = (x * Wide::splat(simd, LOG2_E)).round_even();
        let remainder = x - exponent * Wide::splat(simd, LN_2_HIGH) - exponent * Wide::splat(simd, LN_2_LOW);
        let mut series = Wide::splat(simd, 1.0 / EXP_FACTORIALS[0]);
        for factorial in &EXP_FACTORIALS[1..] {
            series = series.mul_add(remainder, Wide::splat(simd, 1.0 / factorial));
        }
        let exponent_field = exponent.to_int().shift_left(Wide::bits(simd, MANTISSA_BITS));
        Self {
            power: exponent_field.add_int(Wide::splat(simd, 1.0)),
            fraction: series.mul_add(remainder * remainder, remainder),
        }
    }
}

/// e^x for x ≤ 0. Below [`LEAST_EXP_ARGUMENT`] it is zero.
#[inline(always)]
pub fn exp_of_negative<S: Simd>(x: Wide<S>) -> Wide<S> {
    let least = Wide::splat(x.simd, LEAST_EXP_ARGUMENT);
    let Exponential { power, fraction } = Exponential::of(least.max(x));
    x.less(least).select(Wide::splat(x.simd, 0.0), fraction.mul_add(power, power))
}

/// The sign bit alone.
#[inline(always)]
fn sign_of<S: Simd>(x: Wide<S>) -> Wide<S> {
    x & Wide::splat(x.simd, -0.0)
}

/// Computed as t / (t + 2) with t = e^(2|x|) − 1, which loses no digits near zero.
#[inline(always)]
fn tanh<S: Simd>(x: Wide<S>) -> Wide<S> {
    let one = Wide::splat(x.simd, 1.0);
    let sign = sign_of(x);
    let doubled = Wide::splat(x.simd, 2.0 * TANH_SATURATION).min((x + x) ^ sign);
    let Exponential { power, fraction } = Exponential::of(doubled);
    let t = fraction.mul_add(power, power - one);
    (t / (t + one + one)) ^ sign
}

/// A function that rises from 0 to 1, and its derivative, at one point. Each smooth activation is such a
/// gate, or x times one.
struct Gate<S: Simd> {
    value: Wide<S>,
    slope: Wide<S>,
}

impl<S: Simd> Gate<S> {
    /// 1 / (1 + e^−x). It works from e^−|x|, which cannot overflow and keeps the digits of both tails.
    #[inline(always)]
    fn sigmoid(x: Wide<S>) -> Self {
        let simd = x.simd;
        let one = Wide::splat(simd, 1.0);
        let decay = exp_of_negative(x ^ sign_of(x) ^ Wide::splat(simd, -0.0));
        let above_half = one / (one + decay);
        let below_half = decay * above_half;
        let value = x.less(Wide::splat(simd, 0.0)).select(below_half, above_half);
        Self { value, slope: below_half * above_half }
    }

    /// The normal distribution function Φ, and its density.
    #[inline(always)]
    fn normal(x: Wide<S>) -> Self {
        let simd = x.simd;
        let one = Wide::splat(simd, 1.0);
        let bell = exp_of_negative(x * x * Wide::splat(simd, -0.5));
        let t = one / (x ^ sign_of(x)).mul_add(Wide::splat(simd, TAIL_SCALE), one);
        let mut polynomial = Wide::splat(simd, TAIL_POLYNOMIAL[0]);
        for &coefficient in &TAIL_POLYNOMIAL[1..] {
            polynomial = polynomial.mul_add(t, Wide::splat(simd, coefficient));
        }
        let tail = bell * t * polynomial;
        let value = x.less(Wide::splat(simd, 0.0)).select(tail, one - tail);
        Self { value, slope: bell * Wide::splat(simd, NORMAL_DENSITY_AT_ZERO as f32) }
    }

    /// Φ's approximation (1 + tanh u) / 2, with u a cubic in x. That equals sigmoid(2u).
    #[inline(always)]
    fn normal_by_tanh(x: Wide<S>) -> Self {
        let simd = x.simd;
        let linear = Wide::splat(simd, (2.0 * GELU_TANH_LINEAR) as f32);
        let square = x * x;
        let argument = x * square.mul_add(Wide::splat(simd, (2.0 * GELU_TANH_CUBIC) as f32), linear);
        let argument_slope = square.mul_add(Wide::splat(simd, (6.0 * GELU_TANH_CUBIC) as f32), linear);
        let sigmoid = Self::sigmoid(argument);
        Self { value: sigmoid.value, slope: sigmoid.slope * argument_slope }
    }

    /// The derivative of x · gate(x).
    #[inline(always)]
    fn product_slope(self, x: Wide<S>) -> Wide<S> {
        x.mul_add(self.slope, self.value)
    }
}

/// NaN passes through.
#[inline(always)]
fn clip<S: Simd>(x: Wide<S>, low: f32, high: f32) -> Wide<S> {
    Wide::splat(x.simd, high).min(Wide::splat(x.simd, low).max(x))
}

/// `delta` where x lies strictly between `low` and `high`, and zero elsewhere.
#[inline(always)]
fn where_between<S: Simd>(delta: Wide<S>, x: Wide<S>, low: f32, high: f32) -> Wide<S> {
    let simd = x.simd;
    let zero = Wide::splat(simd, 0.0);
    let below_high = x.less(Wide::splat(simd, high)).select(delta, zero);
    Wide::splat(simd, low).less(x).select(below_high, zero)
}

#[inline(always)]
fn hard_sigmoid<S: Simd>(x: Wide<S>, slope: f32, offset: f32) -> Wide<S> {
    clip(x * Wide::splat(x.simd, slope) + Wide::splat(x.simd, offset), 0.0, 1.0)
}

/// activation(x), for one that [fits an epilogue](Activation::fits_epilogue).
#[inline(always)]
pub fn activate<S: Simd>(x: Wide<S>, activation: Activation) -> Wide<S> {
    let simd = x.simd;
    let zero = Wide::splat(simd, 0.0);
    match activation {
        Activation::Relu => zero.max(x),
        Activation::LeakyRelu(slope) => x.less(zero).select(x * Wide::splat(simd, slope), x),
        Activation::Clip { low, high } => clip(x, low, high),
        Activation::Tanh => tanh(x),
        // `Epilogue::check` leaves only the identity.
        _ => x,
    }
}

/// `delta` times the derivative of an activation that fits an epilogue, where that gave `output`.
#[inline(always)]
pub fn derivative<S: Simd>(delta: Wide<S>, activation: Activation, output: Wide<S>) -> Wide<S> {
    let simd = delta.simd;
    let zero = Wide::splat(simd, 0.0);
    match activation {
        Activation::Relu => zero.less(output).select(delta, zero),
        Activation::LeakyRelu(slope) => zero.less(output).select(delta, delta * Wide::splat(simd, slope)),
        Activation::Clip { low, high } => where_between(delta, output, low, high),
        Activation::Tanh => delta * (Wide::splat(simd, 1.0) - output * output),
        // `Epilogue::check` leaves only the identity.
        _ => delta,
    }
}

/// function(x), for any function.
#[inline(always)]
pub fn apply<S: Simd>(x: Wide<S>, function: Activation) -> Wide<S> {
    match function {
        Activation::Identity
        | Activation::Relu
        | Activation::LeakyRelu(_)
        | Activation::Clip { .. }
        | Activation::Tanh => activate(x, function),
        Activation::Sigmoid => Gate::sigmoid(x).value,
        Activation::HardSigmoid { slope, offset } => hard_sigmoid(x, slope, offset),
        Activation::Silu => x * Gate::sigmoid(x).value,
        Activation::HardSwish => x * hard_sigmoid(x, 1.0 / 6.0, 0.5),
        Activation::Gelu => x * Gate::normal(x).value,
        Activation::GeluTanh => x * Gate::normal_by_tanh(x).value,
    }
}

/// `delta` · function′(x), for any function.
#[inline(always)]
pub fn gradient<S: Simd>(delta: Wide<S>, x: Wide<S>, function: Activation) -> Wide<S> {
    let simd = x.simd;
    match function {
        // For these, the test that tells the derivative from the output also tells it from the input.
        Activation::Identity | Activation::Relu | Activation::LeakyRelu(_) | Activation::Clip { .. } => {
            derivative(delta, function, x)
        }
        Activation::Tanh => derivative(delta, Activation::Tanh, tanh(x)),
        Activation::Sigmoid => delta * Gate::sigmoid(x).slope,
        Activation::HardSigmoid { slope, offset } => {
            // Adding the offset first would round a value just inside the upper kink onto it.
            let slope = Wide::splat(simd, slope);
            where_between(delta * slope, x * slope, -offset, 1.0 - offset)
        }
        Activation::Silu => delta * Gate::sigmoid(x).product_slope(x),
        Activation::HardSwish => {
            let three = Wide::splat(simd, 3.0);
            let on_parabola = delta * (x / three + Wide::splat(simd, 0.5));
            let above_lower_kink = x.less(three).select(on_parabola, delta);
            Wide::splat(simd, -3.0).less(x).select(above_lower_kink, Wide::splat(simd, 0.0))
        }
        Activation::Gelu => delta * Gate::normal(x).product_slope(x),
        Activation::GeluTanh => delta * Gate::normal_by_tanh(x).product_slope(x),
    }
}
