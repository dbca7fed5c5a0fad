//! Activations and their derivatives, against float64 formulas and PyTorch's values at the kinks.

use std::f64::consts::{PI, SQRT_2};

use super::{all_engines, tuned, values};
use crate::engine::{Activation, Elementwise, Engine, Epilogue, Op, QTensor};

const HARD_SIGMOID: Activation = Activation::HardSigmoid { slope: 1.0 / 6.0, offset: 0.5 };
const FUNCTIONS: [Activation; 13] = [
    Activation::Identity,
    Activation::Relu,
    Activation::LeakyRelu(0.25),
    Activation::Tanh,
    Activation::RELU6,
    Activation::Clip { low: f32::NEG_INFINITY, high: 1.0 },
    Activation::Sigmoid,
    HARD_SIGMOID,
    Activation::HardSigmoid { slope: -0.25, offset: 0.75 },
    Activation::Silu,
    Activation::HardSwish,
    Activation::Gelu,
    Activation::GeluTanh,
];

fn tensor(values: &[f32]) -> QTensor {
    QTensor::from_values(values.to_vec(), [1, 1, values.len(), 1])
}

fn apply(engine: &dyn Engine, function: Activation, x: &[f32]) -> Vec<f32> {
    values(
        engine
            .kernel(Op::Elementwise(Elementwise::Activate { x: &tensor(x), function }), &Epilogue::default()),
    )
}

/// The gradient for a delta of 2, halved again.
fn slopes(engine: &dyn Engine, function: Activation, x: &[f32]) -> Vec<f32> {
    let delta = &tensor(&vec![2.0; x.len()]);
    let gradient = Elementwise::ActivateBackward { delta, x: &tensor(x), function };
    values(engine.kernel(Op::Elementwise(gradient), &Epilogue::default()))
        .iter()
        .map(|value| value / 2.0)
        .collect()
}

fn formula(function: Activation, x: f64) -> f64 {
    match function {
        Activation::Identity => x,
        Activation::Relu => x.max(0.0),
        Activation::LeakyRelu(slope) => x.max(0.0) + f64::from(slope) * x.min(0.0),
        Activation::Tanh => x.tanh(),
        Activation::Clip { low, high } => x.clamp(low.into(), high.into()),
        Activation::Sigmoid => 1.0 / (1.0 + (-x).exp()),
        Activation::HardSigmoid { slope, offset } => {
            (f64::from(slope) * x + f64::from(offset)).clamp(0.0, 1.0)
        }
        Activation::Silu => x / (1.0 + (-x).exp()),
        Activation::HardSwish => x * (x + 3.0).clamp(0.0, 6.0) / 6.0,
        Activation::Gelu => x * libm::erfc(-x / SQRT_2) / 2.0,
        Activation::GeluTanh => x * (1.0 + ((2.0 / PI).sqrt() * (x + 0.044715 * x.powi(3))).tanh()) / 2.0,
    }
}

/// Points from −110 to 110, densest near zero. None lies within 0.001 of a kink.
fn smooth_points() -> Vec<f32> {
    let magnitudes = (-600..473).map(|step| 1.01f32.powi(step)).filter(|x| (x - x.round()).abs() > 1e-3);
    magnitudes.flat_map(|x| [x, -x]).collect()
}

#[test]
fn values_and_derivatives_follow_the_formulas() {
    const NUDGE: f64 = 1e-5;
    let points = smooth_points();
    for engine in all_engines() {
        for function in FUNCTIONS {
            let outputs = apply(&*engine, function, &points);
            let slopes = slopes(&*engine, function, &points);
            for ((&x, output), slope) in points.iter().zip(outputs).zip(slopes) {
                let x = f64::from(x);
                let expected = formula(function, x);
                let expected_slope =
                    (formula(function, x + NUDGE) - formula(function, x - NUDGE)) / (2.0 * NUDGE);
                let is_close = (f64::from(output) - expected).abs() <= 3e-7 * expected.abs().max(1.0)
                    && (f64::from(slope) - expected_slope).abs() <= 5e-7;
                assert!(is_close, "{function:?} at {x} on {}: {output}, slope {slope}", engine.describe());
            }
        }
    }
}

#[test]
fn the_tuned_engine_keeps_the_digits_of_small_tails() {
    let points = Vec::from_iter((1..1200).map(|step| step as f32 / -100.0));
    for function in [Activation::Sigmoid, Activation::Silu, Activation::Gelu] {
        for (&x, output) in points.iter().zip(apply(&*tuned()[0], function, &points)) {
            let error = f64::from(output) / formula(function, x.into()) - 1.0;
            assert!(error.abs() < 1e-5, "{function:?} at {x} is off by {error:e}");
        }
    }
}

#[test]
fn every_instruction_set_gives_the_same_bits() {
    let mut points = smooth_points();
    points.extend([0.0, -0.0, 1e-40, -1e-40, 1e30, -1e30, f32::INFINITY, f32::NEG_INFINITY, f32::NAN]);
    for function in FUNCTIONS {
        let bits = |engine: &dyn Engine| {
            let results = [apply(engine, function, &points), slopes(engine, function, &points)].concat();
            Vec::from_iter(results.iter().map(|value| (!value.is_nan()).then_some(value.to_bits())))
        };
        let expected = bits(&*tuned()[0]);
        for engine in tuned() {
            assert!(bits(&*engine) == expected, "{function:?} on {}", engine.describe());
        }
    }
}

#[test]
fn kinks_have_pytorchs_derivatives() {
    let kinks = [-3.0, 0.0, 3.0, 6.0];
    let inside = [(-3.0f32).next_up(), 3.0f32.next_down()];
    for engine in all_engines() {
        assert_eq!(slopes(&*engine, Activation::Relu, &kinks), [0.0, 0.0, 1.0, 1.0]);
        assert_eq!(slopes(&*engine, Activation::LeakyRelu(0.25), &kinks), [0.25, 0.25, 1.0, 1.0]);
        assert_eq!(slopes(&*engine, Activation::RELU6, &kinks), [0.0, 0.0, 1.0, 0.0]);
        assert_eq!(slopes(&*engine, Activation::HardSwish, &kinks), [0.0, 0.5, 1.0, 1.0]);
        assert_eq!(slopes(&*engine, HARD_SIGMOID, &kinks), [0.0, 1.0 / 6.0, 0.0, 0.0]);
        assert_eq!(slopes(&*engine, HARD_SIGMOID, &inside), [1.0 / 6.0; 2]);
    }
}

#[test]
fn nan_passes_through_every_function() {
    for engine in all_engines() {
        for function in FUNCTIONS {
            assert!(
                apply(&*engine, function, &[f32::NAN])[0].is_nan(),
                "{function:?} on {}",
                engine.describe()
            );
        }
    }
}

#[test]
fn an_epilogue_matches_the_kernels_or_is_refused() {
    let points = [-7.0, -3.0, -0.5, 0.0, 0.5, 1.0, 3.0, 6.0, 7.0];
    let x = tensor(&points);
    let ones = tensor(&[1.0; 9]);
    for engine in all_engines() {
        for function in FUNCTIONS {
            let expected = apply(&*engine, function, &points);
            let output = tensor(&expected);
            let forward = engine.store(&x, &Epilogue { activation: function, ..Epilogue::default() });
            let backward = engine
                .store(&ones, &Epilogue { derivative: Some((function, &output)), ..Epilogue::default() });
            if function.fits_epilogue() {
                assert_eq!(values(forward), expected, "{function:?}");
                assert_eq!(values(backward), slopes(&*engine, function, &points), "{function:?}");
            } else {
                assert!(forward.is_err() && backward.is_err(), "{function:?}");
            }
        }
    }
}

#[test]
fn an_epilogue_adds_before_it_takes_the_derivative() {
    let output = tensor(&[-1.0, 1.0, -1.0]);
    let addend = tensor(&[8.0, 8.0, -16.0]);
    let epilogue = Epilogue {
        bias: Some(&QTensor::vector(vec![3.0])),
        add: Some(&addend),
        derivative: Some((Activation::LeakyRelu(0.25), &output)),
        activation: Activation::RELU6,
        ..Epilogue::default()
    };
    for engine in all_engines() {
        assert_eq!(values(engine.store(&tensor(&[1.0; 3]), &epilogue)), [3.0, 6.0, 0.0]);
    }
}
