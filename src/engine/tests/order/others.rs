//! Pools, the sum of squares, sums of tensors, embeddings and the loss.

use rand::Rng;

use super::{assert_gives, assert_same_bits, by_halves, coordinates, in_order, split_len};
use crate::engine::tests::{random, tuned};
use crate::engine::{Elementwise, Op, Pooling, QTensor, Window};
use crate::format::Format;
use crate::support::seed;

#[test]
fn pools_add_taps_and_then_windows_in_row_order() {
    let input @ [images, height, width, channels] = [2, 11, 9, 21];
    let uneven =
        Window { size: [2, 3], stride: [3, 1], dilation: [1, 2], pad: [1, 2], pad_after: [0, 3], groups: 1 };
    for window in [Window::square(3, 2, 1), Window::square(5, 1, 2), Window::whole([height, width]), uneven] {
        for format in [Format::FLOAT32, Format::FLEX16] {
            let rng = &mut seed::rng(5, "pools", 0);
            let [rows, columns] = window.output([height, width]).unwrap();
            let x = &random(rng, input, format);
            let delta = &random(rng, [images, rows, columns, channels], format);
            let values = x.to_vec();
            let mut averages = Vec::new();
            let mut average_gradient = vec![0.0; x.len()];
            let mut max_gradient = vec![0.0; x.len()];
            for ([image, row, column, channel], delta) in coordinates(delta.shape()).zip(delta.to_vec()) {
                let pixels = window.pixels([height, width], [row, column]).flatten();
                let taps =
                    Vec::from_iter(pixels.map(|pixel| (image * height * width + pixel) * channels + channel));
                let divisor = taps.len() as f32;
                averages.push(taps.iter().fold(0.0, |sum, &at| sum + values[at]) / divisor);
                taps.iter().for_each(|&at| average_gradient[at] += delta / divisor);
                let first_max =
                    taps.into_iter().reduce(|best, at| if values[at] > values[best] { at } else { best });
                max_gradient[first_max.unwrap()] += delta;
            }
            let case = &format!("{format:?} under {window:?}");
            assert_gives(Op::Pool { x, pooling: Pooling::Average, window }, &averages, case);
            for (pooling, expected) in [(Pooling::Average, average_gradient), (Pooling::Max, max_gradient)] {
                assert_gives(Op::PoolGradient { x, delta, pooling, window }, &expected, case);
            }
        }
    }
}

#[test]
fn squares_go_into_partial_sums_and_their_splits_are_added_by_halves() {
    let sum_split = |split: &[f32]| {
        let mut partial_sums = [0.0; 16];
        for (position, &value) in split.iter().enumerate() {
            partial_sums[position % 16] += f64::from(value) * f64::from(value);
        }
        partial_sums.iter().sum::<f64>()
    };
    // One number says little about an order, so there are many lengths.
    for len in (1..120_000).step_by(7919).chain([1_100_003]) {
        let x = random(&mut seed::rng(5, "squares", len as u64), [1, 1, 1, len], Format::FLOAT32);
        let expected = by_halves(&Vec::from_iter(x.to_vec().chunks(split_len(len)).map(sum_split)));
        for engine in tuned() {
            let what = format!("{len} values on {}", engine.describe());
            assert_same_bits(&[engine.sum_of_squares(&x).unwrap()], &[expected], &what);
        }
    }
}

#[test]
fn tensors_are_added_from_left_to_right() {
    let rng = &mut seed::rng(5, "tensors", 0);
    let [a, b, c] =
        &[Format::FLEX16, Format::FLOAT32, Format::FLOAT16].map(|format| random(rng, [2, 3, 5, 7], format));
    let terms = [(0.9, a), (-0.3, b), (1.7, c)];
    let values = terms.map(|(factor, tensor)| (factor, tensor.to_vec()));
    let sum = |at: usize| in_order(values.iter().map(|(factor, values)| factor * values[at]));
    assert_gives(
        Op::Elementwise(Elementwise::Sum(&terms)),
        &Vec::from_iter((0..a.len()).map(sum)),
        "three tensors",
    );
}

#[test]
fn an_embeddings_gradient_adds_its_tokens_in_order() {
    let shape @ [windows, _, length, channels] = [5, 1, 9, 13];
    let rng = &mut seed::rng(5, "embedding", 0);
    // Two windows' large deltas cancel, and what they round away shows the order.
    let large = [0.0, 1e13, 0.0, -1e13, 0.0];
    let deltas =
        Vec::from_iter(coordinates(shape).map(|[window, ..]| large[window] + rng.random_range(-1.0f32..1.0)));
    let delta = &QTensor::from_values(deltas.clone(), shape);
    let places = Vec::from_iter((0..windows).flat_map(|_| 0..length));
    let tokens = Vec::from_iter(places.iter().map(|place| place % 4));
    let ids =
        QTensor::from_values(tokens.iter().map(|&token| token as f32).collect(), [windows, 1, length, 1]);
    for (ids, entry_of) in [(Some(&ids), tokens), (None, places)] {
        let mut sums = vec![0.0; channels * length];
        for (at, &delta) in deltas.iter().enumerate() {
            sums[at % channels * length + entry_of[at / channels]] += f64::from(delta);
        }
        let expected = Vec::from_iter(sums.into_iter().map(|sum| sum as f32));
        assert_gives(Op::EmbeddingGradient { ids, delta, entries: length }, &expected, "five windows");
    }
}

#[test]
fn the_loss_adds_its_classes_in_float64() {
    let classes = 1001;
    let logits = &random(&mut seed::rng(5, "loss", 0), [40, 1, 1, classes], Format::FLEX16);
    let mut expected = Vec::new();
    for row in logits.to_vec().chunks(classes) {
        let largest = row.iter().copied().fold(f32::MIN, f32::max);
        let total = row.iter().fold(0.0, |sum, logit| sum + f64::from(libm::expf(logit - largest)));
        expected.extend(row.iter().map(|logit| logit - largest - libm::log(total) as f32));
    }
    assert_gives(Op::LogSoftmax(logits), &expected, "40 rows");
}
