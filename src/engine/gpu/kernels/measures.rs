//! What the host asks to know of a tensor: sums of squares, equal values, a histogram and samples.

use cubecl::prelude::*;

use super::block::Block;
use super::exact::*;
use super::ptx::*;
use super::record::record;
use super::report::Seen;
use super::source::Source;
use crate::engine::order::PARTIAL_SUMS;
use crate::quant::log2::BIASED_EXPONENTS;

const CHAINS: u32 = PARTIAL_SUMS as u32;
/// So many values are loaded before the first is needed.
const LOADS_AT_ONCE: usize = 32;
const BINS: u32 = BIASED_EXPONENTS as u32;
pub const HISTOGRAM_BYTES: u32 = 4 * BINS;
/// The place of the equal values among a report's counts.
pub const EQUAL: usize = 0;

record! {
    /// For each image, the sum of its squared mantissas' low 32 bits, and then that of their other bits.
    ExactSquares {
        varying {
            x: Source,
            output: u64,
        }
        fixed {
            image_len: u32,
            blocks_per_image: u32,
        }
    }
}

#[cube]
impl ExactSquares {
    pub fn run(&self, block: &Block) {
        let image = block.index / self.blocks_per_image;
        let mut low = 0u64;
        let mut high = 0u64;
        let mut position = block.index % self.blocks_per_image * THREADS + UNIT_POS_X;
        while position < self.image_len {
            let mantissa = round_to_int(self.x.code(image * self.image_len + position));
            let square = wide_mul_add(mantissa, mantissa, 0i64) as u64;
            low += square & 0xffff_ffffu64;
            high += square >> 32u64;
            position += self.blocks_per_image * THREADS;
        }
        for level in 0..5u32 {
            low += exchange64(low, 1u32 << level);
            high += exchange64(high, 1u32 << level);
        }
        if warp_lane() < 2 {
            add_to(element(self.output, 2 * image + warp_lane(), 8u64), select(warp_lane() == 0, low, high));
        }
    }
}

record! {
    /// The partial sums in float64 of each split of each image, one thread to each. The host adds them up.
    FloatSquares {
        varying {
            x: Source,
            /// If present, the squares are of the sums of the two tensors' values, and otherwise of the codes of `x`.
            addend: Source,
            output: u64,
        }
        fixed {
            image_len: u32,
            split_len: u32,
            splits_per_image: u32,
            sums: u32,
        }
    }
}

#[cube]
impl FloatSquares {
    fn term(&self, position: u32) -> f32 {
        if self.addend.is_present {
            plus(self.x.value(position), self.addend.value(position))
        } else {
            self.x.code(position)
        }
    }

    pub fn run(&self, block: &Block) {
        let index = block.thread();
        if index < self.sums {
            let image_start = index / CHAINS / self.splits_per_image * self.image_len;
            let split_start = index / CHAINS % self.splits_per_image * self.split_len;
            let end = image_start + self.image_len.min(split_start + self.split_len);
            let mut position = image_start + split_start + index % CHAINS;
            let mut sum = 0.0f64;
            while position < end {
                let mut terms = Array::<f32>::new(LOADS_AT_ONCE);
                for next in 0..LOADS_AT_ONCE {
                    terms[next] = self.term((position + next as u32 * CHAINS).min(end - 1));
                }
                for next in 0..LOADS_AT_ONCE {
                    let term = select(position + next as u32 * CHAINS < end, terms[next], 0.0f32) as f64;
                    sum = plus64(sum, times64(term, term));
                }
                position += comptime!(LOADS_AT_ONCE as u32 * CHAINS);
            }
            store_u64(element(self.output, index, 8u64), bits64(sum));
        }
    }
}

record! {
    CountEqual {
        varying {
            first: Source,
            second: Source,
            report: u64,
        }
        fixed {
            len: u32,
        }
    }
}

#[cube]
impl CountEqual {
    pub fn run(&self, block: &Block) {
        let mut seen = Seen::new();
        let mut position = block.thread();
        while position < self.len {
            seen.count(EQUAL, self.first.value(position) == self.second.value(position));
            position += block.threads();
        }
        seen.report(block, self.report, true);
    }
}

record! {
    /// The [bins](crate::quant::bins_of) of the first `len` values, in 64 bits each.
    Histogram {
        varying {
            x: Source,
            output: u64,
        }
        fixed {
            len: u32,
        }
    }
}

#[cube]
impl Histogram {
    pub fn run(&self, block: &Block) {
        for turn in 0..comptime!(BINS / THREADS) {
            share_u32(block.shared + (turn * THREADS + UNIT_POS_X) * 4, 0u32);
        }
        sync_cube();
        let mut position = block.thread();
        while position < self.len {
            let bin = (bits64(self.x.value(position) as f64) >> 52u64) as u32 % BINS;
            add_to_shared(block.shared + bin * 4, 1u32);
            position += block.threads();
        }
        sync_cube();
        for turn in 0..comptime!(BINS / THREADS) {
            let bin = turn * THREADS + UNIT_POS_X;
            let count = shared_u32(block.shared + bin * 4);
            if count != 0 {
                add_to(element(self.output, bin, 8u64), count as u64);
            }
        }
    }
}

/// The tensors that one job samples.
pub const SAMPLED_TENSORS: usize = 4;

record! {
    /// The values at the [sampled positions](crate::engine::Measure::Samples) of each tensor in turn.
    Samples {
        varying {
            first: Source,
            second: Source,
            third: Source,
            fourth: Source,
            output: u64,
        }
        fixed {
            count: u32,
            stride: u32,
        }
    }
}

#[cube]
impl Samples {
    fn keep(&self, tensor: &Source, index: u32, value: f32) {
        if tensor.is_present {
            store_f32(element(self.output, index, 4u64), value);
        }
    }

    pub fn run(&self, block: &Block) {
        let mut index = block.thread();
        while index < self.count {
            let position = index * self.stride + (index as u64 * index as u64 % self.stride as u64) as u32;
            let first = self.first.value(position);
            let second = self.second.value(position);
            let third = self.third.value(position);
            let fourth = self.fourth.value(position);
            self.keep(&self.first, index, first);
            self.keep(&self.second, index + self.count, second);
            self.keep(&self.third, index + 2 * self.count, third);
            self.keep(&self.fourth, index + 3 * self.count, fourth);
            index += block.threads();
        }
    }
}
