//! Layer norm's sums along a token's channels, and its parameters' sums over the tokens.

use super::{assert_gives, assert_same_bits, by_halves, row_sum, split_len};
use crate::engine::tests::{random, tuned};
use crate::engine::{LayerNorm, Op};
use crate::format::Format;
use crate::support::seed;

const EPSILON: f32 = 1e-5;

fn mean(terms: impl ExactSizeIterator<Item = f32>) -> f32 {
    let count = terms.len();
    row_sum(terms) / count as f32
}

/// A token's normalized values, and the inverse of its deviation.
fn normalize(token: &[f32]) -> (Vec<f32>, f32) {
    let centre = mean(token.iter().copied());
    let centred = token.iter().map(|x| x - centre);
    let inverse_deviation = 1.0 / (mean(centred.clone().map(|x| x * x)) + EPSILON).sqrt();
    (centred.map(|x| x * inverse_deviation).collect(), inverse_deviation)
}

#[test]
fn layer_norm_and_its_gradient_take_row_sums() {
    for (channels, format) in [(5, Format::FLOAT32), (123, Format::FLEX16), (200, Format::FLOAT16)] {
        let rng = &mut seed::rng(3, "norm", 0);
        let [x, delta] = &[(); 2].map(|()| random(rng, [2, 1, 70, channels], format));
        let [gain, offset] = &[(); 2].map(|()| random(rng, [1, 1, 1, channels], format));
        let [gains, offsets] = [gain, offset].map(|vector| vector.to_vec());
        let mut outputs = Vec::new();
        let mut gradient = Vec::new();
        for (token, delta) in x.to_vec().chunks(channels).zip(delta.to_vec().chunks(channels)) {
            let (normalized, inverse_deviation) = normalize(token);
            outputs.extend((0..channels).map(|c| normalized[c].mul_add(gains[c], offsets[c])));

            let delta = Vec::from_iter((0..channels).map(|c| delta[c] * gains[c]));
            let mean_delta = mean(delta.iter().copied());
            let mean_product = mean((0..channels).map(|c| delta[c] * normalized[c]));
            let centred = (0..channels).map(|c| delta[c] - mean_delta - normalized[c] * mean_product);
            gradient.extend(centred.map(|delta| delta * inverse_deviation));
        }
        let norm = LayerNorm { x, gain, offset: Some(offset), epsilon: EPSILON };
        let case = &format!("{channels} channels");
        assert_gives(Op::LayerNorm(norm), &outputs, case);
        assert_gives(Op::LayerNormGradient { norm, delta }, &gradient, case);
    }
}

#[test]
fn the_parameters_splits_are_added_by_halves() {
    // These have one split, seven of the least length, and 64 longer ones.
    for (tokens, channels, format) in
        [(30, 7, Format::FLOAT16), (850, 123, Format::FLEX16), (8800, 123, Format::FLOAT32)]
    {
        let rng = &mut seed::rng(3, "parameters", 0);
        let [x, delta] = &[(); 2].map(|()| random(rng, [1, 1, tokens, channels], format));
        let normalized = Vec::from_iter(x.to_vec().chunks(channels).flat_map(|token| normalize(token).0));
        let terms = Vec::from_iter(delta.to_vec().into_iter().zip(normalized));
        let split_tokens = split_len(tokens * channels).div_ceil(channels);
        let sums_by = |add: fn(f32, &(f32, f32)) -> f32| {
            let sum_channel = |channel: usize| {
                let splits = terms.chunks(split_tokens * channels);
                by_halves(&Vec::from_iter(
                    splits.map(|split| split[channel..].iter().step_by(channels).fold(0.0, add)),
                ))
            };
            Vec::from_iter((0..channels).map(sum_channel))
        };
        let gain_gradient = sums_by(|sum, &(delta, normalized)| delta.mul_add(normalized, sum));
        let offset_gradient = sums_by(|sum, &(delta, _)| sum + delta);

        let gain = &random(rng, [1, 1, 1, channels], format);
        let norm = LayerNorm { x, gain, offset: None, epsilon: EPSILON };
        for engine in tuned() {
            let gradients = engine.layer_norm_parameter_gradients(norm, delta).unwrap();
            let what = &format!("{tokens} tokens on {}", engine.describe());
            assert_same_bits(&gradients.gain, &gain_gradient, what);
            assert_same_bits(&gradients.offset, &offset_gradient, what);
        }
    }
}
