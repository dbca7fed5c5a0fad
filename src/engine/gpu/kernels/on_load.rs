//! Batch norm on load: a product works out a norm's output from its input, so the output is never written.

use cubecl::prelude::*;

use super::block::Block;
use super::channels::Moments;
use super::exact::*;
use super::ptx::{element, load_words, permute, store_f32};
use super::record::record;
use super::round::nearest_between;
use super::sink::LOW_HALVES;
use super::source::{Source, mantissa};

/// The rows of a table of functions, each with a float32 for every channel.
pub const CENTRES: u32 = 0;
pub const GAINS: u32 = 1;
pub const OFFSETS: u32 = 2;
pub const ROWS: usize = 3;

record! {
    /// Fills in a batch norm's table of functions.
    NormFunctions {
        varying {
            gamma: Source,
            beta: Source,
            moments: Moments,
            table: u64,
        }
        fixed {
            channels: u32,
        }
    }
}

#[cube]
impl NormFunctions {
    fn put(&self, #[comptime] row: u32, channel: u32, value: f32) {
        store_f32(element(self.table, row * self.channels + channel, 4u64), value);
    }

    pub fn run(&self, block: &Block) {
        let mut channel = block.thread();
        while channel < self.channels {
            let moments = self.moments.of(channel);
            let gain = times(self.gamma.value(channel), self.moments.inverse_deviation(&moments));
            self.put(CENTRES, channel, moments.mean);
            self.put(GAINS, channel, gain);
            self.put(OFFSETS, channel, self.beta.value(channel));
            channel += block.threads();
        }
    }
}

record! {
    /// The way from a batch norm's input mantissas to its output's.
    OnLoad {
        varying {
            table: u64,
            /// The input's scale, and the inverse of the output's.
            scale: f32 => scale_follows,
            inverse_scale: f32 => inverse_follows,
        }
        fixed {
            /// A whole number of octets.
            channels: u32,
            has_relu: bool,
            /// The least and the greatest mantissa.
            lowest: f32,
            highest: f32,
        }
    }
}

#[cube]
impl OnLoad {
    /// Takes the four words of an octet that begins at `channel`. One beyond the last channel becomes anything.
    pub fn apply(&self, words: &mut Array<u32>, channel: u32) {
        let first = channel.min(self.channels - 8);
        let mut codes = Array::<u32>::new(4usize);
        for half in 0..2usize {
            let quartet = first + half as u32 * 4;
            let centres = load_words(element(self.table, CENTRES * self.channels + quartet, 4u64));
            let gains = load_words(element(self.table, GAINS * self.channels + quartet, 4u64));
            let offsets = load_words(element(self.table, OFFSETS * self.channels + quartet, 4u64));
            #[unroll]
            for lane in 0..4usize {
                let x = times(mantissa(&*words, half * 4 + lane) as f32, self.scale);
                let centred = minus(x, from_bits(centres.extract(lane)));
                let value =
                    mul_add(centred, from_bits(gains.extract(lane)), from_bits(offsets.extract(lane)));
                let activated = select(self.has_relu, greater(0.0f32, value), value);
                codes[lane] =
                    nearest_between(times(activated, self.inverse_scale), self.lowest, self.highest);
            }
            words[2 * half] = permute(codes[0usize], codes[1usize], LOW_HALVES);
            words[2 * half + 1] = permute(codes[2usize], codes[3usize], LOW_HALVES);
        }
    }
}
