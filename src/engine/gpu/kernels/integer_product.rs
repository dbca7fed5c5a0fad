//! Exact products of mantissas, on the int8 tensor cores.
//!
//! A mantissa is 256 times a signed byte, plus an unsigned byte. The four products of bytes go into three int32 sums, which
//! hold [`MOST_TERMS`] of any operands, and are joined in int64. A mantissa of up to 8 bits is one signed byte.

use cubecl::prelude::*;

use super::block::Block;
use super::exact::bits;
use super::product::{Drain, LEFT_OPERAND, Product, Share, Tile, read_again};
use super::ptx::*;
use super::record::{is, is_known, record};
use super::staging::{load_terms, normalize_left, row_bytes, stage};

/// The most terms in a slice.
pub const MOST_TERMS: usize = 1 << 15;
/// The terms of one instruction, whose result has 16 rows and 8 columns.
const MMA_TERMS: u32 = 32;

const LOW_BYTES: u32 = 0x6420;
const HIGH_BYTES: u32 = 0x7531;

impl Tile {
    /// A larger tile leaves no registers for a batch norm on load.
    pub fn can_normalize(self) -> bool {
        self.height * self.width <= 4096 && (self.height + self.width) * self.depth <= 6144
    }

    /// The warps' parts of a tile are as square as can be.
    fn warps_across(self) -> u32 {
        let fits = |&across: &u32| self.width >= 8 * across && self.height >= 16 * (WARPS / across);
        let lines = |&across: &u32| self.width / across + self.height / (WARPS / across);
        [1, 2, 4, 8].into_iter().filter(fits).min_by_key(lines).unwrap_or(1)
    }

    /// How many instructions' results lie down a warp's part, and across it.
    fn pieces_down(self) -> usize {
        (self.height / (WARPS / self.warps_across()) / 16) as usize
    }

    fn pieces_across(self) -> usize {
        (self.width / self.warps_across() / 8) as usize
    }

    fn pieces(self) -> usize {
        self.pieces_down() * self.pieces_across()
    }

    /// The room for a step of so many lines, whichever way they lie.
    fn operand_bytes(self, lines: u32) -> u32 {
        (lines * row_bytes(self.depth)).max(self.depth * row_bytes(lines))
    }

    fn stage_bytes(self) -> u32 {
        self.operand_bytes(self.height) + self.operand_bytes(self.width)
    }

    /// So many steps lie in shared memory: one is multiplied while the others arrive.
    fn stages(self) -> u32 {
        if self.stage_bytes() > 18 << 10 { 3 } else { 4 }
    }

    /// The shared memory of a block. If it has only one tile, the finished sums take the place of the operands.
    pub fn integer_bytes(self, tiles: u32, steps: u32) -> u32 {
        let staged = (tiles * steps).min(self.stages()) * self.stage_bytes();
        if tiles == 1 { staged.max(self.sums_bytes()) } else { staged + self.sums_bytes() }
    }
}

record! {
    IntegerProduct {
        varying {
            product: Product,
        }
        fixed {
            /// Those of each tile of each slice.
            steps: u32,
        }
    }
}

#[cube]
fn bytes_of_rows(top: Words, bottom: Words, which: u32) -> Words {
    let mut bytes = Words::empty();
    bytes.insert(0usize, permute(top.extract(0usize), top.extract(1usize), which));
    bytes.insert(1usize, permute(bottom.extract(0usize), bottom.extract(1usize), which));
    bytes.insert(2usize, permute(top.extract(2usize), top.extract(3usize), which));
    bytes.insert(3usize, permute(bottom.extract(2usize), bottom.extract(3usize), which));
    bytes
}

#[cube]
fn bytes_of_column(column: Words, which: u32) -> Pair {
    let mut bytes = Pair::empty();
    bytes.insert(0usize, permute(column.extract(0usize), column.extract(1usize), which));
    bytes.insert(1usize, permute(column.extract(2usize), column.extract(3usize), which));
    bytes
}

/// A warp's sums. Of each piece, a thread has two neighbours in the row `lane / 4`, and the two that lie 8 rows below.
#[derive(CubeType)]
struct WarpSums {
    /// Of the two signed bytes, of one signed and one unsigned, and of the two unsigned.
    high: Array<Words>,
    middle: Array<Words>,
    low: Array<Words>,
    #[cube(comptime)]
    tile: Tile,
}

#[cube]
impl WarpSums {
    fn new(#[comptime] tile: Tile) -> WarpSums {
        let pieces = comptime!(tile.pieces());
        let mut high = Array::<Words>::new(pieces);
        let mut middle = Array::<Words>::new(pieces);
        let mut low = Array::<Words>::new(pieces);
        for piece in 0..pieces {
            high[piece] = Words::new(0u32);
            middle[piece] = Words::new(0u32);
            low[piece] = Words::new(0u32);
        }
        WarpSums { high, middle, low, tile }
    }

    /// The first row in the tile of a row of pieces.
    fn row(&self, down: usize) -> u32 {
        let warp_row = warp() / comptime!(self.tile.warps_across());
        (warp_row * comptime!(self.tile.pieces_down() as u32) + down as u32) * 16
    }

    fn column(&self, across: usize) -> u32 {
        let warp_column = warp() % comptime!(self.tile.warps_across());
        (warp_column * comptime!(self.tile.pieces_across() as u32) + across as u32) * 8
    }

    /// Adds the 32 terms from `term` on of the step at `staged`.
    fn include(&mut self, product: &Product, staged: u32, term: u32) {
        let tile = comptime!(self.tile);
        let pieces_across = comptime!(tile.pieces_across());
        let staged_right = staged + comptime!(tile.operand_bytes(tile.height));
        let mut right_signed = Array::<Pair>::new(pieces_across);
        let mut right_unsigned = Array::<Pair>::new(pieces_across);
        for across in 0..pieces_across {
            let column =
                load_terms(&product.right, staged_right, self.column(across), term, tile.width, tile.depth);
            right_signed[across] =
                bytes_of_column(column, select(product.right.is_wide, HIGH_BYTES, LOW_BYTES));
            right_unsigned[across] = bytes_of_column(column, LOW_BYTES);
        }
        for down in 0..comptime!(tile.pieces_down()) {
            let top = load_terms(&product.left, staged, self.row(down), term, tile.height, tile.depth);
            let bottom = load_terms(&product.left, staged, self.row(down) + 8, term, tile.height, tile.depth);
            let left_signed = bytes_of_rows(top, bottom, select(product.left.is_wide, HIGH_BYTES, LOW_BYTES));
            let left_unsigned = bytes_of_rows(top, bottom, LOW_BYTES);
            for across in 0..pieces_across {
                let piece = down * pieces_across + across;
                self.high[piece] = mma(left_signed, right_signed[across], self.high[piece], "s8.s8");
                if product.right.is_wide {
                    self.middle[piece] =
                        mma(left_signed, right_unsigned[across], self.middle[piece], "s8.u8");
                }
            }
            if product.left.is_wide {
                for across in 0..pieces_across {
                    let piece = down * pieces_across + across;
                    if product.right.is_wide {
                        self.low[piece] =
                            mma(left_unsigned, right_unsigned[across], self.low[piece], "u8.u8");
                    }
                    self.middle[piece] =
                        mma(left_unsigned, right_signed[across], self.middle[piece], "u8.s8");
                }
            }
        }
    }

    fn total(&self, product: &Product, piece: usize, #[comptime] index: usize) -> i64 {
        let left_weight = select(product.left.is_wide, 256i32, 1i32);
        let right_weight = select(product.right.is_wide, 256i32, 1i32);
        let low = (self.low[piece].extract(index) as i32) as i64;
        let lower =
            wide_mul_add(self.middle[piece].extract(index) as i32, left_weight.min(right_weight), low);
        wide_mul_add(self.high[piece].extract(index) as i32, left_weight * right_weight, lower)
    }

    /// Puts the finished sums of the block's `index`th tile into the accumulator, or as floats at `shared`.
    fn hand_over(&self, product: &Product, share: &Share, index: u32, shared: u32) {
        let pieces_across = comptime!(self.tile.pieces_across());
        for piece in 0..comptime!(self.tile.pieces()) {
            #[unroll]
            for half in 0..2usize {
                let row = self.row(piece / pieces_across) + warp_lane() / 4 + comptime!(8 * half as u32);
                let column = self.column(piece % pieces_across) + warp_lane() % 4 * 2;
                let first = self.total(product, piece, comptime!(2 * half));
                let second = self.total(product, piece, comptime!(2 * half + 1));
                if product.is_partial {
                    let row = product.first_row(share, index) + row;
                    accumulate(product, share, row, share.first_column + column, first);
                    accumulate(product, share, row, share.first_column + column + 1, second);
                } else {
                    let address = shared + row * comptime!(self.tile.sums_pitch()) + column * 4;
                    share_pair(address, bits(first as f32), bits(second as f32));
                }
            }
        }
    }
}

#[cube]
fn accumulate(product: &Product, share: &Share, row: u32, column: u32, sum: i64) {
    let address = product.partial_sum(share, 0u32, row, column, 8u64);
    if address != 0u64 {
        add_to(address, sum as u64);
    }
}

#[cube]
impl IntegerProduct {
    /// Where a step lies in shared memory. Steps are counted through all the block's tiles.
    fn staged(&self, block: &Block, step: u32, #[comptime] tile: Tile) -> u32 {
        let first = block.shared + select(self.product.tiles == 1, 0u32, comptime!(tile.sums_bytes()));
        first + step % comptime!(tile.stages()) * comptime!(tile.stage_bytes())
    }

    fn first_term(&self, share: &Share, step: u32, #[comptime] tile: Tile) -> u32 {
        (share.slice * self.steps + step) * tile.depth
    }

    /// Starts copying a step of the block's `index`th tile.
    fn stage(&self, block: &Block, share: &Share, index: u32, step: u32, #[comptime] tile: Tile) {
        let product = &self.product;
        let first_row = product.first_row(share, index);
        let first_term = self.first_term(share, step, tile);
        let left = self.staged(block, index * self.steps + step, tile);
        let right = left + comptime!(tile.operand_bytes(tile.height));
        stage(&product.left, share.left_start, first_row, first_term, left, tile.height, tile.depth);
        stage(
            &product.right,
            share.right_start,
            share.first_column,
            first_term,
            right,
            tile.width,
            tile.depth,
        );
    }

    /// The same for a step that is counted through all tiles, and may lie beyond the last.
    fn stage_any(&self, block: &Block, share: &Share, step: u32, #[comptime] tile: Tile) {
        if step < self.product.tiles * self.steps {
            self.stage(block, share, step / self.steps, step % self.steps, tile);
        }
        commit_copies();
    }

    /// Takes the left operand of a step that has arrived through its batch norm, if it has one.
    fn normalize(&self, block: &Block, share: &Share, index: u32, step: u32, #[comptime] tile: Tile) {
        if is(self.product.normalizes, LEFT_OPERAND) {
            let first_row = self.product.first_row(share, index);
            let first_term = self.first_term(share, step, tile);
            let staged = self.staged(block, index * self.steps + step, tile);
            normalize_left(&read_again(&self.product, block.record), first_row, first_term, staged, tile);
        }
    }

    /// Adds a step of the block's `index`th tile to the sums.
    fn multiply(&self, block: &Block, share: &Share, sums: &mut WarpSums, index: u32, step: u32) {
        let tile = comptime!(sums.tile);
        let staged = self.staged(block, index * self.steps + step, tile);
        wait_for_copies(comptime!(tile.stages() - 2));
        if comptime!(tile.can_normalize()) {
            self.normalize(block, share, index, step, tile);
        }
        sync_cube();
        for part in 0..comptime!(tile.depth / MMA_TERMS) {
            sums.include(&self.product, staged, part * MMA_TERMS);
        }
    }

    pub fn run(&self, block: &Block, #[comptime] tile: Tile) {
        let product = &self.product;
        let share = product.share(block, tile);
        let lead = comptime!(tile.stages() - 1);
        let mut ahead = 0u32;
        while ahead < lead {
            self.stage_any(block, &share, ahead, tile);
            ahead += 1;
        }
        let mut drain = Drain::new(block, product, &share, tile);
        let mut index = 0u32;
        while product.has_tile(index, tile) {
            let mut sums = WarpSums::new(tile);
            let mut step = 0u32;
            // This loop has no branch, and stays within one tile, whose rows' addresses are then worked out only once.
            // A general kernel has no registers to spare for those.
            if is_known(self.steps) {
                while step + lead < self.steps {
                    self.multiply(block, &share, &mut sums, index, step);
                    self.stage(block, &share, index, step + lead, tile);
                    commit_copies();
                    step += 1;
                }
            }
            while step < self.steps {
                self.multiply(block, &share, &mut sums, index, step);
                self.stage_any(block, &share, index * self.steps + step + lead, tile);
                step += 1;
            }
            let again = read_again(product, block.record);
            let product = &again;
            if !product.is_partial & (product.tiles == 1) {
                sync_cube();
            }
            sums.hand_over(product, &share, index, block.shared);
            if !product.is_partial {
                sync_cube();
                drain.write(product, &share, index, block.shared, comptime!(tile.can_normalize()));
            }
            index += 1;
        }
        drain.finish(&read_again(product, block.record), &share, block);
    }
}
