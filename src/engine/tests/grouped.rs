//! Grouped convolutions against plain loops.

use std::sync::LazyLock;

use proptest::prelude::*;
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use rayon::{ThreadPool, ThreadPoolBuilder};

use super::{assert_close, random, tuned};
use crate::engine::tensor::Buffer;
use crate::engine::{Activation, Engine, Epilogue, KernelOutput, Op, QTensor, Reduction, Window};
use crate::format::Format;
use crate::quant::StoreRequest;
use crate::support::{property_tests, seed};

#[derive(Clone, Copy, Debug)]
enum Kernel {
    Forward,
    InputGradient,
    FilterGradient,
}

const KERNELS: [Kernel; 3] = [Kernel::Forward, Kernel::InputGradient, Kernel::FilterGradient];

static POOLS: LazyLock<[ThreadPool; 2]> = LazyLock::new(|| {
    [1, 3].map(|threads| ThreadPoolBuilder::new().num_threads(threads).stack_size(16 << 20).build().unwrap())
});

#[derive(Clone, Copy, Debug)]
struct Geometry {
    input: [usize; 4],
    outputs: usize,
    window: Window,
}

impl Geometry {
    fn depthwise(input: [usize; 4], window: Window) -> Self {
        let [.., channels] = input;
        Self { input, outputs: channels, window: Window { groups: channels, ..window } }
    }
}

/// The operands of all three kernels.
struct Convolution {
    x: QTensor,
    filter: QTensor,
    delta: QTensor,
    window: Window,
}

impl Convolution {
    fn new(geometry: Geometry, mut operand: impl FnMut([usize; 4]) -> QTensor) -> Self {
        let Geometry { input, outputs, window } = geometry;
        let [images, height, width, inputs] = input;
        let [rows, columns] = window.output([height, width]).unwrap();
        let [filter_height, filter_width] = window.size;
        Self {
            x: operand(input),
            filter: operand([filter_height, filter_width, inputs / window.groups, outputs]),
            delta: operand([images, rows, columns, outputs]),
            window,
        }
    }

    fn run(&self, kernel: Kernel, engine: &dyn Engine, epilogue: &Epilogue) -> anyhow::Result<KernelOutput> {
        let Self { x, filter, delta, window } = self;
        let [_, height, width, _] = x.shape();
        match kernel {
            Kernel::Forward => engine.kernel(Op::Conv { x, filter, window: *window }, epilogue),
            Kernel::InputGradient => engine.kernel(
                Op::ConvInputGradient { delta, filter, window: *window, size: [height, width] },
                epilogue,
            ),
            Kernel::FilterGradient => {
                engine.kernel(Op::ConvFilterGradient { x, delta, window: *window }, epilogue)
            }
        }
    }

    /// Calls `visit` with the positions in the input, the filter and the output that each product joins.
    fn each_product(&self, mut visit: impl FnMut(usize, usize, usize)) {
        let [images, height, width, inputs] = self.x.shape();
        let [_, rows, columns, outputs] = self.delta.shape();
        let group_inputs = inputs / self.window.groups;
        let group_outputs = outputs / self.window.groups;
        for pixel in 0..images * rows * columns {
            let image = pixel / (rows * columns);
            let under = self.window.pixels([height, width], [pixel / columns % rows, pixel % columns]);
            for (tap, x_pixel) in under.enumerate() {
                let Some(x_pixel) = x_pixel else { continue };
                for output in 0..outputs {
                    let first_input = output / group_outputs * group_inputs;
                    for input in 0..group_inputs {
                        let in_x = (image * height * width + x_pixel) * inputs + first_input + input;
                        visit(
                            in_x,
                            (tap * group_inputs + input) * outputs + output,
                            pixel * outputs + output,
                        );
                    }
                }
            }
        }
    }

    /// Each kernel's result, summed in float64 and rounded once. Float64 holds these tests' integer sums exactly.
    fn plain_results(&self) -> [QTensor; 3] {
        let values = |tensor: &QTensor| Vec::from_iter(tensor.to_vec().into_iter().map(f64::from));
        let [x, filter, delta] = [&self.x, &self.filter, &self.delta].map(values);
        let mut output = vec![0.0; delta.len()];
        let mut input_gradient = vec![0.0; x.len()];
        let mut filter_gradient = vec![0.0; filter.len()];
        self.each_product(|in_x, in_filter, in_output| {
            output[in_output] += x[in_x] * filter[in_filter];
            input_gradient[in_x] += delta[in_output] * filter[in_filter];
            filter_gradient[in_filter] += x[in_x] * delta[in_output];
        });
        [(output, &self.delta), (input_gradient, &self.x), (filter_gradient, &self.filter)].map(
            |(sums, like)| {
                let rounded = sums.into_iter().map(|sum| sum as f32).collect();
                QTensor::from_values(rounded, like.shape())
            },
        )
    }

    /// A kernel's result in float32, which must have the same bits on every instruction set and thread count.
    fn repeatable_result(&self, kernel: Kernel) -> Vec<f32> {
        let mut results = Vec::new();
        for engine in tuned() {
            for pool in &*POOLS {
                let written = pool.install(|| self.run(kernel, &*engine, &Epilogue::default()));
                let values = written.unwrap().tensor().unwrap().to_vec();
                results.push(Vec::from_iter(values.into_iter().map(f32::to_bits)));
            }
        }
        assert!(results.iter().all(|bits| *bits == results[0]), "{kernel:?} is not repeatable");
        results[0].iter().map(|&bits| f32::from_bits(bits)).collect()
    }

    /// The kernel must treat its sums as a copy through the same epilogue treats `expected`.
    fn check_epilogue(&self, rng: &mut ChaCha8Rng, kernel: Kernel, expected: &QTensor) {
        let shape @ [.., channels] = expected.shape();
        let bias = Vec::from_iter((0..channels).map(|_| rng.random_range(-1.0..1.0)));
        let shortcut = random(rng, shape, Format::FLEX16);
        let gate = random(rng, shape, Format::FLEX16);
        let epilogue = Epilogue {
            bias: Some(&QTensor::vector(bias)),
            derivative: Some((Activation::Relu, &gate)),
            add: Some(&shortcut),
            activation: Activation::Relu,
            store: StoreRequest::nearest(Format::FLEX16, -10),
            reduction: Some(Reduction::Squares),
            ..Epilogue::default()
        };
        let engine = tuned().remove(0);
        let actual = self.run(kernel, &*engine, &epilogue).unwrap();
        let expected = engine.store(expected, &epilogue).unwrap();
        assert_eq!(actual.sums, expected.sums, "{kernel:?}");
        let [actual, expected] = [actual, expected].map(|written| written.tensor().unwrap());
        assert_eq!(actual.shape(), shape);
        assert!(actual.to_vec() == expected.to_vec(), "{kernel:?} stores other values");
    }

    fn check_exact(&self, rng: &mut ChaCha8Rng) {
        for (kernel, expected) in KERNELS.into_iter().zip(self.plain_results()) {
            assert!(self.repeatable_result(kernel) == expected.to_vec(), "{kernel:?} is not exact");
            self.check_epilogue(rng, kernel, &expected);
        }
    }
}

fn flex16(mantissas: Vec<i16>, shape: [usize; 4]) -> QTensor {
    let max_mantissa = mantissas.iter().map(|mantissa| mantissa.unsigned_abs()).max().unwrap().into();
    QTensor::new(Buffer::I16(mantissas), shape, Format::FLEX16, -15, max_mantissa)
}

/// The kinds of mantissa lead to sums of one run, of several runs, and of runs of a single product.
fn random_mantissas(rng: &mut ChaCha8Rng, shape: [usize; 4]) -> QTensor {
    let kind = rng.random_range(0..7);
    let mantissa = |_| match kind {
        0 => rng.random_range(-128..128),
        1 => rng.random_range(15_000..20_000),
        2 => rng.random(),
        3 => rng.random_range(30_000..=i16::MAX),
        4 => *[i16::MIN, i16::MAX].choose(rng).unwrap(),
        5 => *[i16::MIN, 0, 0, 1, -1, 0, 0, 0].choose(rng).unwrap(),
        _ => i16::MIN,
    };
    flex16((0..shape.iter().product()).map(mantissa).collect(), shape)
}

fn check_integers(key: u64, geometry: Geometry) {
    let rng = &mut seed::rng(key, "grouped", 0);
    Convolution::new(geometry, |shape| random_mantissas(rng, shape)).check_exact(rng);
}

/// Each operand gets a carrier of its own.
fn check_mixed_formats(key: u64, geometry: Geometry) {
    let rng = &mut seed::rng(key, "grouped", 0);
    let convolution = Convolution::new(geometry, |shape| {
        let format = ["float32", "float16", "bfloat16", "flex16+5", "flex20+6"].choose(rng).unwrap();
        random(rng, shape, format.parse().unwrap())
    });
    for (kernel, expected) in KERNELS.into_iter().zip(convolution.plain_results()) {
        let actual = convolution.repeatable_result(kernel);
        assert_close(&actual, &expected.to_vec(), 1e-5, &format!("{kernel:?}"));
    }
}

/// The input's height and width: the least that the window fits, and then `margin` more.
fn fitting_size(window: Window, margin: [usize; 2]) -> [usize; 2] {
    let least = |axis: usize| window.extent(axis).saturating_sub(window.pad[axis] + window.pad_after[axis]);
    [0, 1].map(|axis| least(axis).max(1) + margin[axis])
}

prop_compose! {
    fn depthwise()(
        images in 1..=3usize,
        size in [1..=5usize, 1..=7usize],
        stride in [1..=3usize, 1..=3usize],
        dilation in [1..=3usize, 1..=3usize],
        pad in [0..=3usize, 0..=3usize],
        pad_after in [0..=3usize, 0..=3usize],
        margin in [0..=5usize, 0..=10usize],
        channels in prop_oneof![2..=9usize, 15..=17usize, 31..=35usize],
    ) -> Geometry {
        let window = Window { size, stride, dilation, pad, pad_after, groups: channels };
        let [height, width] = fitting_size(window, margin);
        Geometry::depthwise([images, height, width, channels], window)
    }
}

prop_compose! {
    fn bundled()(
        images in 1..=3usize,
        size in [1..=3usize, 1..=3usize],
        stride in [1..=3usize, 1..=3usize],
        dilation in [1..=2usize, 1..=2usize],
        pad in [0..=2usize, 0..=2usize],
        pad_after in [0..=2usize, 0..=2usize],
        margin in [0..=4usize, 0..=4usize],
        groups in 2..=9usize,
        group_inputs in prop_oneof![3 => 1..=4usize, 1 => Just(17)],
        group_outputs in 1..=5usize,
    ) -> Geometry {
        let window = Window { size, stride, dilation, pad, pad_after, groups };
        let [height, width] = fitting_size(window, margin);
        Geometry { input: [images, height, width, groups * group_inputs], outputs: groups * group_outputs, window }
    }
}

proptest! {
    #![proptest_config(property_tests(100))]

    #[test]
    fn depthwise_integer_sums_equal_a_plain_loop(key: u64, geometry in depthwise()) {
        check_integers(key, geometry);
    }

    #[test]
    fn depthwise_float_sums_are_near_a_plain_loop(key: u64, geometry in depthwise()) {
        check_mixed_formats(key, geometry);
    }
}

proptest! {
    #![proptest_config(property_tests(40))]

    #[test]
    fn bundled_integer_sums_equal_a_plain_loop(key: u64, geometry in bundled()) {
        check_integers(key, geometry);
    }

    #[test]
    fn bundled_float_sums_are_near_a_plain_loop(key: u64, geometry in bundled()) {
        check_mixed_formats(key, geometry);
    }
}

#[test]
fn layers_that_are_cut_into_tasks_inside_an_image_match_a_plain_loop() {
    let bundled = Window { groups: 6, ..Window::square(3, 1, 1) };
    let geometries = [
        Geometry::depthwise([3, 25, 25, 37], Window::square(3, 1, 1)),
        Geometry::depthwise([3, 27, 27, 33], Window::square(3, 2, 1)),
        Geometry { input: [2, 15, 15, 18], outputs: 24, window: bundled },
    ];
    for (key, geometry) in (0..).zip(geometries) {
        check_integers(key, geometry);
        check_mixed_formats(key, geometry);
    }
}

/// Nine products of −32768 and a weight fit one run up to a weight of 7168, and fit 32 bits up to 7281.
#[test]
fn sums_on_both_sides_of_32_bits_are_exact() {
    let rng = &mut seed::rng(0, "grouped", 0);
    let geometry = Geometry::depthwise([1, 4, 20, 3], Window::square(3, 1, 1));
    for weight in [7168, 7169, 7281, 7282, -7282, i16::MIN] {
        let mut convolution =
            Convolution::new(geometry, |shape| flex16(vec![i16::MIN; shape.iter().product()], shape));
        convolution.filter = flex16([1, -1, weight].repeat(9), [3, 3, 1, 3]);
        convolution.check_exact(rng);
    }
}

#[test]
fn an_infinity_stays_in_its_depthwise_channel() {
    const CHANNELS: usize = 5;
    let geometry = Geometry::depthwise([1, 5, 5, CHANNELS], Window::square(3, 2, 1));
    let convolution = Convolution::new(geometry, |shape| {
        let value = |position| if position % CHANNELS == 0 { f32::INFINITY } else { 1.0 };
        QTensor::from_values((0..shape.iter().product()).map(value).collect(), shape)
    });
    for engine in tuned() {
        for kernel in KERNELS {
            let result = convolution.run(kernel, &*engine, &Epilogue::default()).unwrap().tensor().unwrap();
            for (position, value) in result.to_vec().into_iter().enumerate() {
                assert_eq!(value.is_finite(), position % CHANNELS != 0, "{kernel:?} at {position}");
            }
        }
    }
}

#[test]
fn operands_that_do_not_fit_are_refused() {
    let rng = &mut seed::rng(0, "grouped", 0);
    let geometry = Geometry::depthwise([1, 4, 4, 6], Window::square(3, 1, 1));
    let mut convolution = Convolution::new(geometry, |shape| random_mantissas(rng, shape));
    let mut error = |kernel, window| {
        convolution.window = window;
        convolution.run(kernel, &*tuned()[0], &Epilogue::default()).err().unwrap().to_string()
    };
    let window = geometry.window;
    for kernel in KERNELS {
        assert!(error(kernel, Window { groups: 4, ..window }).contains("cannot be cut into 4 groups"));
    }
    assert!(error(Kernel::Forward, Window { groups: 3, ..window }).contains("filter of shape [3, 3, 2, 6]"));
    for kernel in [Kernel::InputGradient, Kernel::FilterGradient] {
        assert!(error(kernel, Window { stride: [2, 1], ..window }).contains("delta of shape [1, 2, 4, 6]"));
    }
}

#[test]
fn a_grouped_filter_gradient_gives_its_exact_sums() {
    let mut rng = seed::rng(0, "grouped sums", 0);
    for (groups, inputs, outputs) in [(5, 5, 5), (7, 14, 21), (2, 40, 6)] {
        let window = Window { groups, ..Window::square(3, 2, 1) };
        let x = super::exact::Operand::random(&mut rng, [3, 5, 5, inputs]).stored;
        let delta = super::exact::Operand::random(&mut rng, [3, 3, 3, outputs]).stored;
        let expected = super::oracle().conv_filter_gradient_sums(&x, &delta, window).unwrap();
        for engine in tuned() {
            assert_eq!(
                engine.conv_filter_gradient_sums(&x, &delta, window).unwrap(),
                expected,
                "{groups} groups"
            );
        }
    }
}
