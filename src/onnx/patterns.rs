//! Finding the activation functions that an exporter has spelt out in simpler operations.
//!
//! Each becomes one step, so that it is rounded once, as it would be on a chip that has the function. The last
//! step of a pattern is rewritten, and the others fall away unless something else reads them.

use std::f32::consts::{FRAC_1_SQRT_2, FRAC_2_SQRT_PI};

use super::steps::{Kind, ScalarAffine, Step, StepId};
use crate::engine::Activation;

/// A constant may differ from a pattern's by this share, which covers its rounding to float16.
const TOLERANCE: f32 = 1e-3;

/// The approximation of GELU is x/2 · (1 + tanh(SCALE · (x + CUBIC · x³))).
const GELU_SCALE: f32 = FRAC_2_SQRT_PI * FRAC_1_SQRT_2;
const GELU_CUBIC: f32 = 0.044715;

/// The gate of HardSwish is a HardSigmoid with this slope and offset.
const HARD_SWISH_SLOPE: f32 = 1.0 / 6.0;
const HARD_SWISH_OFFSET: f32 = 0.5;

/// An activation function of the step `x`.
struct Found {
    function: Activation,
    x: StepId,
}

/// gain · x + offset.
#[derive(Clone, Copy)]
struct AffineOf {
    x: StepId,
    gain: f32,
    offset: f32,
}

pub fn find_activations(steps: &mut [Step]) {
    for id in 0..steps.len() {
        let matcher = Matcher(steps);
        let found =
            matcher.gated(id).or_else(|| matcher.hard_sigmoid(id)).or_else(|| matcher.double_clip(id));
        if let Some(Found { function, x }) = found {
            steps[id].kind = Kind::Activation(function);
            steps[id].inputs = vec![x];
        }
    }
}

fn is_near(value: f32, wanted: f32) -> bool {
    (value - wanted).abs() <= TOLERANCE * wanted.abs()
}

struct Matcher<'a>(&'a [Step<'a>]);

impl Matcher<'_> {
    fn kind(&self, id: StepId) -> &Kind {
        &self.0[id].kind
    }

    fn input(&self, id: StepId) -> StepId {
        self.0[id].inputs[0]
    }

    /// The inputs of a step that has two, in both orders.
    fn both_orders(&self, id: StepId) -> [[StepId; 2]; 2] {
        let inputs = &self.0[id].inputs;
        [[inputs[0], inputs[1]], [inputs[1], inputs[0]]]
    }

    /// The ways to see a step as an affine function: of itself, of its input, and of that one's input.
    fn affine_views(&self, id: StepId) -> impl Iterator<Item = AffineOf> {
        let deeper = |outer: &AffineOf| match *self.kind(outer.x) {
            Kind::ScalarAffine(ScalarAffine { gain, offset }) => Some(AffineOf {
                x: self.input(outer.x),
                gain: outer.gain * gain,
                offset: outer.gain * offset + outer.offset,
            }),
            _ => None,
        };
        std::iter::successors(Some(AffineOf { x: id, gain: 1.0, offset: 0.0 }), deeper).take(3)
    }

    fn multiples(&self, id: StepId) -> impl Iterator<Item = AffineOf> {
        self.affine_views(id).filter(|view| view.offset == 0.0)
    }

    /// Whether a step is `gain` · x + `offset`.
    fn is_affine(&self, id: StepId, x: StepId, gain: f32, offset: f32) -> bool {
        self.affine_views(id)
            .any(|view| view.x == x && is_near(view.gain, gain) && is_near(view.offset, offset))
    }

    /// x · gate(x), with constant factors anywhere in the product.
    fn gated(&self, id: StepId) -> Option<Found> {
        let product = self.multiples(id).find(|view| matches!(self.kind(view.x), Kind::Multiply))?;
        for [first, second] in self.both_orders(product.x) {
            for factor in self.multiples(first) {
                let outer_gain = product.gain * factor.gain;
                for gate in self.affine_views(second) {
                    let gate =
                        AffineOf { gain: gate.gain * outer_gain, offset: gate.offset * outer_gain, ..gate };
                    if let Some(function) = self.function_with_gate(gate, factor.x) {
                        return Some(Found { function, x: factor.x });
                    }
                }
            }
        }
        None
    }

    /// The function that x · `gate` is, if it is one of ours.
    fn function_with_gate(&self, gate: AffineOf, x: StepId) -> Option<Activation> {
        let has = |gain, offset| is_near(gate.gain, gain) && is_near(gate.offset, offset);
        let argument = *self.0[gate.x].inputs.first()?;
        let (function, fits) = match *self.kind(gate.x) {
            Kind::Activation(Activation::Sigmoid) => (Activation::Silu, has(1.0, 0.0) && argument == x),
            Kind::Activation(Activation::HardSigmoid { slope, offset }) => {
                let is_standard = is_near(slope, HARD_SWISH_SLOPE) && is_near(offset, HARD_SWISH_OFFSET);
                (Activation::HardSwish, has(1.0, 0.0) && is_standard && argument == x)
            }
            Kind::Activation(Activation::RELU6) => {
                (Activation::HardSwish, has(HARD_SWISH_SLOPE, 0.0) && self.is_affine(argument, x, 1.0, 3.0))
            }
            Kind::Erf => (Activation::Gelu, has(0.5, 0.5) && self.is_affine(argument, x, FRAC_1_SQRT_2, 0.0)),
            Kind::Activation(Activation::Tanh) => {
                (Activation::GeluTanh, has(0.5, 0.5) && self.is_gelu_polynomial(argument, x))
            }
            _ => return None,
        };
        fits.then_some(function)
    }

    fn is_gelu_polynomial(&self, id: StepId, x: StepId) -> bool {
        let is_cubic_term =
            |term| self.multiples(term).any(|view| is_near(view.gain, GELU_CUBIC) && self.is_cube(view.x, x));
        self.multiples(id).any(|sum| {
            is_near(sum.gain, GELU_SCALE)
                && matches!(self.kind(sum.x), Kind::Add)
                && self
                    .both_orders(sum.x)
                    .into_iter()
                    .any(|[first, second]| first == x && is_cubic_term(second))
        })
    }

    fn is_cube(&self, id: StepId, x: StepId) -> bool {
        let is_square = |id: StepId| matches!(self.kind(id), Kind::Multiply) && self.0[id].inputs == [x, x];
        match self.kind(id) {
            Kind::Cube => self.input(id) == x,
            Kind::Multiply => {
                self.both_orders(id).into_iter().any(|[first, second]| first == x && is_square(second))
            }
            _ => false,
        }
    }

    /// clip(a · x + b, 0, high) / high, such as relu6(x + 3) / 6.
    fn hard_sigmoid(&self, id: StepId) -> Option<Found> {
        let outer = self.multiples(id).last()?;
        let Kind::Activation(Activation::Clip { low: 0.0, high }) = *self.kind(outer.x) else { return None };
        let inner = self.affine_views(self.input(outer.x)).last()?;
        let function = Activation::HardSigmoid { slope: inner.gain / high, offset: inner.offset / high };
        (inner.offset != 0.0 && is_near(outer.gain * high, 1.0)).then_some(Found { function, x: inner.x })
    }

    /// A clip of a clip, such as min(relu(x), 6).
    fn double_clip(&self, id: StepId) -> Option<Found> {
        let range = |id: StepId| match *self.kind(id) {
            Kind::Activation(Activation::Relu) => Some(0.0..f32::INFINITY),
            Kind::Activation(Activation::Clip { low, high }) => Some(low..high),
            _ => None,
        };
        let outer = range(id)?;
        let inner = range(self.input(id))?;
        let low = outer.start.max(inner.start);
        let high = outer.end.min(inner.end);
        (low < high).then(|| Found { function: clip(low, high), x: self.input(self.input(id)) })
    }
}

pub fn clip(low: f32, high: f32) -> Activation {
    if low == 0.0 && high == f32::INFINITY { Activation::Relu } else { Activation::Clip { low, high } }
}
