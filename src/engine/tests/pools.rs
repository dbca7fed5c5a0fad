//! Pools and their gradients with every field of a window, against plain loops.

use rand::Rng;

use super::kernels::compare_finished;
use super::{all_engines, assert_close, random, values};
use crate::engine::{Epilogue, Op, Pooling, QTensor, Window};
use crate::format::Format;
use crate::support::seed;

struct Expected {
    output: Vec<f32>,
    gradient: Vec<f32>,
}

fn pool_by_loops(x: &QTensor, delta: &QTensor, pooling: Pooling, window: Window) -> Expected {
    let [_, height, width, channels] = x.shape();
    let [_, rows, columns, _] = delta.shape();
    let x = x.to_vec();
    let mut output = Vec::new();
    let mut gradient = vec![0.0; x.len()];
    for (at, delta) in delta.to_vec().into_iter().enumerate() {
        let pixel = at / channels;
        let image = pixel / (rows * columns);
        let place = [pixel / columns % rows, pixel % columns];
        let position = |input_pixel| (image * height * width + input_pixel) * channels + at % channels;
        let inside = Vec::from_iter(window.pixels([height, width], place).flatten().map(position));
        let padded_taps = |axis: usize, len: usize| {
            let coordinates = (0..window.size[axis])
                .map(|tap| place[axis] * window.stride[axis] + tap * window.dilation[axis]);
            coordinates.filter(|&coordinate| coordinate < len + 2 * window.pad[axis]).count()
        };
        let divisor = match pooling {
            Pooling::Max => {
                let first_max = inside
                    .iter()
                    .copied()
                    .reduce(|best, tap| if x[tap] > x[best] { tap } else { best })
                    .unwrap();
                output.push(x[first_max]);
                gradient[first_max] += delta;
                continue;
            }
            Pooling::Average => inside.len() as f32,
            Pooling::AverageWithPadding => (padded_taps(0, height) * padded_taps(1, width)) as f32,
        };
        output.push(inside.iter().map(|&tap| x[tap]).sum::<f32>() / divisor);
        inside.iter().for_each(|&tap| gradient[tap] += delta / divisor);
    }
    Expected { output, gradient }
}

#[test]
fn pools_follow_every_field_of_the_window() {
    for case in 0..40 {
        let rng = &mut seed::rng(8, "pools", case);
        let size = [(); 2].map(|()| rng.random_range(1..=3));
        // Padding of less than the number of taps leaves every window a tap inside the image.
        let window = Window {
            size,
            stride: [(); 2].map(|()| rng.random_range(1..=4)),
            dilation: [(); 2].map(|()| rng.random_range(1..=2)),
            pad: size.map(|taps| rng.random_range(0..taps)),
            pad_after: size.map(|taps| rng.random_range(0..taps)),
            groups: 1,
        };
        let [height, width] = [(); 2].map(|()| rng.random_range(5..=10));
        let channels = rng.random_range(1..=70);
        let [rows, columns] = window.output([height, width]).unwrap();
        let input_shape = [2, height, width, channels];
        let output_shape = [2, rows, columns, channels];
        // Four bits make ties common.
        let format = if case % 2 == 0 { Format::flex(4, 5) } else { Format::FLOAT16 };
        let x = random(rng, input_shape, format);
        let delta = random(rng, output_shape, Format::FLEX16);
        for pooling in [Pooling::Max, Pooling::Average, Pooling::AverageWithPadding] {
            let what = format!("{pooling:?} of {input_shape:?}, {window:?}");
            let expected = pool_by_loops(&x, &delta, pooling, window);
            let tolerance = if pooling == Pooling::Max { 0.0 } else { 1e-6 };
            for engine in all_engines() {
                let output = engine.kernel(Op::Pool { x: &x, pooling, window }, &Epilogue::default());
                assert_close(&values(output), &expected.output, tolerance, &what);
                let gradient = engine
                    .kernel(Op::PoolGradient { x: &x, delta: &delta, pooling, window }, &Epilogue::default());
                assert_close(&values(gradient), &expected.gradient, tolerance, &what);
            }
            if case < 8 {
                compare_finished(rng, &what, output_shape, |engine, epilogue| {
                    engine.kernel(Op::Pool { x: &x, pooling, window }, epilogue)
                });
                compare_finished(rng, &what, input_shape, |engine, epilogue| {
                    engine.kernel(Op::PoolGradient { x: &x, delta: &delta, pooling, window }, epilogue)
                });
            }
        }
    }
}

fn row(values: &[f32]) -> QTensor {
    QTensor::from_values(values.to_vec(), [1, 1, values.len(), 1])
}

/// The last window holds a pixel, padding, and a tap that only ceil mode adds.
#[test]
fn an_average_in_ceil_mode_counts_only_the_declared_padding() {
    let window = Window { pad_after: [0, 2], ..Window::new([1, 3], 2, [0, 1]) };
    let x = row(&[3.0, 6.0, 9.0, 12.0]);
    for engine in all_engines() {
        let pool = |pooling| values(engine.kernel(Op::Pool { x: &x, pooling, window }, &Epilogue::default()));
        assert_eq!(pool(Pooling::AverageWithPadding), [3.0, 9.0, 6.0]);
        assert_eq!(pool(Pooling::Average), [4.5, 9.0, 12.0]);
    }
}

#[test]
fn neither_padding_nor_nan_takes_a_max_pools_delta() {
    let window = Window::new([1, 3], 2, [0, 1]);
    let x = row(&[f32::NEG_INFINITY, f32::NEG_INFINITY, f32::NAN, 1.0]);
    for engine in all_engines() {
        let gradient = |delta| {
            engine.kernel(
                Op::PoolGradient { x: &x, delta: &row(delta), pooling: Pooling::Max, window },
                &Epilogue::default(),
            )
        };
        assert_eq!(values(gradient(&[2.0, 3.0])), [2.0, 0.0, 0.0, 0.0], "{}", engine.describe());
        assert!(gradient(&[2.0]).is_err());
    }
}
