//! Moving codes without changing any.

use cubecl::prelude::*;

use super::block::Block;
use super::ptx::*;
use super::record::record;

record! {
    /// Fills a tensor, in which a step along each axis is so many positions of the input.
    Move {
        varying {
            input: u64,
            output: u64,
        }
        fixed {
            has_wide_codes: bool,
            len: u32,
            height: u32,
            width: u32,
            channels: u32,
            image_step: u32,
            row_step: u32,
            column_step: u32,
            channel_step: u32,
        }
    }
}

#[cube]
impl Move {
    pub fn run(&self, block: &Block) {
        let mut position = block.thread();
        while position < self.len {
            let pixel = position / self.channels;
            let row = pixel / self.width;
            let source = row / self.height * self.image_step
                + row % self.height * self.row_step
                + pixel % self.width * self.column_step
                + position % self.channels * self.channel_step;
            if self.has_wide_codes {
                store_u32(element(self.output, position, 4u64), load_u32(element(self.input, source, 4u64)));
            } else {
                store_u16(element(self.output, position, 2u64), load_u16(element(self.input, source, 2u64)));
            }
            position += block.threads();
        }
    }
}

/// The selectors that put zeros above the low two bytes of a word, and above its high two.
const LOW_PIXELS: u32 = 0x4140;
const HIGH_PIXELS: u32 = 0x4342;

record! {
    /// Turns a batch's bytes into int16 codes, a word at a time. That halves what the host has to send.
    Widen {
        varying {
            input: u64,
            output: u64,
        }
        fixed {
            words: u32,
        }
    }
}

#[cube]
impl Widen {
    pub fn run(&self, block: &Block) {
        let mut index = block.thread();
        while index < self.words {
            let bytes = load_u32(element(self.input, index, 4u64));
            let target = element(self.output, index, 8u64);
            store_pair(target, permute(bytes, 0u32, LOW_PIXELS), permute(bytes, 0u32, HIGH_PIXELS));
            index += block.threads();
        }
    }
}
