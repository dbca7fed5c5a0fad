//! Channel sums of floats, from kernels that divide their output in every way.

use rand::Rng;

use super::assert_same_bits;
use crate::engine::tests::{random, tuned};
use crate::engine::{ChannelSums, Epilogue, Op, Pooling, QTensor, Reduction, Window};
use crate::format::Format;
use crate::quant::StoreRequest;
use crate::support::seed;

/// Σv and Σv² of one chain.
fn chain_of_squares(values: &[f32]) -> [f64; 2] {
    let centred = values.iter().map(|value| value - values[0]);
    let sum = f64::from(centred.clone().fold(0.0, |sum, term| sum + term));
    let squares = f64::from(centred.fold(0.0, |sum, term| term.mul_add(term, sum)));
    let pivot = f64::from(values[0]);
    let total = sum + values.len() as f64 * pivot;
    [total, squares + pivot * (sum + total)]
}

/// Σv and Σ v · x of one chain.
fn chain_of_products(values: &[f32], factors: &[f32]) -> [f64; 2] {
    let sum = f64::from(values.iter().fold(0.0, |sum, value| sum + value));
    let products = values.iter().zip(factors).fold(0.0, |sum, (value, x)| value.mul_add(x - factors[0], sum));
    [sum, f64::from(products) + f64::from(factors[0]) * sum]
}

fn along_tree(chains: &[[f64; 2]]) -> [f64; 2] {
    if let [only] = chains {
        return *only;
    }
    let (left, right) = chains.split_at(chains.len().next_power_of_two() / 2);
    let [left, right] = [left, right].map(along_tree);
    [left[0] + right[0], left[1] + right[1]]
}

/// For each channel, the sum of the values and then that of the products.
fn scalar_sums(stored: &QTensor, reduction: Reduction) -> Vec<f64> {
    let channels = stored.shape()[3];
    let values = stored.to_vec();
    let factors = reduction.factor().map(QTensor::to_vec);
    let sum_channel = |channel: usize| {
        let of_channel =
            |values: &Vec<f32>| Vec::from_iter(values[channel..].iter().copied().step_by(channels));
        let values = of_channel(&values);
        let chains = values.chunks(16);
        along_tree(&match factors.as_ref().map(of_channel) {
            None => Vec::from_iter(chains.map(chain_of_squares)),
            Some(x) => {
                Vec::from_iter(chains.zip(x.chunks(16)).map(|(values, x)| chain_of_products(values, x)))
            }
        })
    };
    (0..channels).flat_map(sum_channel).collect()
}

/// Checks the sums of an op's result: as it is stored, in a measuring pass, and taken afterwards.
fn check(op: Op, store: StoreRequest, factor_format: Format) {
    let stored = &tuned()[0].kernel(op, &Epilogue::only(store)).unwrap().tensor().unwrap();
    let x = &random(&mut seed::rng(4, "factor", 0), stored.shape(), factor_format);
    let reductions = [Reduction::Squares, Reduction::Products { x }];
    for reduction in reductions.into_iter().filter(|reduction| !reduction.is_exact(store.format)) {
        let expected = scalar_sums(stored, reduction);
        let storing = Epilogue { reduction: Some(reduction), ..Epilogue::only(store) };
        let measuring = Epilogue { store: StoreRequest { measure_only: true, ..store }, ..storing };
        let afterwards = (Op::ChannelSums { x: stored, reduction }, Epilogue::default());
        for engine in tuned() {
            for (op, epilogue) in [(op, storing), (op, measuring), afterwards] {
                let sums = engine.run(op, &epilogue).unwrap().into_sums().unwrap();
                let sums = engine.read_one(&sums).unwrap().sums().unwrap();
                let ChannelSums::Float(sums) = &*sums else { panic!("these sums cannot be exact") };
                let actual =
                    Vec::from_iter(sums.values.iter().zip(&sums.products).flat_map(|(&a, &b)| [a, b]));
                let what = format!("{} of {:?} on {}", op.name(), stored.shape(), engine.describe());
                assert_same_bits(&actual, &expected, &what);
            }
        }
    }
}

/// Values of very different sizes, so that even the additions in float64 round.
fn uneven(shape: [usize; 4]) -> QTensor {
    let rng = &mut seed::rng(4, "uneven", 0);
    let channels = shape[3];
    let mut values = Vec::new();
    for _ in 0..shape[..3].iter().product::<usize>().div_ceil(16) {
        let size = rng.random_range(-25.0f32..0.0).exp2();
        values.extend((0..16 * channels).map(|_| size * rng.random_range(-1.0..1.0)));
    }
    values.truncate(shape.iter().product());
    QTensor::from_values(values, shape)
}

#[test]
fn channel_sums_are_chains_and_a_tree_whatever_the_tasks() {
    // A copy's tasks end in the middle of a pixel. In the last shape, a chain is longer than a task.
    for shape in [[1, 1, 1, 3], [1, 3, 5, 70], [3, 25, 25, 37], [7, 99, 99, 1], [1, 5, 7, 1100]] {
        check(Op::Copy(&uneven(shape)), StoreRequest::EXACT, Format::FLOAT32);
    }
}

#[test]
fn every_format_without_exact_sums_has_the_same_order() {
    let x = &uneven([2, 23, 23, 19]);
    for (format, shift, factor_format) in [
        (Format::FLOAT16, 0, Format::FLOAT16),
        (Format::BFLOAT16, 0, Format::BFLOAT16),
        (Format::FLOAT16, -3, Format::FLEX16),
        (Format::flex(24, 5), -22, Format::flex(24, 5)),
        (Format::FLEX16, -14, Format::FLOAT32),
    ] {
        check(Op::Copy(x), StoreRequest::nearest(format, shift), factor_format);
    }
}

#[test]
fn channel_sums_do_not_depend_on_the_kernel() {
    let rng = &mut seed::rng(4, "kernels", 0);
    let x = &uneven([3, 25, 25, 37]);
    let few_pixels = &uneven([3, 7, 7, 2]);
    let [filter, wide_filter, depthwise_filter, delta] =
        &[[1, 1, 37, 21], [1, 1, 2, 290], [3, 3, 1, 37], [3, 13, 13, 37]]
            .map(|shape| random(rng, shape, Format::FLOAT32));
    let window = Window::square(3, 2, 1);
    for op in [
        Op::Conv { x, filter, window: Window::POINT },
        // Its tasks take only some of a pixel's channels.
        Op::Conv { x: few_pixels, filter: wide_filter, window: Window::POINT },
        Op::Conv { x, filter: depthwise_filter, window: Window { groups: 37, ..Window::square(3, 1, 1) } },
        Op::Pool { x, pooling: Pooling::Average, window },
        Op::PoolGradient { x, delta, pooling: Pooling::Max, window },
    ] {
        check(op, StoreRequest::EXACT, Format::FLOAT32);
    }
}
