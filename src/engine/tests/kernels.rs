//! Each kernel of the tuned engine against the candle engine, on random shapes and with random epilogues.

use anyhow::Result;
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::{all_engines, assert_close, oracle, random, stored, tuned, values};
use crate::engine::compared::Compared;
use crate::engine::*;
use crate::format::{Format, noise};
use crate::quant::StoreRequest;
use crate::support::seed;

/// One format for each carrier and kind of sum. flex16+5 stands twice, so that it is drawn more often.
pub const FORMATS: [Format; 6] = [
    Format::FLEX16,
    Format::FLEX16,
    Format::FLOAT32,
    Format::FLOAT16,
    Format::ieee(8, 7),
    Format::flex(20, 5),
];

/// Every instruction set must give the same bits, and those must be near the oracle's.
fn compare(what: &str, epilogue: &Epilogue, kernel: impl Fn(&dyn Engine, &Epilogue) -> Result<KernelOutput>) {
    let flat_sums = |output: &KernelOutput| match (&output.sums, epilogue.reduction) {
        (None, None) => Vec::new(),
        (Some(ChannelSums::Float(sums)), Some(_)) => [&sums.values[..], &sums.products].concat(),
        _ => panic!("{what}: the sums are not the ones that were asked for"),
    };
    let narrowed = |sums: &[f64]| Vec::from_iter(sums.iter().map(|&sum| sum as f32));
    let expected = kernel(&*oracle(), epilogue).unwrap();
    let mut first = None;
    for engine in tuned() {
        let actual = kernel(&*engine, epilogue).unwrap();
        let what = format!("{what} on {}", engine.describe());
        let [a, b] = [&actual, &expected].map(|output| output.stored.as_ref().unwrap());
        assert_eq!(a.shape(), b.shape(), "{what}");
        let values = a.to_vec();
        let sums = flat_sums(&actual);
        assert_close(&values, &b.to_vec(), 5e-5, &what);
        assert_close(&narrowed(&sums), &narrowed(&flat_sums(&expected)), 2e-4, &what);
        let bits = (Vec::from_iter(values.into_iter().map(f32::to_bits)), sums);
        assert!(*first.get_or_insert_with(|| bits.clone()) == bits, "{what}: the instruction sets differ");
    }
}

fn numbers(rng: &mut ChaCha8Rng, count: usize) -> Vec<f32> {
    (0..count).map(|_| rng.random_range(-1.0..1.0)).collect()
}

/// Compares a kernel with a result of `shape`, under a random epilogue.
pub fn compare_finished(
    rng: &mut ChaCha8Rng,
    what: &str,
    shape: [usize; 4],
    kernel: impl Fn(&dyn Engine, &Epilogue) -> Result<KernelOutput>,
) {
    let activations = [
        Activation::Identity,
        Activation::Relu,
        Activation::LeakyRelu(0.2),
        Activation::Tanh,
        Activation::Clip { low: -30.0, high: 30.0 },
    ];
    let [derivative, add, x] = [(); 3].map(|()| {
        let format = *FORMATS.choose(rng).unwrap();
        random(rng, shape, format)
    });
    let bias = QTensor::vector(numbers(rng, shape[3]));
    let epilogue = Epilogue {
        bias: rng.random_bool(0.3).then_some(&bias),
        derivative: rng.random_bool(0.3).then_some((*activations.choose(rng).unwrap(), &derivative)),
        add: rng.random_bool(0.3).then_some(&add),
        activation: *activations.choose(rng).unwrap(),
        reduction: *[None, Some(Reduction::Squares), Some(Reduction::Products { x: &x })]
            .choose(rng)
            .unwrap(),
        ..Epilogue::default()
    };
    compare(what, &epilogue, &kernel);

    // Through a real store, the two engines must round the same values to the same codes.
    let format = *FORMATS.choose(rng).unwrap();
    let store = StoreRequest {
        count: rng.random(),
        ..StoreRequest::nearest(format, if format.is_flex() { -10 } else { 0 })
    };
    for engine in tuned() {
        kernel(&Compared::new(&*engine, &*oracle()), &Epilogue { store, ..epilogue }).expect(what);
    }
}

fn compare_convolutions(
    rng: &mut ChaCha8Rng,
    input: [usize; 4],
    outputs: usize,
    window: Window,
    formats: [Format; 2],
) {
    let [images, height, width, inputs] = input;
    let [rows, columns] = window.output([height, width]).unwrap();
    let output = [images, rows, columns, outputs];
    let filter_shape = [window.size[0], window.size[1], inputs, outputs];
    let x = random(rng, input, formats[0]);
    let delta = random(rng, output, formats[0]);
    let filter = random(rng, filter_shape, formats[1]);
    let what = |kernel: &str| {
        format!("{kernel} {input:?} to {outputs}, {window:?}, {} by {}", formats[0], formats[1])
    };
    compare_finished(rng, &what("forward"), output, |engine, epilogue| {
        engine.kernel(Op::Conv { x: &x, filter: &filter, window }, epilogue)
    });
    compare_finished(rng, &what("input gradient"), input, |engine, epilogue| {
        engine.kernel(
            Op::ConvInputGradient { delta: &delta, filter: &filter, window, size: [height, width] },
            epilogue,
        )
    });
    compare_finished(rng, &what("filter gradient"), filter_shape, |engine, epilogue| {
        engine.kernel(Op::ConvFilterGradient { x: &x, delta: &delta, window }, epilogue)
    });
}

#[test]
fn convolutions_agree_on_random_shapes() {
    for case in 0..400 {
        let rng = &mut seed::rng(1, "convolution", case);
        let size = [(); 2].map(|()| rng.random_range(1..=5));
        let stride = rng.random_range(1..=4);
        let pad = [(); 2].map(|()| rng.random_range(0..=3usize).saturating_sub(1));
        let window = Window::new(size, stride, pad);
        let window = if case % 7 == 0 { Window::POINT } else { window };
        let [height, width] = window.size.map(|size| size + rng.random_range(0..=14usize).saturating_sub(3));
        let [inputs, outputs] =
            [(); 2].map(|()| *[1, 2, 3, 7, 10, 16, 17, 32, 35, 48, 70].choose(rng).unwrap());
        let format = *FORMATS.choose(rng).unwrap();
        let other = if rng.random_bool(0.2) { *FORMATS.choose(rng).unwrap() } else { format };
        let images = rng.random_range(1..=5);
        compare_convolutions(rng, [images, height, width, inputs], outputs, window, [format, other]);
    }
}

/// Large enough to be cut into bands, blocks, passes and groups.
#[test]
fn convolutions_agree_on_the_models_shapes() {
    let cases = [
        ([3, 32, 32, 64], 16, Window::POINT),
        ([5, 32, 32, 16], 16, Window::square(3, 1, 1)),
        ([4, 32, 32, 64], 128, Window::square(1, 2, 0)),
        ([2, 99, 99, 3], 64, Window::square(11, 4, 3)),
        ([3, 13, 13, 97], 290, Window::square(3, 1, 1)),
        ([7, 6, 6, 75], 601, Window::square(6, 1, 0)),
        ([300, 1, 1, 1100], 530, Window::POINT),
        ([2, 62, 62, 3], 20, Window::square(4, 2, 1)),
        ([21, 8, 8, 64], 96, Window::square(4, 2, 1)),
        ([2, 17, 17, 40], 48, Window::new([1, 7], 1, [0, 3])),
    ];
    let rng = &mut seed::rng(2, "convolution", 0);
    for (input, outputs, window) in cases {
        for format in [Format::FLEX16, Format::FLOAT32, Format::FLOAT16] {
            compare_convolutions(rng, input, outputs, window, [format; 2]);
        }
    }
}

#[test]
fn a_sum_takes_any_number_of_terms_but_none() {
    let one = stored(vec![1.0; 70], [1, 1, 7, 10], Format::FLEX16, -8);
    let terms = [1.0, 2.0, 4.0, 8.0, 16.0].map(|factor| (factor, &one));
    for engine in all_engines() {
        for (count, expected) in [(1, 1.0), (3, 7.0), (4, 15.0), (5, 31.0)] {
            let sum = engine
                .kernel(Op::Elementwise(Elementwise::Sum(&terms[..count])), &Epilogue::default())
                .unwrap();
            assert_eq!(sum.tensor().unwrap().to_vec(), [expected; 70]);
        }
        assert!(engine.kernel(Op::Elementwise(Elementwise::Sum(&[])), &Epilogue::default()).is_err());
    }
}

#[test]
fn pooling_agrees_with_overlaps_and_ties() {
    for case in 0..60 {
        let rng = &mut seed::rng(3, "pooling", case);
        let size = rng.random_range(1..=4);
        let window = Window::square(size, rng.random_range(1..=3), rng.random_range(0..=size / 2));
        let input = [
            rng.random_range(1..=3),
            rng.random_range(4..=11),
            rng.random_range(4..=11),
            rng.random_range(1..=80),
        ];
        let [rows, columns] = window.output([input[1], input[2]]).unwrap();
        let output = [input[0], rows, columns, input[3]];
        // Four bits make ties common.
        let x = random(rng, input, [Format::flex(4, 5), Format::FLOAT16][case as usize % 2]);
        let delta = random(rng, output, Format::FLEX16);
        for pooling in [Pooling::Max, Pooling::Average] {
            let what = format!("{pooling:?} of {input:?}, {window:?}");
            compare_finished(rng, &what, output, |engine, epilogue| {
                engine.kernel(Op::Pool { x: &x, pooling, window }, epilogue)
            });
            compare_finished(rng, &what, input, |engine, epilogue| {
                engine.kernel(Op::PoolGradient { x: &x, delta: &delta, pooling, window }, epilogue)
            });
        }
    }
}

#[test]
fn maps_agree() {
    for case in 0..40 {
        let rng = &mut seed::rng(4, "map", case);
        let shape = [
            rng.random_range(1..=5),
            rng.random_range(1..=16),
            rng.random_range(1..=16),
            rng.random_range(1..=100),
        ];
        let [a, b, c] = [0, 1, 2].map(|index| {
            random(rng, shape, FORMATS[(case as usize + index * (case as usize % 2)) % FORMATS.len()])
        });
        let [centre, gain, offset, other_gain] = [(); 4].map(|()| QTensor::vector(numbers(rng, shape[3])));
        let affine = &Affine { centre, gain, offset };
        let square = Elementwise::MeanSquare { state: None, decay: 0.9, gradient: &c, factor: 0.5 };
        let state =
            &tuned()[0].kernel(Op::Elementwise(square), &Epilogue::default()).unwrap().tensor().unwrap();
        let maps = [
            Elementwise::Sum(&[(0.5, &a), (-2.0, &b), (0.1, &c)]),
            Elementwise::Normalize { x: &a, affine },
            Elementwise::NormalizeBackward { delta: &b, gain: &other_gain, x: &a, affine },
            square,
            Elementwise::MeanSquare { state: Some(&a), decay: 0.9, gradient: &b, factor: 0.5 },
            Elementwise::RmsStep { weight: &a, gradient: &b, factor: -0.01, state, epsilon: 1e-3 },
            Elementwise::Dropout { x: &a, keep: 0.5, gain: 1.25, key: rng.random() },
            Elementwise::Product { a: &a, b: &b },
        ];
        for (index, map) in maps.into_iter().enumerate() {
            compare_finished(rng, &format!("map {index} of {shape:?}"), shape, |engine, epilogue| {
                engine.kernel(Op::Elementwise(map), epilogue)
            });
        }
        let dropout = Elementwise::Dropout { x: &a, keep: 0.5, gain: 1.0, key: rng.random() };
        let half = oracle().kernel(Op::Elementwise(dropout), &Epilogue::default()).unwrap().tensor().unwrap();
        for engine in tuned() {
            assert_eq!(engine.count_equal(&a, &half).unwrap(), oracle().count_equal(&a, &half).unwrap());
        }
    }
}

#[test]
fn products_and_dropout_give_exact_values() {
    let shape = [1, 1, 7, 10];
    let a = stored(Vec::from_iter((0..70).map(|at| at as f32 / 4.0)), shape, Format::FLEX16, -8);
    let b = stored(vec![-1.5; 70], shape, Format::FLOAT16, 0);
    let key = 0x1234_5678_9abc;
    let products = Vec::from_iter((0..70).map(|at| at as f32 * -0.375));
    let kept = Vec::from_iter((0..70).map(|at| if noise(key, at) < 0.25 { at as f32 } else { 0.0 }));
    for engine in all_engines() {
        let run = |map| values(engine.kernel(Op::Elementwise(map), &Epilogue::default()));
        assert_eq!(run(Elementwise::Product { a: &a, b: &b }), products);
        assert_eq!(run(Elementwise::Dropout { x: &a, keep: 0.25, gain: 4.0, key }), kept);
    }
}
