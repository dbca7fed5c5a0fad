//! What the integer and the float matrix product share: their record, their blocks, and the way out of a tile.
//!
//! A *line* is a row of the left operand or a column of the right one. A block takes one column of tiles of one matrix,
//! and some of its tiles one after the other, so its threads keep their channels. A long sum with few tiles is cut into
//! *slices*, whose partial sums a [`Totals`](super::totals::Totals) job adds up and stores.

use cubecl::prelude::*;

use super::block::Block;
use super::exact::*;
use super::on_load::OnLoad;
use super::patches::{NOWHERE, Patches};
use super::ptx::{THREADS, by_value, element, shared_f32, shared_words};
use super::record::{Field, Reader, is, record, tags};
use super::sink::{Sink, Store};
use super::source::{OCTET, Source};

/// The shape in which a block multiplies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tile {
    pub height: u32,
    pub width: u32,
    /// The terms that are staged in shared memory at a time, in one *step*.
    pub depth: u32,
    /// Those of the epilogue.
    pub lanes: usize,
}

impl Tile {
    /// The bytes from one row of finished sums to the next. The padding keeps their writes out of each other's banks.
    pub fn sums_pitch(self) -> u32 {
        4 * (self.width + 8)
    }

    pub fn sums_bytes(self) -> u32 {
        self.height * self.sums_pitch()
    }

    /// Whether a block takes only one such tile. It has no registers for what it would carry to the next.
    pub fn stands_alone(self) -> bool {
        self.height * self.width > 4096
    }

    fn threads_across(self) -> u32 {
        self.width / self.lanes as u32
    }

    fn threads_down(self) -> u32 {
        THREADS / self.threads_across()
    }

    /// How many rows of a tile each thread takes through the epilogue.
    fn turns(self) -> u32 {
        self.height.div_ceil(self.threads_down())
    }
}

record! {
    Operand {
        varying {
            source: Source,
            patches: Patches,
        }
        fixed {
            /// Otherwise its lines are features, and its terms are pixels.
            lines_are_pixels: bool,
            /// Whether its mantissas need more than a byte.
            is_wide: bool,
        }
    }
}

/// Where an octet of features lies in a step's part of an operand.
#[derive(CubeType)]
pub struct Octet {
    /// Counted from the part's first line and term.
    pub line: u32,
    pub term: u32,
    /// In the whole matrix.
    pub pixel: u32,
    pub feature: u32,
}

#[cube]
impl Operand {
    /// The `index`th octet of the part that has so many lines and terms. Neighbours are neighbours in the tensor.
    pub fn octet(
        &self,
        index: u32,
        first_line: u32,
        first_term: u32,
        #[comptime] lines: u32,
        #[comptime] depth: u32,
    ) -> Octet {
        let by_pixel = self.lines_are_pixels;
        let line = select(by_pixel, index / comptime!(depth / 8), index % comptime!(lines / 8) * 8);
        let term = select(by_pixel, index % comptime!(depth / 8) * 8, index / comptime!(lines / 8));
        Octet {
            line,
            term,
            pixel: select(by_pixel, first_line + line, first_term + term),
            feature: select(by_pixel, first_term + term, first_line + line),
        }
    }

    /// Loads each of an octet's codes into a word of its own, for an operand that has no aligned octets.
    pub fn gather(&self, start: u32, octet: &Octet, words: &mut Array<u32>) {
        let unmasked = self.patches.unmasked(octet.pixel, octet.feature);
        for lane in 0..OCTET {
            let position = self.patches.locate(start, octet.pixel, octet.feature + lane as u32);
            words[lane] = 0u32;
            if (position != NOWHERE) & ((lane as u32) < unmasked) {
                words[lane] = self.source.word(position);
            }
        }
    }
}

record! {
    /// What a sum is multiplied by to give a value.
    Scale {
        varying {
            /// The product of the operands' scales.
            wide: f64 => wide_follows,
            /// The same if it is a normal float32, and otherwise zero.
            narrow: f32 => narrow_follows,
        }
        fixed {
            has_factor: bool,
            factor: f32,
        }
    }
}

#[cube]
impl Scale {
    pub fn apply(&self, sums: &mut Array<f32>, #[comptime] lanes: usize) {
        if self.narrow != 0.0f32 {
            for lane in 0..lanes {
                sums[lane] = times(sums[lane], self.narrow);
            }
        } else {
            for lane in 0..lanes {
                sums[lane] = scale_sum(sums[lane], self.wide);
            }
        }
        if self.has_factor {
            for lane in 0..lanes {
                sums[lane] = times(sums[lane], self.factor);
            }
        }
    }
}

tags!(
    /// What a product takes through a batch norm as it loads it.
    NOTHING,
    LEFT_OPERAND,
    /// The output of the ReLU whose derivative is applied.
    MASK,
);

record! {
    Product {
        varying {
            left: Operand,
            right: Operand,
            /// Its pixels are the left operand's lines, and its features the right one's.
            result: Patches,
            /// Where each slice's sums go, in the order of the whole result. Exact ones are all added to the first slice's.
            partial_sums: u64,
            scale: Scale,
            store: Store,
            on_load: OnLoad,
        }
        fixed {
            normalizes: u32,
            terms: u32,
            slices: u32,
            /// If set, the sums go to `partial_sums`, and not through the epilogue.
            is_partial: bool,
            /// The values in the whole result, of which this job may make only some.
            result_len: u32,
            /// How many blocks lie side by side, and how many share a column of tiles.
            blocks_across: u32,
            blocks_down: u32,
            /// The tiles that each block takes. The last ones may lie beyond the result.
            tiles: u32,
        }
    }
}

/// The product with which the record at `_address` begins. A general kernel reads it again for its epilogue, since it has
/// no registers in which to keep all of it while it multiplies.
pub fn read_again(product: &Product, _address: u64) -> Product {
    *product
}

pub mod read_again {
    use super::*;

    pub fn expand(scope: &Scope, product: &ProductExpand, address: NativeExpand<u64>) -> ProductExpand {
        match product.terms.expand.as_const() {
            Some(_) => product.clone_unchecked(),
            None => Product::read(scope, &mut Reader::new(address, &[]), false),
        }
    }
}

/// One block's part of a product.
#[derive(CubeType)]
pub struct Share {
    pub left_start: u32,
    pub right_start: u32,
    result_start: u32,
    pub first_column: u32,
    first_tile: u32,
    pub slice: u32,
    #[cube(comptime)]
    tile: Tile,
}

#[cube]
impl Product {
    pub fn share(&self, block: &Block, #[comptime] tile: Tile) -> Share {
        let column_of_tiles = block.index / self.blocks_across / self.blocks_down;
        let matrix = column_of_tiles / self.slices;
        Share {
            left_start: self.left.patches.start_of(matrix),
            right_start: self.right.patches.start_of(matrix),
            result_start: self.result.start_of(matrix),
            first_column: block.index % self.blocks_across * tile.width,
            first_tile: block.index / self.blocks_across % self.blocks_down,
            slice: column_of_tiles % self.slices,
            tile,
        }
    }

    /// Whether the block has an `index`th tile.
    pub fn has_tile(&self, index: u32, #[comptime] tile: Tile) -> bool {
        if comptime!(tile.stands_alone()) { index < 1 } else { index < self.tiles }
    }

    /// The first row of the block's `index`th tile.
    pub fn first_row(&self, share: &Share, index: u32) -> u32 {
        (share.first_tile + index * self.blocks_down) * comptime!(share.tile.height)
    }

    /// The address of a partial sum in `slice`, or zero if it lies beyond the result.
    pub fn partial_sum(
        &self,
        share: &Share,
        slice: u32,
        row: u32,
        column: u32,
        #[comptime] bytes_each: u64,
    ) -> u64 {
        let position = self.result.locate(share.result_start, row, column);
        let first = self.partial_sums + slice as u64 * self.result_len as u64 * bytes_each;
        select(position == NOWHERE, 0u64, element(first, position, bytes_each))
    }
}

/// Takes finished tiles from shared memory through the epilogue. It fetches each row's operands a turn ahead.
#[derive(CubeType)]
pub struct Drain {
    sink: Sink,
    /// Of the turn whose operands have been fetched.
    position: u32,
    #[cube(comptime)]
    tile: Tile,
}

#[cube]
impl Drain {
    pub fn new(block: &Block, product: &Product, share: &Share, #[comptime] tile: Tile) -> Drain {
        let mut drain = Drain { sink: Sink::new(block, tile.lanes), position: 0u32, tile };
        if !product.is_partial {
            drain.fetch(product, share, 0u32);
        }
        drain
    }

    fn own_column(&self) -> u32 {
        UNIT_POS_X % comptime!(self.tile.threads_across()) * comptime!(self.tile.lanes as u32)
    }

    fn own_row(&self, turn: u32) -> u32 {
        turn * comptime!(self.tile.threads_down()) + UNIT_POS_X / comptime!(self.tile.threads_across())
    }

    /// Turns are counted through all the block's tiles.
    fn fetch(&mut self, product: &Product, share: &Share, turn: u32) {
        let index = turn / comptime!(self.tile.turns());
        let row = self.own_row(turn % comptime!(self.tile.turns()));
        let column = share.first_column + self.own_column();
        let position =
            product.result.locate(share.result_start, product.first_row(share, index) + row, column);
        self.position =
            select((row < comptime!(self.tile.height)) & (index < product.tiles), position, NOWHERE);
        if self.position != NOWHERE {
            self.sink.fetch(&product.store, self.position);
        }
    }

    fn read_sums(&self, address: u32) -> Array<f32> {
        let lanes = comptime!(self.tile.lanes);
        let mut sums = Array::<f32>::new(lanes);
        if comptime!(lanes == 1) {
            sums[0usize] = shared_f32(address);
        } else {
            for half in 0..2usize {
                let words = shared_words(address + half as u32 * 16);
                #[unroll]
                for word in 0..4usize {
                    sums[half * 4 + word] = from_bits(words.extract(word));
                }
            }
        }
        sums
    }

    fn normalize_mask(&mut self, product: &Product, column: u32) {
        if is(product.normalizes, MASK) {
            product.on_load.apply(&mut self.sink.current.activated, column);
        }
    }

    /// Writes the block's `index`th tile, whose sums lie in shared memory at `sums`.
    pub fn write(
        &mut self,
        product: &Product,
        share: &Share,
        index: u32,
        sums: u32,
        #[comptime] may_normalize: bool,
    ) {
        let lanes = comptime!(self.tile.lanes);
        let turns = comptime!(self.tile.turns());
        let mut turn = 0u32;
        while turn < turns {
            let position = by_value::<u32>(self.position);
            self.sink.advance();
            self.fetch(product, share, index * turns + turn + 1);
            if position != NOWHERE {
                let row = self.own_row(turn);
                let column = share.first_column + self.own_column();
                if comptime!(may_normalize && lanes == OCTET) {
                    self.normalize_mask(product, column);
                }
                let mut values =
                    self.read_sums(sums + row * comptime!(self.tile.sums_pitch()) + self.own_column() * 4);
                product.scale.apply(&mut values, lanes);
                let unmasked = product.result.unmasked(product.first_row(share, index) + row, column);
                for lane in 0..lanes {
                    values[lane] = select((lane as u32) < unmasked, values[lane], 0.0f32);
                }
                self.sink.write(&product.store, position, &mut values);
            }
            turn += 1;
        }
    }

    pub fn finish(&self, product: &Product, share: &Share, block: &Block) {
        if !product.is_partial {
            self.sink.finish_with_sums(
                &product.store,
                block,
                comptime!(self.tile.threads_across()),
                share.result_start + share.first_column,
                product.result.features - share.first_column,
            );
        }
    }
}
