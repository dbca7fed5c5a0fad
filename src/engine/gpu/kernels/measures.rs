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
const LOADS_AT_ONCE: usize = 16;
const STAGED_SQUARES: u32 = LOADS_AT_ONCE as u32 * THREADS;
pub const SQUARES_BYTES: u32 = 8 * STAGED_SQUARES;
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
    /// The partial sums in float64 of each split of each image, one block to a split. The host adds them up.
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
        }
    }
}

#[cube]
impl FloatSquares {
    /// Puts the terms from `first` on into shared memory, with zeros from `end` on.
    fn stage(&self, first: u32, end: u32, shared: u32) {
        let mut words = Array::<u32>::new(LOADS_AT_ONCE);
        let mut addend_words = Array::<u32>::new(LOADS_AT_ONCE);
        for next in 0..LOADS_AT_ONCE {
            let position = (first + next as u32 * THREADS + UNIT_POS_X).min(end - 1);
            words[next] = self.x.word(position);
            addend_words[next] = self.addend.word(position);
        }
        for next in 0..LOADS_AT_ONCE {
            let place = next as u32 * THREADS + UNIT_POS_X;
            let mut term = self.x.code_in(words[next]);
            if self.addend.is_present {
                let addend = times(self.addend.code_in(addend_words[next]), self.addend.scale);
                term = plus(times(term, self.x.scale), addend);
            }
            let wide = select(first + place < end, term, 0.0f32) as f64;
            share_u64(shared + place * 8, bits64(times64(wide, wide)));
        }
    }

    pub fn run(&self, block: &Block) {
        let image_start = block.index / self.splits_per_image * self.image_len;
        let split_start = block.index % self.splits_per_image * self.split_len;
        let end = image_start + self.image_len.min(split_start + self.split_len);
        let mut first = image_start + split_start;
        let mut sum = 0.0f64;
        while first < end {
            self.stage(first, end, block.shared);
            sync_cube();
            let mut place = UNIT_POS_X;
            while (UNIT_POS_X < CHAINS) & (place < (end - first).min(STAGED_SQUARES)) {
                for next in 0..CHAINS {
                    sum = plus64(sum, from_bits64(shared_u64(block.shared + (place + next * CHAINS) * 8)));
                }
                place += CHAINS * CHAINS;
            }
            sync_cube();
            first += STAGED_SQUARES;
        }
        if UNIT_POS_X < CHAINS {
            store_u64(element(self.output, block.index * CHAINS + UNIT_POS_X, 8u64), bits64(sum));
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
        let mut seen = Seen::new(block);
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
