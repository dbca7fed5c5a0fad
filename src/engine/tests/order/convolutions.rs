//! Convolutions and both their gradients: dense, in bundles of groups, and depthwise.

use std::ops::Range;

use super::{assert_gives, by_halves, chain, coordinates, even_parts, in_order};
use crate::engine::tests::random;
use crate::engine::{Op, QTensor, Window};
use crate::format::Format;
use crate::support::seed;

/// A tensor that reads as zero outside its height and width.
struct Padded {
    tensor: QTensor,
    shape: [usize; 4],
    values: Vec<f32>,
}

impl Padded {
    fn new(name: &str, shape: [usize; 4], format: Format) -> Self {
        let tensor = random(&mut seed::rng(1, name, 0), shape, format);
        Self { values: tensor.to_vec(), shape, tensor }
    }

    fn has_row(&self, row: isize) -> bool {
        (0..self.shape[1] as isize).contains(&row)
    }

    fn has_pixel(&self, [row, column]: [isize; 2]) -> bool {
        self.has_row(row) && (0..self.shape[2] as isize).contains(&column)
    }

    fn at(&self, image: usize, pixel @ [row, column]: [isize; 2], channel: usize) -> f32 {
        let [_, height, width, channels] = self.shape;
        if !self.has_pixel(pixel) {
            return 0.0;
        }
        self.values[((image * height + row as usize) * width + column as usize) * channels + channel]
    }
}

struct Convolution {
    x: Padded,
    filter: Padded,
    delta: Padded,
    window: Window,
    group_inputs: usize,
    group_outputs: usize,
}

fn in_chains(terms: &[(f32, f32)]) -> f32 {
    in_order(even_parts(terms.len(), terms.len().div_ceil(128)).map(|part| chain(&terms[part])))
}

impl Convolution {
    /// The input is in the first format, and the filter and the delta are in the second.
    fn new(input: [usize; 4], outputs: usize, window: Window, formats: [Format; 2]) -> Self {
        let [images, height, width, inputs] = input;
        let [rows, columns] = window.output([height, width]).unwrap();
        Self {
            x: Padded::new("x", input, formats[0]),
            filter: Padded::new("filter", window.filter_shape(inputs, outputs), formats[1]),
            delta: Padded::new("delta", [images, rows, columns, outputs], formats[1]),
            window,
            group_inputs: inputs / window.groups,
            group_outputs: outputs / window.groups,
        }
    }

    fn is_depthwise(&self) -> bool {
        self.window.groups > 1 && self.group_inputs == 1 && self.group_outputs == 1
    }

    fn is_linear(&self) -> bool {
        let [_, height, width, _] = self.x.shape;
        let has_gaps = [0, 1].map(|axis| self.window.extent(axis)) != self.window.size;
        let covers_input = self.window.size == [height, width] && self.window.pad == [0, 0] && !has_gaps;
        covers_input && self.delta.shape[1..3] == [1, 1]
    }

    /// The input and the output channels of the bundle that holds a group.
    fn bundle(&self, group: usize) -> [Range<usize>; 2] {
        let size = (16 / self.group_inputs.max(self.group_outputs)).max(1);
        let first = group / size * size;
        let end = self.window.groups.min(first + size);
        [self.group_inputs, self.group_outputs].map(|channels| first * channels..end * channels)
    }

    fn taps(&self) -> Vec<[usize; 2]> {
        let width = self.window.size[1];
        (0..self.window.taps()).map(|tap| [tap / width, tap % width]).collect()
    }

    /// Zero between two groups.
    fn weight(&self, [row, column]: [usize; 2], input: usize, output: usize) -> f32 {
        if input / self.group_inputs != output / self.group_outputs {
            return 0.0;
        }
        self.filter.at(row, [column as isize, (input % self.group_inputs) as isize], output)
    }

    /// The input pixel under a tap of an output pixel.
    fn input_pixel(&self, output: [usize; 2], tap: [usize; 2]) -> [isize; 2] {
        let Window { stride, dilation, pad, .. } = self.window;
        [0, 1].map(|axis| {
            (output[axis] * stride[axis] + tap[axis] * dilation[axis]) as isize - pad[axis] as isize
        })
    }

    /// The output pixel that has this tap on an input pixel, unless the stride steps over it.
    fn output_pixel(&self, input: [usize; 2], tap: [usize; 2]) -> Option<[isize; 2]> {
        let along = |axis: usize| {
            let distance = input[axis] as isize - self.input_pixel([0, 0], tap)[axis];
            let stride = self.window.stride[axis] as isize;
            (distance % stride == 0).then_some(distance / stride)
        };
        Some([along(0)?, along(1)?])
    }

    fn output(&self, [image, row, column, output]: [usize; 4]) -> f32 {
        let taps = self.taps().into_iter().map(|tap| (tap, self.input_pixel([row, column], tap)));
        let term = |(tap, pixel), input| (self.x.at(image, pixel, input), self.weight(tap, input, output));
        if self.is_depthwise() {
            let taps = taps.filter(|&(_, [row, _])| self.x.has_row(row));
            return chain(&Vec::from_iter(taps.map(|tap| term(tap, output))));
        }
        let [inputs, _] = self.bundle(output / self.group_outputs);
        in_chains(&Vec::from_iter(taps.flat_map(|tap| inputs.clone().map(move |input| term(tap, input)))))
    }

    fn input_gradient(&self, [image, row, column, input]: [usize; 4]) -> f32 {
        let taps =
            self.taps().into_iter().filter_map(|tap| Some((tap, self.output_pixel([row, column], tap)?)));
        let term =
            |(tap, pixel), output| (self.delta.at(image, pixel, output), self.weight(tap, input, output));
        if self.is_depthwise() {
            let taps = taps.filter(|&(_, [row, _])| self.delta.has_row(row));
            return chain(&Vec::from_iter(taps.map(|tap| term(tap, input))));
        }
        let taps = taps.rev().filter(|&(_, pixel)| !self.is_linear() || self.delta.has_pixel(pixel));
        let [_, outputs] = self.bundle(input / self.group_inputs);
        in_chains(&Vec::from_iter(taps.flat_map(|tap| outputs.clone().map(move |output| term(tap, output)))))
    }

    /// One chain of a weight's gradient. The delta's `rows` are counted through the whole batch.
    fn gradient_chain(&self, rows: Range<usize>, [tap_row, tap_column, member, output]: [usize; 4]) -> f32 {
        let [_, height, width, outputs] = self.delta.shape;
        let input = output / self.group_outputs * self.group_inputs + member;
        let mut sum = 0.0;
        for row in rows {
            let [x_row, first_column] = self.input_pixel([row % height, 0], [tap_row, tap_column]);
            for column in 0..width {
                let x_column = first_column + (column * self.window.stride[1]) as isize;
                let x = self.x.at(row / height, [x_row, x_column], input);
                sum = x.mul_add(self.delta.values[(row * width + column) * outputs + output], sum);
            }
        }
        sum
    }

    /// The delta's rows in each chain of a dense filter gradient.
    fn rows_of_chains(&self) -> Vec<Range<usize>> {
        let [images, height, width, _] = self.delta.shape;
        let pixels = height * width;
        let cut = |rows: Range<usize>, len: usize| {
            rows.clone().step_by(len).map(move |first| first..rows.end.min(first + len))
        };
        if pixels <= 128 {
            return cut(0..images * height, 128 / pixels * height).collect();
        }
        let rows = height.div_ceil(pixels / 128);
        (0..images).flat_map(|image| cut(image * height..(image + 1) * height, rows)).collect()
    }

    fn filter_gradient(&self, weight @ [.., output]: [usize; 4]) -> f32 {
        if self.is_depthwise() {
            return self.depthwise_filter_gradient(weight);
        }
        let chains =
            Vec::from_iter(self.rows_of_chains().into_iter().map(|rows| self.gradient_chain(rows, weight)));
        let [inputs, outputs] = self.bundle(output / self.group_outputs);
        let weights = self.window.taps() * inputs.len() * outputs.len();
        let splits = [1, 2, 4, 8, 16].into_iter().find(|splits| splits * weights >= 524_288).unwrap_or(32);
        let splits = even_parts(chains.len(), splits.min(chains.len()));
        in_order(splits.map(|split| in_order(chains[split].iter().copied())))
    }

    fn depthwise_filter_gradient(&self, weight @ [tap_row, ..]: [usize; 4]) -> f32 {
        let [images, height, width, _] = self.delta.shape;
        let rows = images * height;
        let sum_split = |split: Range<usize>| {
            let rows =
                split.filter(|row| self.x.has_row(self.input_pixel([row % height, 0], [tap_row, 0])[0]));
            rows.fold(0.0, |sum, row| sum + self.gradient_chain(row..row + 1, weight))
        };
        let splits = (rows * width / 128).clamp(1, 64).min(rows);
        by_halves(&Vec::from_iter(even_parts(rows, splits).map(sum_split)))
    }

    fn describe(&self) -> String {
        format!("{:?} in {:?} under {:?}", self.x.shape, self.x.tensor.format, self.window)
    }

    fn expected_filter_gradient(&self) -> Vec<f32> {
        coordinates(self.filter.shape).map(|at| self.filter_gradient(at)).collect()
    }

    fn check_filter_gradient(&self, expected: &[f32]) {
        let op = Op::ConvFilterGradient { x: &self.x.tensor, delta: &self.delta.tensor, window: self.window };
        assert_gives(op, expected, &self.describe());
    }

    fn check(&self) {
        let [x, filter, delta] = [&self.x.tensor, &self.filter.tensor, &self.delta.tensor];
        let window = self.window;
        let outputs = Vec::from_iter(coordinates(delta.shape()).map(|at| self.output(at)));
        assert_gives(Op::Conv { x, filter, window }, &outputs, &self.describe());

        let size = [x.shape()[1], x.shape()[2]];
        let gradient = Vec::from_iter(coordinates(x.shape()).map(|at| self.input_gradient(at)));
        assert_gives(Op::ConvInputGradient { delta, filter, window, size }, &gradient, &self.describe());

        self.check_filter_gradient(&self.expected_filter_gradient());
    }
}

const FLOAT32: [Format; 2] = [Format::FLOAT32; 2];

/// Every field differs between the two axes.
const UNEVEN: Window =
    Window { size: [2, 5], stride: [1, 3], dilation: [3, 2], pad: [0, 4], pad_after: [2, 1], groups: 1 };

fn grouped(groups: usize, window: Window) -> Window {
    Window { groups, ..window }
}

#[test]
fn dense_sums_are_chains_added_in_order() {
    for (input, outputs, window) in [
        // Chains end in the middle of a tap, in both directions.
        ([3, 6, 7, 31], 19, Window::square(3, 1, 1)),
        // Each phase of the input gradient has its own number of chains.
        ([2, 7, 8, 5], 70, Window::square(3, 2, 1)),
        ([2, 8, 17, 14], 37, UNEVEN),
        // The output has the longest single chain, and the input gradient one term more.
        ([2, 2, 2, 128], 129, Window::POINT),
        // Some inputs lie under no tap.
        ([2, 5, 5, 3], 4, Window::square(1, 2, 0)),
        // These two are linear layers.
        ([5, 3, 2, 23], 131, Window::whole([3, 2])),
        ([3, 1, 1, 300], 290, Window::POINT),
    ] {
        Convolution::new(input, outputs, window, FLOAT32).check();
    }
}

#[test]
fn a_filter_gradients_chains_are_whole_rows_or_images() {
    for (input, outputs, window) in [
        // There are more chains than splits: of many images, of one, of some rows, and of one long row.
        ([4500, 1, 1, 3], 5, Window::POINT),
        ([37, 13, 13, 2], 3, Window::square(3, 1, 1)),
        ([13, 23, 19, 3], 2, Window::square(3, 1, 1)),
        ([7, 5, 300, 2], 2, Window::POINT),
        ([11, 5, 5, 3], 2, Window::square(3, 1, 1)),
    ] {
        Convolution::new(input, outputs, window, FLOAT32).check();
    }
}

#[test]
fn a_large_filter_has_fewer_splits_on_any_number_of_threads() {
    // Its 17 chains make 16 splits. Its blocks are narrower on 32 threads than on one.
    let convolution = Convolution::new([17, 1, 65, 130], 253, Window::POINT, FLOAT32);
    let expected = convolution.expected_filter_gradient();
    for threads in [1, 32] {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).stack_size(16 << 20).build().unwrap();
        pool.install(|| convolution.check_filter_gradient(&expected));
    }
}

#[test]
fn groups_are_summed_in_bundles() {
    for (input, outputs, window) in [
        // The last bundle has fewer groups.
        ([3, 9, 9, 28], 28, grouped(7, Window::square(3, 1, 1))),
        ([2, 9, 9, 11], 22, grouped(11, Window::square(5, 2, 2))),
        ([2, 5, 5, 34], 38, grouped(2, Window::square(3, 1, 1))),
    ] {
        Convolution::new(input, outputs, window, FLOAT32).check();
    }
}

#[test]
fn depthwise_sums_are_one_chain_and_their_splits_are_added_by_halves() {
    for (input, window) in [
        ([3, 25, 25, 37], Window::square(3, 1, 1)),
        ([3, 15, 14, 19], Window::square(3, 2, 1)),
        ([2, 9, 17, 7], UNEVEN),
        // It has more taps than a dense chain would take.
        ([1, 13, 13, 3], Window::square(13, 1, 6)),
        // These reach the most splits, and one split for each row.
        ([5, 43, 41, 2], Window::square(3, 1, 1)),
        ([1, 3, 300, 2], Window::square(3, 1, 1)),
    ] {
        Convolution::new(input, input[3], grouped(input[3], window), FLOAT32).check();
    }
}

#[test]
fn every_format_without_exact_sums_has_the_same_order() {
    let wide_flex = Format::flex(24, 5);
    for formats in
        [[Format::FLOAT16; 2], [Format::BFLOAT16; 2], [wide_flex; 2], [Format::FLEX16, Format::FLOAT16]]
    {
        for groups in [1, 3, 15] {
            Convolution::new([3, 8, 9, 15], 15, grouped(groups, Window::square(3, 1, 1)), formats).check();
        }
    }
}
