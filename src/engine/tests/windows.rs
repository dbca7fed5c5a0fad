//! The tuned convolutions under every kind of window with one group, against a plain loop.
//!
//! Every comparison is for equality. Flex sums are always exact, and the float operands here are integers so
//! small that their sums are exact in any order.

use proptest::prelude::*;
use rand::Rng;
use rand::seq::IndexedRandom;

use super::exact::{ConvOperands, Operand, to_floats};
use super::{stored, tuned};
use crate::engine::{Epilogue, KernelOutput, Op, QTensor, Window};
use crate::format::Format;
use crate::support::{property_tests, seed};

/// Checks the three kernels on each instruction set, with operands that have gone through `convert`.
fn check_kernels(operands: &ConvOperands, mut convert: impl FnMut(&QTensor) -> QTensor) {
    let sums = operands.plain_sums();
    let window = operands.window;
    let x = convert(&operands.x.stored);
    let filter = convert(&operands.filter.stored);
    let delta = convert(&operands.delta.stored);
    let [_, height, width, _] = x.shape();
    let epilogue = Epilogue::default();
    for engine in tuned() {
        let compare =
            |name: &str, result: anyhow::Result<KernelOutput>, like: &QTensor, expected: Vec<f32>| {
                let what = format!("the {name} of {:?} under {window:?} on {}", x.shape(), engine.describe());
                let result = result.unwrap().tensor().unwrap();
                assert_eq!(result.shape(), like.shape(), "{what}");
                assert!(result.to_vec() == expected, "{what}");
            };
        let output = engine.kernel(Op::Conv { x: &x, filter: &filter, window }, &epilogue);
        compare("output", output, &delta, to_floats(&sums.output, x.scale() * filter.scale()));
        let gradient = engine.kernel(
            Op::ConvInputGradient { delta: &delta, filter: &filter, window, size: [height, width] },
            &epilogue,
        );
        compare(
            "input gradient",
            gradient,
            &x,
            to_floats(&sums.input_gradient, delta.scale() * filter.scale()),
        );
        let gradient = engine.kernel(Op::ConvFilterGradient { x: &x, delta: &delta, window }, &epilogue);
        compare(
            "filter gradient",
            gradient,
            &filter,
            to_floats(&sums.filter_gradient, x.scale() * delta.scale()),
        );
    }
}

/// Checks one geometry with flex operands, and then with a random format for each operand.
fn check_geometry(key: u64, input: [usize; 4], outputs: usize, window: Window) {
    let rng = &mut seed::rng(key, "windows", 0);
    let operands = ConvOperands::new(input, outputs, window, |shape| Operand::random(rng, shape));
    check_kernels(&operands, QTensor::clone);

    let small_operands = ConvOperands::new(input, outputs, window, |shape| {
        let mantissas = (0..shape.iter().product()).map(|_| rng.random_range(-15..=15));
        Operand::new(mantissas.collect(), shape, 0)
    });
    check_kernels(&small_operands, |tensor| {
        let format =
            *[Format::FLOAT32, Format::FLOAT32, Format::FLOAT16, Format::FLEX16].choose(rng).unwrap();
        stored(tensor.to_vec(), tensor.shape(), format, 0)
    });
}

/// Half of all sides have no padding, so that some sources are read in place.
fn padding() -> impl Strategy<Value = usize> {
    prop_oneof![3 => Just(0), 2 => 1..=2usize, 1 => 3..=9usize]
}

fn channels() -> impl Strategy<Value = usize> {
    prop_oneof![3 => 1..=6usize, 1 => 15..=18usize]
}

proptest! {
    #![proptest_config(property_tests(500))]

    #[test]
    fn random_windows_equal_a_plain_loop(
        key: u64,
        images in 1..=3usize,
        input_size in [1..=12usize, 1..=12usize],
        size in [1..=4usize, 1..=4usize],
        stride in [1..=5usize, 1..=5usize],
        dilation in [1..=4usize, 1..=4usize],
        pad in [padding(), padding()],
        pad_after in [padding(), padding()],
        inputs in channels(),
        outputs in channels(),
    ) {
        let window = Window { size, stride, dilation, pad, pad_after, groups: 1 };
        // An input that is too small for the window grows until the window just fits.
        let [height, width] = [0, 1].map(|axis| {
            input_size[axis].max(window.extent(axis).saturating_sub(pad[axis] + pad_after[axis]))
        });
        check_geometry(key, [images, height, width, inputs], outputs, window);
    }
}

#[test]
fn the_windows_of_common_networks_equal_a_plain_loop() {
    // ResNet's stem and shortcut.
    check_geometry(0, [2, 30, 30, 3], 16, Window::square(7, 2, 3));
    check_geometry(1, [3, 8, 8, 18], 20, Window::square(1, 2, 0));
    // Inception's factored windows.
    check_geometry(2, [2, 9, 9, 6], 5, Window::new([1, 7], 1, [0, 3]));
    check_geometry(3, [2, 9, 9, 6], 5, Window::new([7, 1], 1, [3, 0]));
    // TensorFlow's SAME padding with a stride.
    check_geometry(4, [2, 10, 10, 4], 8, Window { pad_after: [1, 1], ..Window::square(3, 2, 0) });
    // DeepLab's dilation, under which most taps lie on padding.
    check_geometry(5, [2, 9, 9, 4], 8, Window { dilation: [12, 12], ..Window::square(3, 1, 12) });
}

/// Only the first two of these windows are linear layers, although all have as many taps as the input has
/// pixels.
#[test]
fn windows_of_the_inputs_size_equal_a_plain_loop() {
    let whole = Window::whole([3, 4]);
    let windows = [
        whole,
        Window { pad_after: [1, 1], stride: [2, 2], ..whole },
        Window { pad_after: [0, 1], ..whole },
        Window { pad: [1, 0], stride: [2, 1], ..whole },
        Window { pad_after: [2, 3], dilation: [2, 2], ..whole },
    ];
    for (key, window) in (0..).zip(windows) {
        check_geometry(key, [3, 3, 4, 5], 7, window);
    }
}

#[test]
fn windows_that_miss_the_input_equal_a_plain_loop() {
    // The only window lies before the input.
    check_geometry(0, [2, 2, 2, 4], 3, Window { pad: [5, 5], ..Window::square(2, 9, 0) });
    // The windows step over the only pixel.
    check_geometry(1, [2, 1, 1, 4], 3, Window::square(1, 2, 1));
    // The input lies between two taps.
    check_geometry(2, [2, 2, 2, 4], 3, Window { dilation: [5, 5], ..Window::square(2, 1, 2) });
    // No window reaches the last three rows and columns.
    check_geometry(3, [2, 9, 9, 4], 3, Window::square(2, 4, 0));
}

#[test]
fn uneven_windows_that_are_cut_into_chunks_passes_and_blocks_equal_a_plain_loop() {
    let uneven =
        Window { size: [3, 2], stride: [2, 3], dilation: [3, 2], pad: [4, 0], pad_after: [1, 2], groups: 1 };
    let unpadded = Window { pad: [0, 0], pad_after: [0, 0], ..uneven };
    // Several chunks to an image, both staged and read in place.
    check_geometry(0, [3, 75, 62, 2], 4, uneven);
    check_geometry(1, [3, 75, 62, 2], 4, unpadded);
    // Several passes and blocks.
    check_geometry(2, [3, 7, 6, 70], 135, uneven);
    check_geometry(3, [1, 7, 3, 270], 270, unpadded);
}
