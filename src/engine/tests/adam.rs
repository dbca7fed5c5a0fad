//! The kernels of Adam and of gradient clipping, against plain loops.

use super::exact::Operand;
use super::{all_engines, assert_close, random, stored, values};
use crate::engine::*;
use crate::format::Format;
use crate::support::seed;

#[test]
fn the_sum_of_squares_of_mantissas_is_exact() {
    let rng = &mut seed::rng(0, "squares", 0);
    for len in [1, 63, 1000, 40_001] {
        let x = Operand::random(rng, [1, 1, 1, len]).stored;
        let wide = random(rng, [1, 1, 1, len], Format::flex(24, 5));
        for x in [x, wide] {
            let sum: i128 = x.codes_to_vec().iter().map(|&code| (code as i128).pow(2)).sum();
            for engine in all_engines() {
                assert_eq!(engine.sum_of_squares(&x).unwrap(), sum as f64 * x.scale() * x.scale());
            }
        }
    }
}

#[test]
fn the_sum_of_squares_of_floats_has_the_range_of_float64() {
    let len = 20_001;
    let value = 3.0 * 2f32.powi(100);
    let x = stored(vec![value; len], [1, 1, 1, len], "bfloat16".parse().unwrap(), 0);
    for engine in all_engines() {
        assert_eq!(engine.sum_of_squares(&x).unwrap(), f64::from(value).powi(2) * len as f64);
    }
}

#[test]
fn the_second_moment_and_the_step_follow_their_formulas() {
    let rng = &mut seed::rng(0, "adam", 0);
    let shape = [1, 1, 3, 47];
    let weight = &random(rng, shape, Format::FLOAT16);
    let gradient = &random(rng, shape, Format::FLEX16);
    let earlier = &random(rng, shape, Format::FLEX16);
    let [weights, gradients, earlier_roots] = [weight, gradient, earlier].map(|x| x.to_vec());
    for engine in all_engines() {
        for (state, is_root) in [(None, true), (Some(earlier), true), (Some(earlier), false)] {
            let decay = if state.is_some() { 0.75 } else { 0.0 };
            let root = |(old, new): (&f32, &f32)| (decay * old * old + 0.25 * (0.3 * new).powi(2)).sqrt();
            let moments = Vec::from_iter(earlier_roots.iter().zip(&gradients).map(root));
            let kernel = Elementwise::RootMeanSquare { state, decay: 0.75, gradient, factor: 0.3 };
            assert_close(
                &values(engine.kernel(Op::Elementwise(kernel), &Epilogue::default())),
                &moments,
                1e-6,
                "root",
            );

            let expected = Vec::from_iter(moments.iter().enumerate().map(|(at, &moment)| {
                let root = if is_root { moment } else { moment.sqrt() };
                0.9 * weights[at] - 0.1 * gradients[at] / (1.5 * root + 0.01)
            }));
            let step = Elementwise::AdamStep {
                weight,
                weight_factor: 0.9,
                first_moment: gradient,
                factor: -0.1,
                second_moment: &stored(moments, shape, Format::FLOAT32, 0),
                is_root,
                root_factor: 1.5,
                epsilon: 0.01,
            };
            assert_close(
                &values(engine.kernel(Op::Elementwise(step), &Epilogue::default())),
                &expected,
                1e-6,
                "step",
            );
        }
    }
}
