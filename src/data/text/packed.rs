//! A long sequence of characters or tokens, in about as many bytes as the text that it came from.
//!
//! Each distinct value gets a code in the order of first appearance, so common values get small codes. A code is
//! written seven bits to a byte (LEB128): one byte for the first 128, and two for the first 16,384.

use sha2::{Digest, Sha256};

/// The values in each block but the last. A read starts at the beginning of a block, which at this length costs a
/// few microseconds, and a block's pointer adds 0.4% to its size.
const BLOCK_LENGTH: usize = 4096;
const CODE_BITS: u32 = 7;
/// This bit is set in every byte of a code but its last.
const CONTINUES: u8 = 1 << CODE_BITS;
const NO_CODE: u32 = u32::MAX;

#[derive(Clone, Default)]
pub struct PackedSequence {
    full_blocks: Vec<Box<[u8]>>,
    last_block: Vec<u8>,
    len: usize,
    full_block_bytes: u64,
    /// The value of each code.
    values: Vec<u32>,
    /// The code of each value, or `NO_CODE` until that value is pushed.
    codes: Vec<u32>,
    /// The values below this are their own codes.
    reserved: u32,
}

impl PackedSequence {
    /// An empty sequence in which ASCII takes one byte a character, as in UTF-8, wherever it first appears.
    pub fn for_characters() -> Self {
        let reserved = u32::from(CONTINUES);
        Self { values: (0..reserved).collect(), reserved, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// The memory that the codes take.
    pub fn bytes(&self) -> u64 {
        self.full_block_bytes + self.last_block.len() as u64
    }

    /// Appends `value`, and says whether it is the first of its kind.
    #[inline]
    pub fn push(&mut self, value: u32) -> bool {
        let is_new = self.codes.get(value as usize).is_none_or(|&code| code == NO_CODE);
        if is_new {
            self.assign_code(value);
        }
        let mut code = self.codes[value as usize];
        while code >= u32::from(CONTINUES) {
            self.last_block.push(code as u8 | CONTINUES);
            code >>= CODE_BITS;
        }
        self.last_block.push(code as u8);
        self.len += 1;
        if self.len.is_multiple_of(BLOCK_LENGTH) {
            self.full_blocks.push(self.last_block.as_slice().into());
            self.full_block_bytes += self.last_block.len() as u64;
            self.last_block.clear();
        }
        is_new
    }

    fn assign_code(&mut self, value: u32) {
        let index = value as usize;
        self.codes.resize(self.codes.len().max(index + 1), NO_CODE);
        if value < self.reserved {
            self.codes[index] = value;
        } else {
            self.codes[index] = self.values.len() as u32;
            self.values.push(value);
        }
    }

    /// The values that have been pushed, once each and in rising order.
    pub fn distinct(&self) -> impl Iterator<Item = u32> {
        (0..).zip(&self.codes).filter(|(_, code)| **code != NO_CODE).map(|(value, _)| value)
    }

    /// Replaces every value by `map` of it, without touching the blocks. Nothing may be pushed afterwards.
    pub fn map_values(mut self, map: impl Fn(u32) -> u32) -> Self {
        self.values.iter_mut().for_each(|value| *value = map(*value));
        self.codes = Vec::new();
        self
    }

    /// The values from position `start` on.
    pub fn values_from(&self, start: usize) -> impl Iterator<Item = u32> {
        let blocks = self.full_blocks.get(start / BLOCK_LENGTH..).unwrap_or_default();
        let bytes = blocks.iter().flat_map(|block| block.iter()).chain(&self.last_block).copied();
        codes_in(bytes).skip(start % BLOCK_LENGTH).map(|code| self.values[code])
    }

    /// All values. Each block is freed once it has been read.
    pub fn into_values(self) -> impl Iterator<Item = u32> {
        let Self { full_blocks, last_block, values, .. } = self;
        let bytes = full_blocks.into_iter().flat_map(Vec::from).chain(last_block);
        codes_in(bytes).map(move |code| values[code])
    }

    /// Adds the sequence to `hash`. Runs keep such hashes, so the bytes that are added must not change.
    pub fn identify(&self, hash: &mut Sha256) {
        self.full_blocks.iter().for_each(|block| hash.update(block));
        hash.update(&self.last_block);
        self.values.iter().for_each(|value| hash.update(value.to_le_bytes()));
    }
}

fn codes_in(mut bytes: impl Iterator<Item = u8>) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let mut code = 0;
        let mut shift = 0;
        loop {
            let byte = bytes.next()?;
            code |= usize::from(byte & !CONTINUES) << shift;
            if byte & CONTINUES == 0 {
                return Some(code);
            }
            shift += CODE_BITS;
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_come_back_from_any_position() {
        // These are enough kinds for codes of three bytes, and fill their last block exactly.
        let values: Vec<u32> = (0..5 * BLOCK_LENGTH as u32).map(|at| at * 7919 % 100_003).collect();
        let mut sequence = PackedSequence::for_characters();
        assert!(values.iter().all(|&value| sequence.push(value)));
        for start in [0, 1, BLOCK_LENGTH - 1, BLOCK_LENGTH, values.len() - 1, values.len()] {
            assert_eq!(sequence.values_from(start).collect::<Vec<_>>(), values[start..]);
        }
        assert_eq!(sequence.into_values().collect::<Vec<_>>(), values);
    }

    #[test]
    fn ascii_takes_one_byte_and_thousands_of_other_kinds_take_two() {
        let mut sequence = PackedSequence::for_characters();
        for value in (0x4e00..0x4e00 + 3000).chain([u32::from('a'); 1000]) {
            sequence.push(value);
        }
        assert_eq!(sequence.last_block.len(), 2 * 3000 + 1000);
    }
}
