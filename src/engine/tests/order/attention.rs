//! Attention's products, and the sums in its softmax.

use std::f32::consts::LOG2_E;
use std::f64::consts::LN_2;

use super::{assert_gives, chain, coordinates, in_order, row_sum};
use crate::engine::tests::random;
use crate::engine::{Attention, Heads, Op, WeightedSum};
use crate::format::Format;
use crate::support::seed;

const HEADS: usize = 2;
const FACTOR: f32 = 0.3;

/// Windows, tokens, a head's width, and the format. Chains of tokens grow longer after 128.
const CASES: [(usize, usize, usize, Format); 5] = [
    (2, 45, 19, Format::FLOAT32),
    (1, 9, 150, Format::FLOAT32),
    (1, 128, 3, Format::FLOAT16),
    (1, 129, 5, Format::FLOAT32),
    (1, 261, 3, Format::flex(24, 5)),
];

#[test]
fn a_score_is_one_chain() {
    for (windows, tokens, width, format) in CASES {
        let channels = 2 * HEADS * width;
        let tensor = &random(&mut seed::rng(2, "scores", 0), [windows, 1, tokens, channels], format);
        let values = tensor.to_vec();
        let of_head =
            |window, token, head| &values[(window * tokens + token) * channels + head * width..][..width];
        let score = |[window, head, query, key]: [usize; 4]| {
            let queries = of_head(window, query, head).iter().copied();
            let keys = of_head(window, key, HEADS + head).iter().copied();
            if key <= query { chain(&Vec::from_iter(queries.zip(keys))) * FACTOR } else { 0.0 }
        };
        let expected = Vec::from_iter(coordinates([windows, HEADS, tokens, tokens]).map(score));

        let queries = Heads { tensor, first_channel: 0, count: HEADS, width };
        let keys = Heads { first_channel: HEADS * width, ..queries };
        let op = Op::Attention(Attention::Scores { queries, keys, factor: FACTOR });
        assert_gives(op, &expected, &format!("{tokens} tokens"));
    }
}

#[test]
fn weighted_sums_have_a_chain_for_each_block_of_tokens() {
    for ((windows, tokens, width, format), is_transposed) in
        CASES.into_iter().flat_map(|case| [(case, false), (case, true)])
    {
        let rng = &mut seed::rng(2, "sums", 0);
        let channels = HEADS * width;
        let tensor = &random(rng, [windows, 1, tokens, channels], format);
        let weights = &random(rng, [windows, HEADS, tokens, tokens], format);
        let [values, weight_values] = [tensor, weights].map(|tensor| tensor.to_vec());
        let block = if tokens <= 128 { 32 } else { 64 };
        let weighted_sum = |[window, token, head, member]: [usize; 4]| {
            let term = |other: usize| {
                let [query, key] = if is_transposed { [other, token] } else { [token, other] };
                let weight = weight_values[((window * HEADS + head) * tokens + query) * tokens + key];
                let value = values[(window * tokens + other) * channels + head * width + member];
                (if key <= query { weight } else { 0.0 }, value)
            };
            let terms = Vec::from_iter((0..tokens).map(term));
            let chains = Vec::from_iter(terms.chunks(block).map(chain));
            let unmasked = if is_transposed { &chains[token / block..] } else { &chains[..=token / block] };
            in_order(unmasked.iter().copied()) * FACTOR
        };
        let expected = Vec::from_iter(coordinates([windows, tokens, HEADS, width]).map(weighted_sum));

        let values = Heads { tensor, first_channel: 0, count: HEADS, width };
        let sums = &[WeightedSum { weights, is_transposed, values, factor: FACTOR, first_output_channel: 0 }];
        let op = Op::Attention(Attention::WeightedSums { sums, channels });
        assert_gives(op, &expected, &format!("{tokens} tokens, transposed: {is_transposed}"));
    }
}

/// The engine's polynomial for e^x, from −87 to 0.
fn exp(x: f32) -> f32 {
    let ln_2_high = 355.0 / 512.0;
    let ln_2_low = (LN_2 - f64::from(ln_2_high)) as f32;
    let exponent = (x * LOG2_E).round_ties_even();
    let remainder = x - exponent * ln_2_high - exponent * ln_2_low;
    let mut series: f32 = 1.0 / 40320.0;
    for factorial in [5040.0, 720.0, 120.0, 24.0, 6.0, 2.0] {
        series = series.mul_add(remainder, 1.0 / factorial);
    }
    let power = crate::format::power_of_two(exponent as i32) as f32;
    series.mul_add(remainder * remainder, remainder).mul_add(power, power)
}

#[test]
fn softmax_and_its_gradient_take_row_sums() {
    for format in [Format::FLOAT32, Format::FLEX16] {
        let tokens = 131;
        let rng = &mut seed::rng(2, "softmax", 0);
        let [x, delta] = &[(); 2].map(|()| random(rng, [1, HEADS, tokens, tokens], format));
        let mut softmax = Vec::new();
        let mut gradient = Vec::new();
        for (row, (x, delta)) in x.to_vec().chunks(tokens).zip(delta.to_vec().chunks(tokens)).enumerate() {
            let visible = &x[..=row % tokens];
            let largest = visible.iter().copied().fold(f32::MIN, f32::max);
            let powers = visible.iter().map(|score| exp(score - largest));
            let inverse_sum = 1.0 / row_sum(powers.clone());
            softmax.extend(powers.map(|power| power * inverse_sum));
            softmax.resize((row + 1) * tokens, 0.0);

            let mean_delta = row_sum(visible.iter().zip(delta).map(|(p, delta)| p * delta));
            gradient.extend(visible.iter().zip(delta).map(|(p, delta)| p * (delta - mean_delta)));
            gradient.resize((row + 1) * tokens, 0.0);
        }
        let case = &format!("{format:?}");
        assert_gives(Op::Attention(Attention::Softmax { scores: x }), &softmax, case);
        assert_gives(Op::Attention(Attention::SoftmaxBackward { probabilities: x, delta }), &gradient, case);
    }
}
