//! Integer kernels against plain i64 loops. Every comparison here is for equality.

use proptest::prelude::*;
use rand::Rng;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::{all_engines, tuned};
use crate::engine::tensor::Buffer;
use crate::engine::*;
use crate::format::{Format, Rounding, noise, power_of_two};
use crate::quant::StoreRequest;
use crate::support::{property_tests, seed};

/// A flex16+5 tensor beside its mantissas.
pub struct Operand {
    pub mantissas: Vec<i16>,
    pub stored: QTensor,
}

impl Operand {
    pub fn new(mantissas: Vec<i16>, shape: [usize; 4], shift: i32) -> Self {
        let max_mantissa = mantissas.iter().map(|mantissa| mantissa.unsigned_abs()).max().unwrap().into();
        let stored = QTensor::new(Buffer::I16(mantissas.clone()), shape, Format::FLEX16, shift, max_mantissa);
        Self { mantissas, stored }
    }

    /// Draws mantissas from one of several ranges. Between them, the ranges make sums of one run, of many
    /// runs, of runs of one word, and of words that overflow by themselves.
    pub fn random(rng: &mut ChaCha8Rng, shape: [usize; 4]) -> Self {
        let kind = rng.random_range(0..7);
        let mut mantissa = |_| match kind {
            0 => rng.random_range(-128..128),
            1 => rng.random_range(-12_000..12_000),
            2 => rng.random(),
            3 => rng.random_range(30_000..=i16::MAX),
            4 => *[i16::MIN, i16::MAX].choose(rng).unwrap(),
            5 => *[i16::MIN, 0, 0, 1, -1, 0, 0, 0].choose(rng).unwrap(),
            _ => i16::MIN,
        };
        let mantissas = (0..shape.iter().product()).map(&mut mantissa).collect();
        Self::new(mantissas, shape, rng.random_range(-18..-12))
    }

    fn at(&self, position: usize) -> i64 {
        self.mantissas[position].into()
    }

    fn value(&self, position: usize) -> f32 {
        f32::from(self.mantissas[position]) * self.stored.scale() as f32
    }
}

/// The three tensors that a convolution and its gradients read.
pub struct ConvOperands {
    pub x: Operand,
    pub filter: Operand,
    pub delta: Operand,
    pub window: Window,
}

/// The exact sums of products of mantissas that the three kernels compute.
pub struct ConvSums {
    pub output: Vec<i64>,
    pub input_gradient: Vec<i64>,
    pub filter_gradient: Vec<i64>,
}

impl ConvOperands {
    /// `input` is `[images, height, width, inputs]`, and `make` gives an operand of the shape that it is
    /// told.
    pub fn new(
        input: [usize; 4],
        outputs: usize,
        window: Window,
        mut make: impl FnMut([usize; 4]) -> Operand,
    ) -> Self {
        let [images, height, width, inputs] = input;
        let [rows, columns] = window.output([height, width]).unwrap();
        Self {
            x: make(input),
            filter: make([window.size[0], window.size[1], inputs, outputs]),
            delta: make([images, rows, columns, outputs]),
            window,
        }
    }

    /// The definition of a convolution and its gradients, which shares no geometry with the kernels.
    pub fn plain_sums(&self) -> ConvSums {
        let Self { x, filter, delta, window } = self;
        let [images, height, width, inputs] = x.stored.shape();
        let [_, rows, columns, outputs] = delta.stored.shape();
        let input_coordinate = |axis: usize, output: usize, tap: usize| {
            (output * window.stride[axis] + tap * window.dilation[axis]).wrapping_sub(window.pad[axis])
        };
        let mut output = vec![0; delta.mantissas.len()];
        let mut input_gradient = vec![0; x.mantissas.len()];
        let mut filter_gradient = vec![0; filter.mantissas.len()];
        for pixel in 0..images * rows * columns {
            let image = pixel / (rows * columns);
            for tap in 0..window.taps() {
                let row = input_coordinate(0, pixel / columns % rows, tap / window.size[1]);
                let column = input_coordinate(1, pixel % columns, tap % window.size[1]);
                if row >= height || column >= width {
                    continue;
                }
                for input in 0..inputs {
                    let in_x = ((image * height + row) * width + column) * inputs + input;
                    for channel in 0..outputs {
                        let in_filter = (tap * inputs + input) * outputs + channel;
                        let in_delta = pixel * outputs + channel;
                        output[in_delta] += x.at(in_x) * filter.at(in_filter);
                        input_gradient[in_x] += delta.at(in_delta) * filter.at(in_filter);
                        filter_gradient[in_filter] += x.at(in_x) * delta.at(in_delta);
                    }
                }
            }
        }
        ConvSums { output, input_gradient, filter_gradient }
    }
}

/// Exact sums times `scale`, rounded once to float32.
pub fn to_floats(sums: &[i64], scale: f64) -> Vec<f32> {
    sums.iter().map(|&sum| (f64::from(sum as f32) * scale) as f32).collect()
}

type Kernel<'a> = &'a dyn Fn(&dyn Engine, &Epilogue) -> anyhow::Result<KernelOutput>;

/// Checks a kernel whose exact result is `sums` times `scale`: first as float32, and then through a bias,
/// a shortcut, a derivative, ReLU, a flex store and the sums over what was stored.
fn check(rng: &mut ChaCha8Rng, sums: &[i64], scale: f64, shape: [usize; 4], kernel: Kernel) {
    let channels = shape[3];
    let unrounded = to_floats(sums, scale);

    let bias: Vec<f32> = (0..channels).map(|_| rng.random_range(-1.0..1.0)).collect();
    let derivative = Operand::random(rng, shape);
    let shortcut = Operand::random(rng, shape);
    let other = Operand::random(rng, shape);
    let has_derivative = rng.random_bool(0.2);
    let has_relu = rng.random_bool(0.3);
    let takes_squares = rng.random_bool(0.5);
    let finished = |position: usize| {
        let biased = unrounded[position] + bias[position % channels];
        let added = biased + shortcut.value(position);
        let gated = if has_derivative && derivative.at(position) <= 0 { 0.0 } else { added };
        if has_relu { gated.max(0.0) } else { gated }
    };
    // The scale fits the largest value or is a little too small, so some stores saturate.
    let largest = (0..sums.len()).map(finished).fold(1e-6, |most, value| value.abs().max(most));
    let bits = *[16, 16, 11].choose(rng).unwrap();
    let shift = largest.log2().ceil() as i32 - i32::from(bits) + rng.random_range(-1..=2);
    let rounding = *[Rounding::Nearest, Rounding::Nearest, Rounding::Stochastic].choose(rng).unwrap();
    let store = StoreRequest {
        rounding,
        noise_key: rng.random(),
        ..StoreRequest::nearest(Format::flex(bits, 5), shift)
    };
    let code = |position: usize| {
        let steps = f64::from(finished(position)) / store.scale();
        store.format.grid().round(steps, rounding, noise(store.noise_key, position)) as f32
    };
    let codes: Vec<f32> = (0..sums.len()).map(code).collect();

    let mut values = vec![0; channels];
    let mut products = vec![0; channels];
    for (position, &code) in codes.iter().enumerate() {
        values[position % channels] += code as i64;
        products[position % channels] +=
            code as i64 * if takes_squares { code as i64 } else { other.at(position) };
    }
    let product_scale = power_of_two(shift + if takes_squares { shift } else { other.stored.shift });
    let channel_sums =
        ChannelSums::Exact(ExactSums { values, products, value_scale: store.scale(), product_scale });

    let epilogue = Epilogue {
        bias: Some(&QTensor::vector(bias)),
        derivative: has_derivative.then_some((Activation::Relu, &derivative.stored)),
        add: Some(&shortcut.stored),
        activation: if has_relu { Activation::Relu } else { Activation::Identity },
        store,
        pointwise_outputs: None,
        reduction: Some(if takes_squares {
            Reduction::Squares
        } else {
            Reduction::Products { x: &other.stored }
        }),
    };
    for engine in all_engines() {
        let what = format!("{shape:?} on {}", engine.describe());
        let plain = kernel(&*engine, &Epilogue::default()).unwrap().tensor().unwrap();
        assert!(plain.to_vec() == unrounded, "the sums of {what}");
        let written = kernel(&*engine, &epilogue).unwrap();
        assert_eq!(written.sums.as_ref(), Some(&channel_sums), "{what}");
        assert_eq!(
            written.report.max_mantissa as f32,
            codes.iter().fold(0.0, |most, code| code.abs().max(most))
        );
        assert!(written.tensor().unwrap().codes_to_vec() == codes, "the mantissas of {what}");
    }
}

pub fn check_products(rng: &mut ChaCha8Rng, operands: &ConvOperands) {
    let ConvSums { output, input_gradient, filter_gradient } = operands.plain_sums();
    let x = &operands.x.stored;
    let filter = &operands.filter.stored;
    let delta = &operands.delta.stored;
    let window = operands.window;
    let [_, height, width, _] = x.shape();
    check(rng, &output, x.scale() * filter.scale(), delta.shape(), &|engine, epilogue| {
        engine.kernel(Op::Conv { x, filter, window }, epilogue)
    });
    check(rng, &input_gradient, delta.scale() * filter.scale(), x.shape(), &|engine, epilogue| {
        engine.kernel(Op::ConvInputGradient { delta, filter, window, size: [height, width] }, epilogue)
    });
    check(rng, &filter_gradient, x.scale() * delta.scale(), filter.shape(), &|engine, epilogue| {
        engine.kernel(Op::ConvFilterGradient { x, delta, window }, epilogue)
    });
    for engine in all_engines() {
        assert_eq!(engine.conv_filter_gradient_sums(x, delta, window).unwrap(), filter_gradient);
    }
}

fn check_random_operands(key: u64, input: [usize; 4], outputs: usize, window: Window) {
    let rng = &mut seed::rng(key, "exact", 0);
    let operands = ConvOperands::new(input, outputs, window, |shape| Operand::random(rng, shape));
    check_products(rng, &operands);
}

proptest! {
    #![proptest_config(property_tests(200))]

    #[test]
    fn products_equal_a_plain_loop(
        key: u64,
        images in 1..=5usize,
        size in [1..=4usize, 1..=4usize],
        stride in 1..=3usize,
        pad in [0..=1usize, 0..=1usize],
        margin in [0..=8usize, 0..=8usize],
        inputs in prop_oneof![1..=4usize, 15..=18usize, 60..=70usize],
        outputs in prop_oneof![1..=4usize, 15..=34usize, 60..=70usize],
    ) {
        let input = [images, size[0] + margin[0], size[1] + margin[1], inputs];
        check_random_operands(key, input, outputs, Window::new(size, stride, pad));
    }
}

#[test]
fn products_that_are_cut_into_blocks_passes_and_splits_equal_a_plain_loop() {
    let cases = [
        ([9, 32, 32, 32], 16, Window::POINT),
        ([5, 16, 16, 70], 20, Window::square(3, 1, 1)),
        ([2, 63, 63, 3], 40, Window::square(11, 4, 3)),
        ([3, 8, 8, 40], 150, Window::square(4, 2, 1)),
        ([35, 1, 1, 700], 300, Window::POINT),
        ([13, 1, 61, 130], 270, Window::POINT),
    ];
    for (key, (input, outputs, window)) in (0..18).zip(cases.into_iter().cycle()) {
        check_random_operands(key, input, outputs, window);
    }
}

/// Each case makes one of the three sums pass 2^48, where two float32s no longer hold it.
#[test]
fn long_sums_of_extreme_mantissas_equal_a_plain_loop() {
    const LONG: usize = 300_001;
    let rng = &mut seed::rng(0, "long", 0);
    for (input, outputs) in [([1, 1, 1, LONG], 2), ([1, 1, 1, 2], LONG), ([3, LONG / 3, 1, 2], 1)] {
        for least in [i16::MIN, 32_000] {
            let operands = ConvOperands::new(input, outputs, Window::POINT, |shape| {
                let mantissas = (0..shape.iter().product()).map(|_| rng.random_range(least..least + 3));
                Operand::new(mantissas.collect(), shape, -15)
            });
            check_products(rng, &operands);
        }
    }
}

#[test]
fn two_scales_may_multiply_to_less_than_a_float32_holds() {
    let x = Operand::new(vec![1 << 14; 64], [1, 1, 1, 64], -78);
    let filter = Operand::new(vec![3 << 12; 64], [1, 1, 64, 1], -78);
    for engine in all_engines() {
        let output = engine
            .kernel(
                Op::Conv { x: &x.stored, filter: &filter.stored, window: Window::POINT },
                &Epilogue::default(),
            )
            .unwrap();
        assert_eq!(output.tensor().unwrap().to_vec(), [3.0 * power_of_two(-124) as f32]);
    }
}

/// A pool's gradient gives each image to one task, and this image has more pixels than 32 bits can sum.
#[test]
fn channel_sums_stay_exact_over_a_long_task() {
    let shape = [1, 260, 260, 64];
    let pixels = 260 * 260;
    let x = Operand::new(vec![-32767; pixels * 64], shape, 0).stored;
    let epilogue = Epilogue {
        reduction: Some(Reduction::Squares),
        ..Epilogue::only(StoreRequest::nearest(Format::FLEX16, 0))
    };
    for engine in tuned() {
        let written = engine
            .kernel(
                Op::PoolGradient { x: &x, delta: &x, pooling: Pooling::Average, window: Window::POINT },
                &epilogue,
            )
            .unwrap();
        let Some(ChannelSums::Exact(sums)) = written.sums else { panic!("no exact sums") };
        assert_eq!(sums.values, [-32767 * pixels as i64; 64]);
        assert_eq!(sums.products, [32767 * 32767 * pixels as i64; 64]);
    }
}
