//! The candle engine's convolutions, against plain loops. The tuned engine's are tested against candle's.

use rand::Rng;

use super::{oracle, random, values};
use crate::engine::{Epilogue, Op, Window};
use crate::format::Format;
use crate::support::seed;

/// Calls `visit` with the positions in the input, the filter and the output of each term of a convolution.
fn for_each_term(
    input: [usize; 4],
    output: [usize; 4],
    window: Window,
    mut visit: impl FnMut(usize, usize, usize),
) {
    let [images, height, width, inputs] = input;
    let [_, rows, columns, outputs] = output;
    let group_inputs = inputs / window.groups;
    let group_outputs = outputs / window.groups;
    for output_at in 0..images * rows * columns * outputs {
        let channel = output_at % outputs;
        let pixel = output_at / outputs;
        let image = pixel / (rows * columns);
        for tap in 0..window.taps() {
            let padded_row =
                pixel / columns % rows * window.stride[0] + tap / window.size[1] * window.dilation[0];
            let padded_column =
                pixel % columns * window.stride[1] + tap % window.size[1] * window.dilation[1];
            let row = padded_row.wrapping_sub(window.pad[0]);
            let column = padded_column.wrapping_sub(window.pad[1]);
            if row >= height || column >= width {
                continue;
            }
            let group_start =
                ((image * height + row) * width + column) * inputs + channel / group_outputs * group_inputs;
            for member in 0..group_inputs {
                visit(group_start + member, (tap * group_inputs + member) * outputs + channel, output_at);
            }
        }
    }
}

#[test]
fn the_oracles_convolutions_follow_every_field_of_the_window() {
    // Sums of so few 8-bit mantissas are exact in float32, in any order.
    let format = Format::flex(8, 5);
    for case in 0..100 {
        let rng = &mut seed::rng(9, "oracle", case);
        let mut pair = |least: usize, most: usize| [(); 2].map(|()| rng.random_range(least..=most));
        let [images, groups] = pair(1, 3);
        let window = Window {
            size: pair(1, 3),
            stride: pair(1, 3),
            dilation: pair(1, 2),
            pad: pair(0, 2),
            pad_after: pair(0, 2),
            groups,
        };
        let [group_inputs, group_outputs] = pair(1, 3);
        let size @ [height, width] = [0, 1].map(|axis| window.extent(axis) + rng.random_range(0..4));
        let [rows, columns] = window.output(size).unwrap();
        let input_shape = [images, height, width, groups * group_inputs];
        let output_shape = [images, rows, columns, groups * group_outputs];
        let filter_shape = [window.size[0], window.size[1], group_inputs, groups * group_outputs];
        let x = random(rng, input_shape, format);
        let filter = random(rng, filter_shape, format);
        let delta = random(rng, output_shape, format);

        let [x_values, filter_values, delta_values] = [&x, &filter, &delta].map(|x| x.to_vec());
        let mut output = vec![0.0; delta.len()];
        let mut input_gradient = vec![0.0; x.len()];
        let mut filter_gradient = vec![0.0; filter.len()];
        for_each_term(input_shape, output_shape, window, |input_at, filter_at, output_at| {
            output[output_at] += x_values[input_at] * filter_values[filter_at];
            input_gradient[input_at] += delta_values[output_at] * filter_values[filter_at];
            filter_gradient[filter_at] += x_values[input_at] * delta_values[output_at];
        });

        let plain = &Epilogue::default();
        assert_eq!(
            values(oracle().kernel(Op::Conv { x: &x, filter: &filter, window }, plain)),
            output,
            "{window:?}"
        );
        assert_eq!(
            values(
                oracle()
                    .kernel(Op::ConvInputGradient { delta: &delta, filter: &filter, window, size }, plain)
            ),
            input_gradient,
            "{window:?}"
        );
        assert_eq!(
            values(oracle().kernel(Op::ConvFilterGradient { x: &x, delta: &delta, window }, plain)),
            filter_gradient,
            "{window:?}"
        );
    }
}
