//! The kernel that treats each position alone. It also copies runs of channels, for joining and slicing tensors.

use cubecl::prelude::*;

use super::activation::Function;
use super::block::{Block, Sweep};
use super::exact::*;
use super::record::{is, record, tags};
use super::round::noise;
use super::sink::{Sink, Store};
use super::source::{Source, empty_words};

tags!(
    SUM,
    MEAN_SQUARE,
    RMS_STEP,
    ROOT_MEAN_SQUARE,
    /// The second moment is a mean square.
    ADAM_STEP,
    /// It is the root of one.
    ADAM_STEP_BY_ROOT,
    DROPOUT,
    PRODUCT,
    ACTIVATE,
    ACTIVATE_BACKWARD,
);

record! {
    /// An [`Elementwise`](crate::engine::Elementwise) op. The operands are in its order, and their scales hold their factors.
    Map {
        varying {
            first: Source,
            second: Source,
            third: Source,
            /// A mean square's decay, Adam's factor of the root, or dropout's share to keep.
            parameter: f32,
            epsilon: f32,
            noise_key: u64 => key_follows,
            function: Function,
            sweep: Sweep,
            store: Store,
        }
        fixed {
            formula: u32,
            /// Where the sweep's first row begins in the operands, and how far apart its rows are.
            input_start: u32,
            input_pitch: u32,
            /// The same for the result.
            output_start: u32,
            output_pitch: u32,
        }
    }
}

#[cube]
impl Map {
    fn sum(&self, first: f32, second: f32, third: f32) -> f32 {
        let mut sum = first;
        if self.second.is_present {
            sum = plus(sum, second);
        }
        if self.third.is_present {
            sum = plus(sum, third);
        }
        sum
    }

    /// The new gradient's share of a mean square.
    fn fresh_square(&self, gradient: f32) -> f32 {
        times(times(gradient, gradient), minus(1.0f32, self.parameter))
    }

    fn adam_step(&self, weight: f32, first_moment: f32, root_of_second: f32) -> f32 {
        plus(weight, over(first_moment, plus(times(root_of_second, self.parameter), self.epsilon)))
    }

    fn compute(&self, position: u32, first: f32, second: f32, third: f32) -> f32 {
        if is(self.formula, SUM) {
            self.sum(first, second, third)
        } else if is(self.formula, MEAN_SQUARE) {
            self.sum(self.fresh_square(first), second, third)
        } else if is(self.formula, RMS_STEP) {
            plus(first, over(second, plus(root(plus(third, self.epsilon)), self.epsilon)))
        } else if is(self.formula, ROOT_MEAN_SQUARE) {
            root(self.sum(self.fresh_square(first), times(times(second, second), self.parameter), third))
        } else if is(self.formula, ADAM_STEP) {
            self.adam_step(first, second, root(third))
        } else if is(self.formula, ADAM_STEP_BY_ROOT) {
            self.adam_step(first, second, third)
        } else if is(self.formula, DROPOUT) {
            select(noise(self.noise_key, position) < self.parameter, first, 0.0f32)
        } else if is(self.formula, PRODUCT) {
            times(first, second)
        } else if is(self.formula, ACTIVATE) {
            self.function.apply(first)
        } else {
            self.function.gradient(first, second)
        }
    }

    /// Each turn of the loop starts the loads of one row, and then computes the row before it.
    pub fn run(&self, block: &Block, #[comptime] lanes: usize) {
        let walk = self.sweep.walk(block, lanes);
        let mut sink = Sink::new(block, lanes);
        let mut first_words = empty_words(lanes);
        let mut second_words = empty_words(lanes);
        let mut third_words = empty_words(lanes);
        let mut row = walk.first_row;
        let mut position = 0u32;
        let mut has_fetched = false;
        while has_fetched | (row < walk.end_row) {
            let mut values = self.first.values_in(&first_words, lanes);
            let second = self.second.values_in(&second_words, lanes);
            let third = self.third.values_in(&third_words, lanes);
            sink.advance();
            let next_position = self.output_start + row * self.output_pitch + walk.column;
            if row < walk.end_row {
                let input = self.input_start + row * self.input_pitch + walk.column;
                self.first.fetch(input, &mut first_words, lanes);
                self.second.fetch(input, &mut second_words, lanes);
                self.third.fetch(input, &mut third_words, lanes);
                sink.fetch(&self.store, next_position);
            }
            if has_fetched {
                for lane in 0..lanes {
                    values[lane] =
                        self.compute(position + lane as u32, values[lane], second[lane], third[lane]);
                }
                sink.write(&self.store, position, &mut values);
            }
            has_fetched = row < walk.end_row;
            position = next_position;
            row += walk.row_step;
        }
        let columns = self.sweep.width - walk.block_column;
        let first = self.output_start + walk.block_column;
        sink.finish_with_sums(&self.store, block, self.sweep.threads_across, first, columns);
    }
}
