//! Casts to block formats, and the Hadamard transform. They follow `cpu/blocks` step for step.

use cubecl::prelude::*;

use super::block::Block;
use super::exact::*;
use super::ptx::{element, load_f32, store_f32, store_u32};
use super::record::record;
use super::report::{NONZERO, OVERFLOWED, Seen, ZEROED};
use super::round::Rounder;
use super::scaler::Scaler;
use super::sink::{Sink, Store};
use super::source::Source;
use crate::engine::{HADAMARD_LENGTH, HADAMARD_SIGNS};

/// The places of a cast's maxima, which are the bits of magnitudes.
pub const LARGEST_INPUT: usize = 0;
pub const LARGEST_VALUE: usize = 1;
pub const LARGEST_ELEMENT: usize = 2;

record! {
    /// How blocks cut the rows, or the columns, of a tensor. They start afresh in each plane or segment.
    Cuts {
        varying {}
        fixed {
            /// The rows of a plane or the columns of a segment, how many a block has, and how many blocks that makes.
            period: u32,
            size: u32,
            per_period: u32,
        }
    }
}

#[cube]
impl Cuts {
    fn block_of(&self, index: u32) -> u32 {
        index / self.period * self.per_period + index % self.period / self.size
    }

    fn start(&self, block: u32) -> u32 {
        block / self.per_period * self.period + block % self.per_period * self.size
    }
}

record! {
    Tiling {
        varying {
            down: Cuts,
            across: Cuts,
        }
        fixed {
            columns: u32,
            blocks_across: u32,
        }
    }
}

record! {
    /// Each block's largest magnitude, one thread to a block.
    BlockMaxima {
        varying {
            x: Source,
            tiling: Tiling,
            output: u64,
            report: u64,
        }
        fixed {
            blocks: u32,
        }
    }
}

#[cube]
impl BlockMaxima {
    pub fn run(&self, block: &Block) {
        let tiling = &self.tiling;
        let mut seen = Seen::new(block);
        let mut index = block.thread();
        while index < self.blocks {
            let down = index / tiling.blocks_across;
            let across = index % tiling.blocks_across;
            let mut maximum = 0u32;
            let mut row = tiling.down.start(down);
            while row < tiling.down.start(down + 1) {
                let mut column = tiling.across.start(across);
                while column < tiling.across.start(across + 1) {
                    maximum = maximum.max(bits(self.x.value(row * tiling.columns + column)) & MAGNITUDE);
                    column += 1;
                }
                row += 1;
            }
            store_u32(element(self.output, index, 4u64), maximum);
            seen.raise(LARGEST_INPUT, maximum);
            index += block.threads();
        }
        seen.report(block, self.report, false);
    }
}

record! {
    /// Four over six: copies the blocks' maxima, and gives a minus sign to those whose scales are to be raised.
    Raises {
        varying {
            x: Source,
            tiling: Tiling,
            maxima: u64,
            scaler: Scaler,
            /// It rounds to nearest.
            rounder: Rounder,
            output: u64,
        }
        fixed {
            blocks: u32,
        }
    }
}

#[cube]
impl Raises {
    fn error(&self, index: u32, maximum: f32, tensor_factor: f32) -> f32 {
        let tiling = &self.tiling;
        let down = index / tiling.blocks_across;
        let across = index % tiling.blocks_across;
        let scale = self.scaler.scale(maximum, tensor_factor);
        let mut sum = 0.0f32;
        let mut row = tiling.down.start(down);
        while row < tiling.down.start(down + 1) {
            let mut column = tiling.across.start(across);
            while column < tiling.across.start(across + 1) {
                let value = self.x.value(row * tiling.columns + column);
                let coded = times(self.rounder.saturated(times(value, scale.normalizer), 0u32), scale.code);
                sum = plus(sum, self.scaler.squared_error(coded, value));
                column += 1;
            }
            row += 1;
        }
        sum
    }

    pub fn run(&self, block: &Block) {
        let tensor_factor = self.scaler.tensor_factor();
        let mut index = block.thread();
        while index < self.blocks {
            let usual = load_f32(element(self.maxima, index, 4u64));
            let raised = from_bits(bits(usual) | SIGN);
            let is_better =
                self.error(index, raised, tensor_factor) < self.error(index, usual, tensor_factor);
            store_f32(element(self.output, index, 4u64), select(is_better, raised, usual));
            index += block.threads();
        }
    }
}

record! {
    Cast {
        varying {
            x: Source,
            tiling: Tiling,
            maxima: u64,
            scaler: Scaler,
            rounder: Rounder,
            values: u64,
            elements: u64,
            scales: u64,
            report: u64,
        }
        fixed {
            len: u32,
            keeps_blocks: bool,
        }
    }
}

#[cube]
impl Cast {
    fn cast(&self, position: u32, tensor_factor: f32, seen: &mut Seen) {
        let tiling = &self.tiling;
        let down = tiling.down.block_of(position / tiling.columns);
        let across = tiling.across.block_of(position % tiling.columns);
        let maximum = load_f32(element(self.maxima, down * tiling.blocks_across + across, 4u64));
        let input = self.x.value(position);
        let scale = self.scaler.scale(maximum, tensor_factor);
        let normalized = self.scaler.normalize(input, &scale);
        let rounded = self.rounder.saturated(normalized, position);
        let value = times(rounded, scale.scale);

        let is_lost = (rounded == 0.0f32) | (scale.scale == 0.0f32);
        let is_beyond = (normalized < self.rounder.range_start) | (normalized > self.rounder.range_end);
        seen.count(NONZERO, input != 0.0f32);
        seen.count(ZEROED, (input != 0.0f32) & is_lost);
        seen.count(OVERFLOWED, is_beyond & !is_lost);
        seen.raise(LARGEST_VALUE, bits(value) & MAGNITUDE);
        seen.raise(LARGEST_ELEMENT, bits(rounded) & MAGNITUDE);
        store_f32(element(self.values, position, 4u64), value);
        if self.keeps_blocks {
            store_f32(element(self.elements, position, 4u64), rounded);
            store_f32(element(self.scales, position, 4u64), scale.scale);
        }
    }

    pub fn run(&self, block: &Block) {
        let tensor_factor = self.scaler.tensor_factor();
        let mut seen = Seen::new(block);
        let mut position = block.thread();
        while position < self.len {
            self.cast(position, tensor_factor, &mut seen);
            position += block.threads();
        }
        seen.report(block, self.report, true);
    }
}

const RUN_LEN: u32 = HADAMARD_LENGTH as u32;

record! {
    /// Each thread takes only the butterflies that lead to its own value.
    Hadamard {
        varying {
            x: Source,
            store: Store,
        }
        fixed {
            len: u32,
            /// The values along the axis, and how far apart they lie.
            axis_len: u32,
            stride: u32,
        }
    }
}

#[cube]
impl Hadamard {
    fn transformed(&self, position: u32, place: u32) -> f32 {
        let first = position - place * self.stride;
        let mut mixed = Array::<f64>::new(HADAMARD_LENGTH);
        #[unroll]
        for index in 0..HADAMARD_LENGTH {
            let value = self.x.value(first + comptime!(index as u32) * self.stride);
            mixed[index] = times64(value as f64, comptime!(HADAMARD_SIGNS[index]));
        }
        #[unroll]
        for level in 0..comptime!(RUN_LEN.ilog2()) {
            let sign = select((place >> level) % 2 == 1, -1.0f64, 1.0f64);
            for pair in 0..comptime!(HADAMARD_LENGTH >> (level + 1)) {
                mixed[pair] = plus64(mixed[2 * pair], times64(sign, mixed[2 * pair + 1]));
            }
        }
        times64(mixed[0usize], 0.25f64) as f32
    }

    pub fn run(&self, block: &Block) {
        let mut sink = Sink::new(block, 1usize);
        let mut position = block.thread();
        while position < self.len {
            let along = position / self.stride % self.axis_len;
            let is_in_whole_run = along / RUN_LEN < self.axis_len / RUN_LEN;
            let value = if is_in_whole_run {
                self.transformed(position, along % RUN_LEN)
            } else {
                self.x.value(position)
            };
            sink.write_one(&self.store, position, value);
            position += block.threads();
        }
        sink.finish(&self.store, block);
    }
}
