//! Layer norm and its gradients against plain float64 loops.

use super::{all_engines, assert_close, random, stored, values};
use crate::engine::*;
use crate::format::Format;
use crate::support::seed;

const EPSILON: f32 = 1e-5;

/// All that the three kernels compute.
#[derive(Default)]
struct Expected {
    output: Vec<f32>,
    input_gradient: Vec<f32>,
    gain_gradient: Vec<f32>,
    offset_gradient: Vec<f32>,
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

fn plain(norm: LayerNorm, delta: &QTensor) -> Expected {
    let channels = norm.gain.len();
    let widen = |x: &QTensor| Vec::from_iter(x.to_vec().into_iter().map(f64::from));
    let mut expected = Expected {
        gain_gradient: vec![0.0; channels],
        offset_gradient: vec![0.0; channels],
        ..Expected::default()
    };
    for (x, delta) in widen(norm.x).chunks(channels).zip(widen(delta).chunks(channels)) {
        let centre = mean(x.iter().copied());
        let deviation = (mean(x.iter().map(|x| (x - centre).powi(2))) + f64::from(norm.epsilon)).sqrt();
        let normalized = |channel: usize| (x[channel] - centre) / deviation;
        let gained = |channel: usize| delta[channel] * f64::from(norm.gain.codes().at(channel));
        let mean_delta = mean((0..channels).map(gained));
        let mean_product = mean((0..channels).map(|channel| gained(channel) * normalized(channel)));
        for (channel, &delta) in delta.iter().enumerate() {
            let offset = norm.offset.map_or(0.0, |offset| offset.codes().at(channel));
            expected.output.push(normalized(channel) as f32 * norm.gain.codes().at(channel) + offset);
            let gradient = (gained(channel) - mean_delta - normalized(channel) * mean_product) / deviation;
            expected.input_gradient.push(gradient as f32);
            expected.gain_gradient[channel] += (delta * normalized(channel)) as f32;
            expected.offset_gradient[channel] += delta as f32;
        }
    }
    expected
}

#[test]
fn layer_norm_and_its_gradients_follow_their_formulas() {
    let rng = &mut seed::rng(0, "layer norm", 0);
    let formats = [Format::FLEX16, Format::FLOAT32, Format::FLOAT16, "bfloat16".parse().unwrap()];
    for (index, (tokens, channels)) in [(3, 1), (1, 7), (5, 64), (70, 131), (2, 4200)].into_iter().enumerate()
    {
        let shape = [2, 1, tokens, channels];
        let x = &random(rng, shape, formats[index % formats.len()]);
        let delta = &random(rng, shape, formats[(index + 1) % formats.len()]);
        let gain = &random(rng, [1, 1, 1, channels], Format::FLOAT32);
        let offset = random(rng, [1, 1, 1, channels], Format::FLOAT32);
        let norm =
            LayerNorm { x, gain, offset: index.is_multiple_of(2).then_some(&offset), epsilon: EPSILON };
        let expected = plain(norm, delta);
        for engine in all_engines() {
            let what = format!("{shape:?} on {}", engine.describe());
            assert_close(
                &values(engine.kernel(Op::LayerNorm(norm), &Epilogue::default())),
                &expected.output,
                1e-5,
                &what,
            );
            let input_gradient =
                values(engine.kernel(Op::LayerNormGradient { norm, delta }, &Epilogue::default()));
            assert_close(&input_gradient, &expected.input_gradient, 1e-5, &what);
            let gradients = engine.layer_norm_parameter_gradients(norm, delta).unwrap();
            assert_close(&gradients.gain, &expected.gain_gradient, 1e-5, &what);
            assert_close(&gradients.offset, &expected.offset_gradient, 1e-5, &what);
        }
    }
}

#[test]
fn a_large_mean_does_not_cost_the_variance_its_digits() {
    let x = &stored(vec![30_001.0, 29_999.0], [1, 1, 1, 2], Format::FLEX16, 0);
    let norm = LayerNorm { x, gain: &QTensor::vector(vec![1.0, 2.0]), offset: None, epsilon: 0.0 };
    for engine in all_engines() {
        assert_eq!(values(engine.kernel(Op::LayerNorm(norm), &Epilogue::default())), [1.0, -2.0]);
    }
}

#[test]
fn operands_that_do_not_fit_are_refused() {
    let x = &stored(vec![0.0; 4], [1, 1, 2, 2], Format::FLOAT32, 0);
    let delta = &stored(vec![0.0; 2], [1, 1, 1, 2], Format::FLOAT32, 0);
    let norm = LayerNorm { x, gain: &QTensor::vector(vec![1.0; 2]), offset: None, epsilon: EPSILON };
    for engine in all_engines() {
        assert!(
            engine
                .kernel(
                    Op::LayerNorm(LayerNorm { gain: &QTensor::vector(vec![1.0]), ..norm }),
                    &Epilogue::default()
                )
                .is_err()
        );
        assert!(
            engine
                .kernel(
                    Op::LayerNorm(LayerNorm { offset: Some(&QTensor::vector(vec![1.0])), ..norm }),
                    &Epilogue::default()
                )
                .is_err()
        );
        assert!(engine.kernel(Op::LayerNormGradient { norm, delta }, &Epilogue::default()).is_err());
        assert!(engine.layer_norm_parameter_gradients(norm, delta).is_err());
    }
}
