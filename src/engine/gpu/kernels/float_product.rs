//! Products in float32, by fused multiply-adds in the stated order. Tensor cores would sum in an order of their own.
//!
//! A thread holds a few rows by four columns of a tile. Each slice is some whole chains.

use cubecl::prelude::*;

use super::block::{Block, even_part};
use super::chains::Chains;
use super::exact::*;
use super::patches::NOWHERE;
use super::product::{Drain, Operand, Product, Share, Tile, read_again};
use super::ptx::*;
use super::record::{is, is_known, record};
use super::sink::paired;
use super::source::{F32, OCTET, empty_words, filled, unpack};

const OWN_COLUMNS: usize = 4;
const TERMS_AT_ONCE: usize = 4;

/// The bytes of one staged term of so many lines.
fn term_bytes(lines: u32) -> u32 {
    4 * (lines + 4)
}

impl Tile {
    fn float_threads_across(self) -> u32 {
        self.width / OWN_COLUMNS as u32
    }

    fn own_rows(self) -> usize {
        (self.height * self.float_threads_across() / THREADS) as usize
    }

    /// A block's shared memory. The finished sums take the place of the operands.
    pub fn float_bytes(self) -> u32 {
        self.sums_bytes().max(self.depth * (term_bytes(self.height) + term_bytes(self.width)))
    }
}

record! {
    FloatProduct {
        varying {
            product: Product,
            chains: Chains,
        }
        fixed {}
    }
}

/// One thread's octets of an operand's next step, on their way to shared memory.
#[derive(CubeType)]
struct Incoming {
    words: Array<u32>,
    first_line: u32,
    first_term: u32,
    #[cube(comptime)]
    lines: u32,
    #[cube(comptime)]
    depth: u32,
}

#[cube]
impl Incoming {
    fn new(#[comptime] lines: u32, #[comptime] depth: u32) -> Incoming {
        let turns = comptime!((lines * depth / 8).div_ceil(THREADS) as usize);
        Incoming {
            words: empty_words(comptime!(turns * OCTET)),
            first_line: 0u32,
            first_term: 0u32,
            lines,
            depth,
        }
    }

    fn fetch(&mut self, operand: &Operand, start: u32, first_line: u32, first_term: u32) {
        let octets = comptime!(self.lines * self.depth / 8);
        self.first_line = first_line;
        self.first_term = first_term;
        for turn in 0..comptime!(octets.div_ceil(THREADS) as usize) {
            let index = turn as u32 * THREADS + UNIT_POS_X;
            let octet = operand.octet(index, first_line, first_term, self.lines, self.depth);
            let mut words = empty_words(OCTET);
            if index < octets {
                if operand.patches.has_octets {
                    let position = operand.patches.locate(start, octet.pixel, octet.feature);
                    if position != NOWHERE {
                        operand.source.fetch(position, &mut words, OCTET);
                    }
                } else {
                    operand.gather(start, &octet, &mut words);
                    if !is(operand.source.carrier, F32) {
                        let pairs = paired(&words);
                        for pair in 0..4usize {
                            words[pair] = pairs[pair];
                        }
                    }
                }
            }
            for word in 0..OCTET {
                self.words[turn * OCTET + word] = words[word];
            }
        }
    }

    /// Writes the fetched codes as floats, term after term.
    fn stage(&self, operand: &Operand, staged: u32) {
        let octets = comptime!(self.lines * self.depth / 8);
        let pitch = comptime!(term_bytes(self.lines));
        for turn in 0..comptime!(octets.div_ceil(THREADS) as usize) {
            let index = turn as u32 * THREADS + UNIT_POS_X;
            if index < octets {
                let octet = operand.octet(index, self.first_line, self.first_term, self.lines, self.depth);
                let mut words = Array::<u32>::new(OCTET);
                for word in 0..OCTET {
                    words[word] = self.words[turn * OCTET + word];
                }
                let codes = operand.source.codes_in(&words, OCTET);
                let unmasked = operand.patches.unmasked(octet.pixel, octet.feature);
                for lane in 0..OCTET {
                    words[lane] = select((lane as u32) < unmasked, bits(codes[lane]), 0u32);
                }
                let target = staged + octet.term * pitch + octet.line * 4;
                if operand.lines_are_pixels {
                    for lane in 0..OCTET {
                        share_u32(target + lane as u32 * pitch, words[lane]);
                    }
                } else {
                    share_words(target, words[0usize], words[1usize], words[2usize], words[3usize]);
                    share_words(target + 16, words[4usize], words[5usize], words[6usize], words[7usize]);
                }
            }
        }
    }
}

/// The bits of 1, 2, 4 or 8 consecutive floats in shared memory, for each of so many terms of so many lines.
#[cube]
fn load_factors(
    first: u32,
    #[comptime] count: usize,
    #[comptime] terms: usize,
    #[comptime] lines: u32,
) -> Array<u32> {
    let mut words = Array::<u32>::new(comptime!(count * terms));
    for term in 0..terms {
        let address = first + term as u32 * comptime!(term_bytes(lines));
        if comptime!(count == 1) {
            words[term] = shared_u32(address);
        } else if comptime!(count == 2) {
            let pair = shared_pair(address);
            words[2 * term] = pair.extract(0usize);
            words[2 * term + 1] = pair.extract(1usize);
        } else {
            for load in 0..comptime!(count / 4) {
                unpack(shared_words(address + load as u32 * 16), &mut words, term * count + load * 4);
            }
        }
    }
    words
}

/// A thread's sums.
#[derive(CubeType)]
struct OwnSums {
    chain: Array<f32>,
    /// Of the chains that have ended.
    total: Array<f32>,
    #[cube(comptime)]
    tile: Tile,
}

#[cube]
impl OwnSums {
    fn new(has_terms: bool, #[comptime] tile: Tile) -> OwnSums {
        let count = comptime!(tile.own_rows() * OWN_COLUMNS);
        OwnSums {
            chain: filled(0.0f32, count),
            total: filled(select(has_terms, negative_zero(), 0.0f32), count),
            tile,
        }
    }

    fn first_row(&self) -> u32 {
        UNIT_POS_X / comptime!(self.tile.float_threads_across()) * comptime!(self.tile.own_rows() as u32)
    }

    fn first_column(&self) -> u32 {
        UNIT_POS_X % comptime!(self.tile.float_threads_across()) * comptime!(OWN_COLUMNS as u32)
    }

    /// Adds so many terms, from `first` on. All their factors are loaded before one is needed.
    fn include(&mut self, staged_left: u32, staged_right: u32, first: u32, #[comptime] terms: usize) {
        let tile = comptime!(self.tile);
        let rows = comptime!(tile.own_rows());
        let left_address = staged_left + first * comptime!(term_bytes(tile.height)) + self.first_row() * 4;
        let right_address =
            staged_right + first * comptime!(term_bytes(tile.width)) + self.first_column() * 4;
        let left = load_factors(left_address, rows, terms, tile.height);
        let right = load_factors(right_address, OWN_COLUMNS, terms, tile.width);
        for term in 0..terms {
            for index in 0..comptime!(rows * OWN_COLUMNS) {
                let of_row = from_bits(left[term * rows + index / OWN_COLUMNS]);
                let of_column = from_bits(right[term * OWN_COLUMNS + index % OWN_COLUMNS]);
                self.chain[index] = mul_add(of_row, of_column, self.chain[index]);
            }
        }
    }

    /// Ends the chain of the terms from `start` to `end`. A row leaves it out if its weights there are all masked.
    fn end_chain(&mut self, left: &Operand, tile_row: u32, start: u32, end: u32) {
        for index in 0..comptime!(self.tile.own_rows() * OWN_COLUMNS) {
            let row = tile_row + self.first_row() + (index / OWN_COLUMNS) as u32;
            let is_masked = left.patches.is_causal & select(left.lines_are_pixels, row < start, end <= row);
            self.total[index] =
                select(is_masked, self.total[index], plus(self.total[index], self.chain[index]));
            self.chain[index] = 0.0f32;
        }
    }

    fn store_partial_sums(&self, product: &Product, share: &Share, tile_row: u32) {
        for index in 0..comptime!(self.tile.own_rows() * OWN_COLUMNS) {
            let row = tile_row + self.first_row() + (index / OWN_COLUMNS) as u32;
            let column = share.first_column + self.first_column() + (index % OWN_COLUMNS) as u32;
            let address = product.partial_sum(share, share.slice, row, column, 4u64);
            if address != 0u64 {
                store_f32(address, self.total[index]);
            }
        }
    }

    fn share(&self, shared: u32) {
        for row in 0..comptime!(self.tile.own_rows()) {
            let first = row * OWN_COLUMNS;
            share_words(
                shared
                    + (self.first_row() + row as u32) * comptime!(self.tile.sums_pitch())
                    + self.first_column() * 4,
                bits(self.total[first]),
                bits(self.total[first + 1]),
                bits(self.total[first + 2]),
                bits(self.total[first + 3]),
            );
        }
    }
}

#[cube]
impl FloatProduct {
    fn chain_start(&self, chain: u32) -> u32 {
        self.chains.start(chain, self.product.terms).min(self.product.terms)
    }

    /// One tile's sums over the block's slice. Each turn of the loop stages a step, fetches the next, and multiplies.
    fn multiply(&self, share: &Share, tile_row: u32, shared: u32, #[comptime] tile: Tile) -> OwnSums {
        let product = &self.product;
        let staged_right = shared + comptime!(tile.depth * term_bytes(tile.height));
        let mut sums = OwnSums::new(product.terms != 0, tile);
        let mut left = Incoming::new(tile.height, tile.depth);
        let mut right = Incoming::new(tile.width, tile.depth);

        let mut chain = even_part(share.slice, self.chains.count, product.slices);
        let start = self.chain_start(chain);
        let end = self.chain_start(even_part(share.slice + 1, self.chains.count, product.slices));
        let mut chain_end = self.chain_start(chain + 1);
        let mut term = start;
        let mut ahead = start;
        while term < end {
            if ahead > start {
                sync_cube();
                left.stage(&product.left, shared);
                right.stage(&product.right, staged_right);
                sync_cube();
            }
            if ahead < end {
                left.fetch(&product.left, share.left_start, tile_row, ahead);
                right.fetch(&product.right, share.right_start, share.first_column, ahead);
            }
            let step_start = term;
            let step_end = ahead.min(end);
            while term < step_end {
                let run_end = step_end.min(chain_end);
                // A general kernel has no registers to spare for so many factors.
                if is_known(product.terms) {
                    while term + comptime!(TERMS_AT_ONCE as u32) <= run_end {
                        sums.include(shared, staged_right, term - step_start, TERMS_AT_ONCE);
                        term += comptime!(TERMS_AT_ONCE as u32);
                    }
                }
                while term < run_end {
                    sums.include(shared, staged_right, term - step_start, 1usize);
                    term += 1;
                }
                if term == chain_end {
                    sums.end_chain(&product.left, tile_row, self.chain_start(chain), chain_end);
                    chain += 1;
                    chain_end = self.chain_start(chain + 1);
                }
            }
            ahead += tile.depth;
        }
        sums
    }

    pub fn run(&self, block: &Block, #[comptime] tile: Tile) {
        let product = &self.product;
        let share = product.share(block, tile);
        let mut drain = Drain::new(block, product, &share, tile);
        let mut index = 0u32;
        while product.has_tile(index, tile) {
            let tile_row = product.first_row(&share, index);
            let sums = self.multiply(&share, tile_row, block.shared, tile);
            let again = read_again(product, block.record);
            let product = &again;
            if product.is_partial {
                sums.store_partial_sums(product, &share, tile_row);
            } else {
                sync_cube();
                sums.share(block.shared);
                sync_cube();
                drain.write(product, &share, index, block.shared, false);
            }
            index += 1;
        }
        drain.finish(&read_again(product, block.record), &share, block);
    }
}
