//! Activation functions and their derivatives, on vectors.

use super::simd::{Simd, Wide};
use crate::engine::Activation;

/// As t / (t + 2) with t = e^(2|x|) − 1, which loses no digits near zero.
#[inline(always)]
fn tanh<S: Simd>(x: Wide<S>) -> Wide<S> {
    /// ln 2 in two parts, the first short enough for its multiples to be exact.
    const LN_2: [f32; 2] = [355.0 / 512.0, (std::f64::consts::LN_2 - 355.0 / 512.0) as f32];
    let (simd, one) = (x.simd, Wide::splat(x.simd, 1.0));
    let sign = x & Wide::splat(simd, -0.0);
    // From 10 on, the result is 1 in float32.
    let doubled = Wide::splat(simd, 20.0).min((x + x) ^ sign);
    let halvings = (doubled * Wide::splat(simd, std::f32::consts::LOG2_E)).round_even();
    let rest = doubled - halvings * Wide::splat(simd, LN_2[0]) - halvings * Wide::splat(simd, LN_2[1]);
    let mut series = Wide::splat(simd, 1.0 / 40320.0);
    for factorial in [5040.0, 720.0, 120.0, 24.0, 6.0, 2.0] {
        series = series.mul_add(rest, Wide::splat(simd, 1.0 / factorial));
    }
    let power = halvings.to_int().shift_left(Wide::bits(simd, 23)).add_int(one);
    let t = series.mul_add(rest * rest, rest).mul_add(power, power - one);
    (t / (t + one + one)) ^ sign
}

#[inline(always)]
pub fn activate<S: Simd>(x: Wide<S>, activation: Activation) -> Wide<S> {
    let (simd, zero) = (x.simd, Wide::bits(x.simd, 0));
    match activation {
        Activation::Identity => x,
        Activation::Relu => zero.max(x),
        Activation::LeakyRelu(slope) => x.less(zero).select(x * Wide::splat(simd, slope), x),
        Activation::Clip { low, high } => Wide::splat(simd, high).min(Wide::splat(simd, low).max(x)),
        Activation::Tanh => tanh(x),
        _ => x,
    }
}

/// `delta` times the derivative of the activation, where that gave `output`.
#[inline(always)]
pub fn derivative<S: Simd>(delta: Wide<S>, activation: Activation, output: Wide<S>) -> Wide<S> {
    let (simd, zero) = (delta.simd, Wide::bits(delta.simd, 0));
    match activation {
        Activation::Clip { low, high } => Wide::splat(simd, low)
            .less(output)
            .select(output.less(Wide::splat(simd, high)).select(delta, zero), zero),
        Activation::Relu => zero.less(output).select(delta, zero),
        Activation::LeakyRelu(slope) => zero.less(output).select(delta, delta * Wide::splat(simd, slope)),
        Activation::Tanh => delta * (Wide::splat(simd, 1.0) - output * output),
        _ => delta,
    }
}
