//! Reading a tensor's codes.
//!
//! A thread takes some consecutive values at a time, its *lanes*: 8 where rows allow aligned loads, and otherwise 1.

use cubecl::prelude::*;

use super::exact::{from_bits, from_half, times};
use super::ptx::{Words, element, load_u16, load_u32, load_words};
use super::record::{is, record, tags};

/// The lanes that 16 bytes of 16-bit codes fill.
pub const OCTET: usize = 8;

tags!(I16, F16, BF16, F32);

record! {
    /// A tensor that a kernel reads. Its values are the codes times the scale.
    Source {
        varying {
            address: u64,
            scale: f32 => scale_follows,
        }
        fixed {
            is_present: bool,
            carrier: u32,
        }
    }
}

/// Room for the words that hold some lanes' codes, as they lie in memory.
#[cube]
pub fn empty_words(#[comptime] lanes: usize) -> Array<u32> {
    let mut words = Array::<u32>::new(lanes);
    for index in 0..lanes {
        words[index] = 0u32;
    }
    words
}

#[cube]
pub fn filled(value: f32, #[comptime] lanes: usize) -> Array<f32> {
    let mut values = Array::<f32>::new(lanes);
    for lane in 0..lanes {
        values[lane] = value;
    }
    values
}

#[cube]
pub fn unpack(words: Words, to: &mut Array<u32>, first: usize) {
    #[unroll]
    for index in 0..4usize {
        to[first + index] = words.extract(index);
    }
}

/// A lane's 16 bits, at the top of a word.
#[cube]
fn high_half(words: &Array<u32>, lane: usize) -> u32 {
    select(lane % 2 == 0, words[lane / 2] << 16u32, words[lane / 2] & 0xffff_0000u32)
}

/// A lane's code, if the carrier is int16.
#[cube]
pub fn mantissa(words: &Array<u32>, lane: usize) -> i32 {
    (select(lane % 2 == 0, words[lane / 2] << 16u32, words[lane / 2]) as i32) >> 16i32
}

#[cube]
impl Source {
    /// Loads the words from `position` on, if the tensor is present. A thread waits for them only when it uses them.
    pub fn fetch(&self, position: u32, words: &mut Array<u32>, #[comptime] lanes: usize) {
        if self.is_present {
            if is(self.carrier, F32) {
                let address = element(self.address, position, 4u64);
                if comptime!(lanes == 1) {
                    words[0usize] = load_u32(address);
                } else {
                    unpack(load_words(address), words, 0usize);
                    unpack(load_words(address + 16u64), words, 4usize);
                }
            } else if comptime!(lanes == 1) {
                words[0usize] = load_u16(element(self.address, position, 2u64));
            } else {
                unpack(load_words(element(self.address, position, 2u64)), words, 0usize);
            }
        }
    }

    /// The codes in fetched words, as floats.
    pub fn codes_in(&self, words: &Array<u32>, #[comptime] lanes: usize) -> Array<f32> {
        let mut codes = Array::<f32>::new(lanes);
        if is(self.carrier, I16) {
            for lane in 0..lanes {
                codes[lane] = mantissa(words, lane) as f32;
            }
        } else if is(self.carrier, F16) {
            for lane in 0..lanes {
                codes[lane] = from_half((high_half(words, lane) >> 16u32) as u16);
            }
        } else if is(self.carrier, BF16) {
            for lane in 0..lanes {
                codes[lane] = from_bits(high_half(words, lane));
            }
        } else {
            for lane in 0..lanes {
                codes[lane] = from_bits(words[lane]);
            }
        }
        codes
    }

    pub fn values_in(&self, words: &Array<u32>, #[comptime] lanes: usize) -> Array<f32> {
        let mut values = self.codes_in(words, lanes);
        for lane in 0..lanes {
            values[lane] = times(values[lane], self.scale);
        }
        values
    }

    pub fn codes(&self, position: u32, #[comptime] lanes: usize) -> Array<f32> {
        let mut words = empty_words(lanes);
        self.fetch(position, &mut words, lanes);
        self.codes_in(&words, lanes)
    }

    /// The word that holds one code.
    pub fn word(&self, position: u32) -> u32 {
        let mut words = empty_words(1usize);
        self.fetch(position, &mut words, 1usize);
        words[0usize]
    }

    pub fn code_in(&self, word: u32) -> f32 {
        let mut words = Array::<u32>::new(1usize);
        words[0usize] = word;
        let codes = self.codes_in(&words, 1usize);
        codes[0usize]
    }

    pub fn code(&self, position: u32) -> f32 {
        self.code_in(self.word(position))
    }

    pub fn value(&self, position: u32) -> f32 {
        times(self.code(position), self.scale)
    }
}
