//! Attention against plain loops. Integer products are compared for equality.

use proptest::prelude::*;
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::exact::Operand;
use super::{all_engines, assert_close, oracle, random, stored, tuned, values};
use crate::engine::compared::Compared;
use crate::engine::*;
use crate::format::Format;
use crate::quant::StoreRequest;
use crate::support::{property_tests, seed};

#[derive(Clone, Copy, Debug)]
struct Size {
    windows: usize,
    tokens: usize,
    heads: usize,
    width: usize,
}

impl Size {
    /// Room for two sets of heads, after one channel that belongs to neither.
    fn tokens_shape(self) -> [usize; 4] {
        [self.windows, 1, self.tokens, 1 + 2 * self.heads * self.width]
    }

    fn scores_shape(self) -> [usize; 4] {
        [self.windows, self.heads, self.tokens, self.tokens]
    }

    /// The first or the second set of heads.
    fn heads_of(self, tensor: &QTensor, set: usize) -> Heads<'_> {
        Heads {
            tensor,
            first_channel: 1 + set * self.heads * self.width,
            count: self.heads,
            width: self.width,
        }
    }

    /// Two sums whose results land on the other's values: a plain one, and a transposed one.
    fn sums<'a>(self, weights: &'a QTensor, tensor: &'a QTensor) -> [WeightedSum<'a>; 2] {
        [0, 1].map(|set| WeightedSum {
            weights,
            is_transposed: set == 1,
            values: self.heads_of(tensor, set),
            factor: [0.3, -1.7][set],
            first_output_channel: self.heads_of(tensor, 1 - set).first_channel,
        })
    }
}

/// A float64 sum of products of values, which is exact for mantissas, rounded once and multiplied by `factor`.
fn rounded_sum(terms: impl Iterator<Item = (f32, f32)>, factor: f32) -> f32 {
    terms.map(|(a, b)| f64::from(a) * f64::from(b)).sum::<f64>() as f32 * factor
}

/// Where a head of a token begins.
fn head_start(heads: Heads, window: usize, token: usize, head: usize) -> usize {
    let [.., tokens, channels] = heads.tensor.shape();
    (window * tokens + token) * channels + heads.first_channel + head * heads.width
}

fn plain_scores(size: Size, queries: Heads, keys: Heads, factor: f32) -> Vec<f32> {
    let query_values = queries.tensor.to_vec();
    let key_values = keys.tensor.to_vec();
    let mut scores = Vec::new();
    for window in 0..size.windows {
        for head in 0..size.heads {
            for i in 0..size.tokens {
                let query = &query_values[head_start(queries, window, i, head)..][..size.width];
                for j in 0..=i {
                    let key = &key_values[head_start(keys, window, j, head)..];
                    scores.push(rounded_sum(query.iter().copied().zip(key.iter().copied()), factor));
                }
                scores.resize(scores.len() + size.tokens - i - 1, 0.0);
            }
        }
    }
    scores
}

fn plain_sums(size: Size, sums: &[WeightedSum]) -> Vec<f32> {
    let shape @ [.., tokens, channels] = size.tokens_shape();
    let mut output = vec![0.0; shape.iter().product()];
    for sum in sums {
        let weights = sum.weights.to_vec();
        let values = sum.values.tensor.to_vec();
        for (plane, weights) in weights.chunks(tokens * tokens).enumerate() {
            let window = plane / size.heads;
            let head = plane % size.heads;
            let values = &values[head_start(sum.values, window, 0, head)..];
            for i in 0..tokens {
                let first = (window * tokens + i) * channels + sum.first_output_channel + head * size.width;
                for d in 0..size.width {
                    let others = if sum.is_transposed { i..tokens } else { 0..i + 1 };
                    let terms =
                        others.map(|j| (weights[i.max(j) * tokens + i.min(j)], values[j * channels + d]));
                    output[first + d] = rounded_sum(terms, sum.factor);
                }
            }
        }
    }
    output
}

/// Both products on every engine. The weights' masked entries are not zero, and must be passed over.
fn check_products(size: Size, x: &QTensor, y: &QTensor, weights: &QTensor, tolerance: f32) {
    let queries = size.heads_of(x, 0);
    let keys = size.heads_of(y, 1);
    let sums = &size.sums(weights, x);
    let [.., channels] = size.tokens_shape();
    for (kernel, expected) in [
        (Attention::Scores { queries, keys, factor: 0.3 }, plain_scores(size, queries, keys, 0.3)),
        (Attention::WeightedSums { sums, channels }, plain_sums(size, sums)),
    ] {
        let run = |engine: &dyn Engine| values(engine.kernel(Op::Attention(kernel), &Epilogue::default()));
        let what = format!("{} of {size:?}", kernel.name());
        assert_close(&run(&*oracle()), &expected, tolerance, &what);
        let results = Vec::from_iter(tuned().iter().map(|engine| run(&**engine)));
        assert_close(&results[0], &expected, tolerance, &what);
        assert!(results.iter().all(|result| *result == results[0]), "{what} depends on the instruction set");
    }
}

fn check_integer_products(rng: &mut ChaCha8Rng, size: Size) {
    let x = Operand::random(rng, size.tokens_shape()).stored;
    let y = Operand::random(rng, size.tokens_shape()).stored;
    let weights = Operand::random(rng, size.scores_shape()).stored;
    check_products(size, &x, &y, &weights, 0.0);
}

fn any_format(rng: &mut ChaCha8Rng) -> Format {
    ["flex16+5", "flex24+5", "float32", "float16", "bfloat16"].choose(rng).unwrap().parse().unwrap()
}

fn sizes() -> impl Strategy<Value = Size> {
    (1..3usize, 1..72usize, 1..3usize, 1..36usize).prop_map(|(windows, tokens, heads, width)| Size {
        windows,
        tokens,
        heads,
        width,
    })
}

proptest! {
    #![proptest_config(property_tests(24))]

    #[test]
    fn integer_products_are_exact(size in sizes(), number: u64) {
        check_integer_products(&mut seed::rng(number, "attention", 0), size);
    }

    #[test]
    fn products_take_any_mix_of_formats(size in sizes(), number: u64) {
        let rng = &mut seed::rng(number, "attention", 0);
        let [x, y, weights] = [size.tokens_shape(), size.tokens_shape(), size.scores_shape()].map(|shape| {
            let format = any_format(rng);
            random(rng, shape, format)
        });
        check_products(size, &x, &y, &weights, 1e-5);
    }
}

#[test]
fn single_tokens_long_windows_and_wide_heads_are_exact() {
    let rng = &mut seed::rng(0, "attention", 0);
    for (tokens, width) in [(1, 1), (2, 1), (64, 32), (129, 3), (301, 2), (35, 131)] {
        check_integer_products(rng, Size { windows: 1, tokens, heads: 2, width });
    }
}

#[test]
fn the_largest_sums_of_a_long_window_are_exact() {
    let size = Size { windows: 1, tokens: 1025, heads: 1, width: 1 };
    let filled =
        |mantissa, shape: [usize; 4]| Operand::new(vec![mantissa; shape.iter().product()], shape, -15).stored;
    let x = filled(i16::MIN, size.tokens_shape());
    check_products(size, &x, &x, &filled(i16::MAX, size.scores_shape()), 0.0);
}

#[test]
fn scores_beyond_48_bits_are_exact() {
    let size = Size { windows: 1, tokens: 1, heads: 1, width: (1 << 18) + 65 };
    let shape = size.tokens_shape();
    let x = Operand::new(vec![i16::MAX; shape.iter().product()], shape, -15).stored;
    let queries = size.heads_of(&x, 0);
    let scores = tuned()[0].kernel(
        Op::Attention(Attention::Scores { queries, keys: queries, factor: 1.0 }),
        &Epilogue::default(),
    );
    assert_eq!(values(scores), plain_scores(size, queries, queries, 1.0));
}

#[test]
fn softmax_and_its_gradient_follow_their_formulas() {
    let rng = &mut seed::rng(0, "softmax", 0);
    for tokens in [1, 2, 17, 64, 97] {
        let shape = [1, 2, tokens, tokens];
        // The powers of these scores overflow unless the largest is taken off first.
        let scores = Vec::from_iter((0..2 * tokens * tokens).map(|_| rng.random_range(195.0..205.0)));
        let scores = &stored(scores, shape, Format::FLEX16, -7);
        let delta = &random(rng, shape, Format::FLOAT16);
        let mut probabilities = Vec::new();
        let mut gradient = Vec::new();
        let deltas = delta.to_vec();
        for (index, (row, deltas)) in scores.to_vec().chunks(tokens).zip(deltas.chunks(tokens)).enumerate() {
            let powers = Vec::from_iter(row[..=index % tokens].iter().map(|&score| f64::from(score).exp()));
            let total: f64 = powers.iter().sum();
            let row = Vec::from_iter(powers.iter().map(|power| (power / total) as f32));
            let mean = rounded_sum(row.iter().copied().zip(deltas.iter().copied()), 1.0);
            gradient.extend(row.iter().zip(deltas).map(|(probability, delta)| probability * (delta - mean)));
            gradient.resize((index + 1) * tokens, 0.0);
            probabilities.extend(row);
            probabilities.resize((index + 1) * tokens, 0.0);
        }
        let exact = &stored(probabilities.clone(), shape, Format::FLOAT32, 0);
        for engine in all_engines() {
            let run = |kernel| values(engine.kernel(Op::Attention(kernel), &Epilogue::default()));
            assert_close(&run(Attention::Softmax { scores }), &probabilities, 1e-6, &engine.describe());
            let backward = Attention::SoftmaxBackward { probabilities: exact, delta };
            assert_close(&run(backward), &gradient, 1e-5, &engine.describe());
        }
    }
}

#[test]
fn a_nan_score_spoils_only_the_visible_part_of_its_row() {
    let nan = f32::NAN;
    let scores = &stored(vec![1.0, nan, nan, nan, 1.0, 1.0, 1.0, 1.0, 1.0], [1, 1, 3, 3], Format::FLOAT32, 0);
    let third = 1.0f32 / 3.0;
    for engine in all_engines() {
        let probabilities =
            values(engine.kernel(Op::Attention(Attention::Softmax { scores }), &Epilogue::default()));
        assert_eq!(
            format!("{probabilities:?}"),
            format!("{:?}", [1.0, 0.0, 0.0, nan, nan, 0.0, third, third, third])
        );
    }
}

#[test]
fn every_kernel_goes_through_the_whole_epilogue() {
    let rng = &mut seed::rng(0, "attention epilogue", 0);
    let size = Size { windows: 2, tokens: 37, heads: 2, width: 5 };
    let x = &random(rng, size.tokens_shape(), Format::FLEX16);
    let weights = &random(rng, size.scores_shape(), Format::FLEX16);
    for kernel in [
        Attention::Scores { queries: size.heads_of(x, 0), keys: size.heads_of(x, 1), factor: 0.3 },
        Attention::WeightedSums { sums: &size.sums(weights, x), channels: 23 },
        Attention::Softmax { scores: weights },
        Attention::SoftmaxBackward { probabilities: weights, delta: weights },
    ] {
        let shape @ [.., channels] = kernel.shape().unwrap();
        let bias = random(rng, [1, 1, 1, channels], Format::FLOAT32);
        let epilogue = Epilogue {
            bias: Some(&bias),
            add: Some(&random(rng, shape, Format::FLOAT16)),
            activation: Activation::LeakyRelu(0.2),
            reduction: Some(Reduction::Squares),
            ..Epilogue::only(StoreRequest::nearest(Format::FLEX16, -12))
        };
        for engine in tuned() {
            (&Compared::new(&*engine, &*oracle()) as &dyn Engine)
                .kernel(Op::Attention(kernel), &epilogue)
                .unwrap();
        }
    }
}

#[test]
fn operands_that_do_not_fit_are_refused() {
    let rng = &mut seed::rng(0, "misfits", 0);
    let size = Size { windows: 1, tokens: 3, heads: 2, width: 4 };
    let x = &random(rng, size.tokens_shape(), Format::FLOAT32);
    let weights = &random(rng, size.scores_shape(), Format::FLOAT32);
    let queries = size.heads_of(x, 0);
    let [sum, _] = size.sums(weights, x);
    for (kernel, symptom) in [
        (Attention::Scores { queries, keys: size.heads_of(x, 2), factor: 1.0 }, "cannot be taken"),
        (Attention::Scores { queries, keys: Heads { width: 3, ..queries }, factor: 1.0 }, "differ"),
        (Attention::WeightedSums { sums: &[], channels: 17 }, "at least one"),
        (Attention::WeightedSums { sums: &[sum, sum], channels: 17 }, "overlap"),
        (Attention::WeightedSums { sums: &[sum], channels: 16 }, "beyond"),
        (
            Attention::WeightedSums { sums: &[WeightedSum { weights: x, ..sum }], channels: 17 },
            "fit the shape",
        ),
        (Attention::Softmax { scores: x }, "one key for each query"),
        (Attention::SoftmaxBackward { probabilities: weights, delta: x }, "not of shape"),
    ] {
        for engine in all_engines() {
            let error = engine.kernel(Op::Attention(kernel), &Epilogue::default()).err().unwrap().to_string();
            assert!(error.contains(symptom), "{error}");
        }
    }
}
