//! Activation functions and their derivatives, step for step as `cpu/activation.rs` has them.

use std::f32::consts::LOG2_E;

use cubecl::prelude::*;

use super::exact::*;
use super::record::{is, record, tags};
use crate::engine::activation::{
    EXP_FACTORIALS, GELU_TANH_CUBIC, GELU_TANH_LINEAR, LEAST_EXP_ARGUMENT, LN_2_HIGH, LN_2_LOW,
    NORMAL_DENSITY_AT_ZERO, TAIL_POLYNOMIAL, TAIL_SCALE, TANH_SATURATION,
};

const DENSITY_AT_ZERO: f32 = NORMAL_DENSITY_AT_ZERO as f32;
const TWICE_LINEAR: f32 = (2.0 * GELU_TANH_LINEAR) as f32;
const TWICE_CUBIC: f32 = (2.0 * GELU_TANH_CUBIC) as f32;
const SIX_CUBIC: f32 = (6.0 * GELU_TANH_CUBIC) as f32;
const TWICE_SATURATION: f32 = 2.0 * TANH_SATURATION;
const SIXTH: f32 = 1.0 / 6.0;
const ONE_BITS: u32 = 1f32.to_bits();

tags!(IDENTITY, RELU, LEAKY_RELU, CLIP, TANH, SIGMOID, HARD_SIGMOID, SILU, HARD_SWISH, GELU, GELU_TANH);

record! {
    /// An [`Activation`](crate::engine::Activation).
    Function {
        varying {}
        fixed {
            kind: u32,
            /// A slope, or a clip's low end.
            first: f32,
            /// An offset, or a clip's high end.
            second: f32,
        }
    }
}

/// e^x as `power` · (1 + `fraction`), where `power` is a power of two.
#[derive(CubeType)]
struct Exponential {
    power: f32,
    fraction: f32,
}

#[cube]
fn exponential(x: f32) -> Exponential {
    let exponent = round_even(times(x, LOG2_E));
    let remainder = minus(minus(x, times(exponent, LN_2_HIGH)), times(exponent, LN_2_LOW));
    let mut series = comptime!(1.0f32 / EXP_FACTORIALS[0]).runtime();
    #[unroll]
    for index in 1..comptime!(EXP_FACTORIALS.len()) {
        series = mul_add(series, remainder, comptime!(1.0f32 / EXP_FACTORIALS[index]));
    }
    Exponential {
        power: from_bits(((round_to_int(exponent) as u32) << 23u32) + ONE_BITS),
        fraction: mul_add(series, times(remainder, remainder), remainder),
    }
}

/// e^x for x ≤ 0.
#[cube]
pub fn exp_of_negative(x: f32) -> f32 {
    let parts = exponential(greater(LEAST_EXP_ARGUMENT, x));
    select(x < LEAST_EXP_ARGUMENT, 0.0f32, mul_add(parts.fraction, parts.power, parts.power))
}

#[cube]
fn hyperbolic_tangent(x: f32) -> f32 {
    let parts = exponential(lesser(TWICE_SATURATION, times_sign_of(plus(x, x), x)));
    let growth = mul_add(parts.fraction, parts.power, minus(parts.power, 1.0f32));
    times_sign_of(over(growth, plus(plus(growth, 1.0f32), 1.0f32)), x)
}

/// A function that rises from 0 to 1, and its derivative, at one point.
#[derive(CubeType)]
struct Gate {
    value: f32,
    slope: f32,
}

#[cube]
impl Gate {
    fn sigmoid(x: f32) -> Gate {
        let decay = exp_of_negative(negated(magnitude(x)));
        let above_half = over(1.0f32, plus(1.0f32, decay));
        let below_half = times(decay, above_half);
        Gate { value: select(x < 0.0f32, below_half, above_half), slope: times(below_half, above_half) }
    }

    fn normal(x: f32) -> Gate {
        let bell = exp_of_negative(times(times(x, x), -0.5f32));
        let argument = over(1.0f32, mul_add(magnitude(x), TAIL_SCALE, 1.0f32));
        let mut polynomial = comptime!(TAIL_POLYNOMIAL[0]).runtime();
        #[unroll]
        for index in 1..comptime!(TAIL_POLYNOMIAL.len()) {
            polynomial = mul_add(polynomial, argument, comptime!(TAIL_POLYNOMIAL[index]));
        }
        let tail = times(times(bell, argument), polynomial);
        Gate { value: select(x < 0.0f32, tail, minus(1.0f32, tail)), slope: times(bell, DENSITY_AT_ZERO) }
    }

    fn normal_by_tanh(x: f32) -> Gate {
        let square = times(x, x);
        let sigmoid = Gate::sigmoid(times(x, mul_add(square, TWICE_CUBIC, TWICE_LINEAR)));
        Gate { value: sigmoid.value, slope: times(sigmoid.slope, mul_add(square, SIX_CUBIC, TWICE_LINEAR)) }
    }

    /// The derivative of x · gate(x).
    fn product_slope(&self, x: f32) -> f32 {
        mul_add(x, self.slope, self.value)
    }
}

#[cube]
fn clip(x: f32, low: f32, high: f32) -> f32 {
    lesser(high, greater(low, x))
}

#[cube]
fn where_between(delta: f32, x: f32, low: f32, high: f32) -> f32 {
    select((low < x) & (x < high), delta, 0.0f32)
}

#[cube]
fn hard_sigmoid(x: f32, slope: f32, offset: f32) -> f32 {
    clip(plus(times(x, slope), offset), 0.0f32, 1.0f32)
}

#[cube]
impl Function {
    /// function(x), for one that fits an epilogue.
    pub fn activate(&self, x: f32) -> f32 {
        if is(self.kind, RELU) {
            greater(0.0f32, x)
        } else if is(self.kind, LEAKY_RELU) {
            select(x < 0.0f32, times(x, self.first), x)
        } else if is(self.kind, CLIP) {
            clip(x, self.first, self.second)
        } else if is(self.kind, TANH) {
            hyperbolic_tangent(x)
        } else {
            x
        }
    }

    /// `delta` times the derivative of a function that fits an epilogue, where that gave `output`.
    pub fn derivative(&self, delta: f32, output: f32) -> f32 {
        if is(self.kind, RELU) {
            select(0.0f32 < output, delta, 0.0f32)
        } else if is(self.kind, LEAKY_RELU) {
            select(0.0f32 < output, delta, times(delta, self.first))
        } else if is(self.kind, CLIP) {
            where_between(delta, output, self.first, self.second)
        } else if is(self.kind, TANH) {
            times(delta, minus(1.0f32, times(output, output)))
        } else {
            delta
        }
    }

    /// function(x), for any function.
    pub fn apply(&self, x: f32) -> f32 {
        if is(self.kind, SIGMOID) {
            Gate::sigmoid(x).value
        } else if is(self.kind, HARD_SIGMOID) {
            hard_sigmoid(x, self.first, self.second)
        } else if is(self.kind, SILU) {
            times(x, Gate::sigmoid(x).value)
        } else if is(self.kind, HARD_SWISH) {
            times(x, hard_sigmoid(x, SIXTH, 0.5f32))
        } else if is(self.kind, GELU) {
            times(x, Gate::normal(x).value)
        } else if is(self.kind, GELU_TANH) {
            times(x, Gate::normal_by_tanh(x).value)
        } else {
            self.activate(x)
        }
    }

    /// `delta` · function′(x), for any function.
    pub fn gradient(&self, delta: f32, x: f32) -> f32 {
        if is(self.kind, TANH) {
            self.derivative(delta, hyperbolic_tangent(x))
        } else if is(self.kind, SIGMOID) {
            times(delta, Gate::sigmoid(x).slope)
        } else if is(self.kind, HARD_SIGMOID) {
            let high = minus(1.0f32, self.second);
            where_between(times(delta, self.first), times(x, self.first), negated(self.second), high)
        } else if is(self.kind, SILU) {
            times(delta, Gate::sigmoid(x).product_slope(x))
        } else if is(self.kind, HARD_SWISH) {
            let on_parabola = times(delta, plus(over(x, 3.0f32), 0.5f32));
            select(-3.0f32 < x, select(x < 3.0f32, on_parabola, delta), 0.0f32)
        } else if is(self.kind, GELU) {
            times(delta, Gate::normal(x).product_slope(x))
        } else if is(self.kind, GELU_TANH) {
            times(delta, Gate::normal_by_tanh(x).product_slope(x))
        } else {
            self.derivative(delta, x)
        }
    }
}
