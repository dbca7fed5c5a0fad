//! Choosing a product's tiles. No choice here changes a bit: integer sums have no order, and float ones keep theirs.

use crate::engine::gpu::kernels::integer_product::MOST_TERMS;
use crate::engine::gpu::kernels::product::Tile;
use crate::engine::gpu::kernels::source::OCTET;

/// The sums of a tile. A thread's share of the largest takes 96 registers.
const AREAS: [usize; 4] = [1024, 2048, 4096, 8192];

/// From so many terms on, a sum is bound by its multiplies.
const LONG_SUM: usize = 512;

/// Rough costs on one multiprocessor of an H100, in cycles.
const PER_MULTIPLY: f64 = 1.0 / 640.0;
const PER_BYTE: f64 = 1.0 / 28.0;
const PER_STEP: f64 = 60.0;
const PER_RESULT: f64 = 0.25;
const PER_TILE: f64 = 200.0;
const PER_LAUNCH: f64 = 2000.0;

/// What a choice of tiles goes by.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Extent {
    pub rows: usize,
    pub columns: usize,
    pub terms: usize,
    /// How many such matrices run side by side. Each slice of a float sum counts as one.
    pub matrices: usize,
    pub lanes: usize,
    pub is_exact: bool,
    pub may_slice: bool,
    /// Whether the left operand goes through a batch norm as it is loaded.
    pub normalizes: bool,
}

#[derive(Clone, Copy)]
pub struct Tiling {
    pub tile: Tile,
    pub slices: usize,
}

impl Extent {
    fn tile(self, area: usize) -> Option<Tile> {
        // At most a warp of the epilogue's threads lie side by side.
        let width = self.columns.next_power_of_two().clamp(16, if self.lanes == OCTET { 64 } else { 32 });
        let height = area / width;
        let is_deep = height + width <= 96 || (self.terms >= LONG_SUM && !self.normalizes);
        let depth = match self.is_exact {
            true if self.terms > 32 && is_deep => 64,
            false if self.terms <= 16 => 16,
            _ => 32,
        };
        // A short sum is bound by memory, and needs many blocks at a time more than it needs large ones.
        let largest = match self.terms {
            ..=64 => 2048,
            65..LONG_SUM => 4096,
            _ => 8192,
        };
        let tile = Tile { height: height as u32, width: width as u32, depth, lanes: self.lanes };
        (height <= 128 && area <= largest && (tile.can_normalize() || !self.normalizes)).then_some(tile)
    }

    pub fn tiles(self, tile: Tile) -> usize {
        self.rows.div_ceil(tile.height as usize) * self.columns.div_ceil(tile.width as usize) * self.matrices
    }

    fn cycles(self, Tiling { tile, slices }: Tiling, multiprocessors: usize) -> f64 {
        let [height, width, depth] = [tile.height, tile.width, tile.depth].map(f64::from);
        let per_multiply =
            if self.is_exact { PER_MULTIPLY } else { 8.0 * PER_MULTIPLY * (1.0 + 2048.0 / (height * width)) };
        let step = depth * (height * width * per_multiply).max((height + width) * 2.0 * PER_BYTE) + PER_STEP;
        let steps = self.terms.div_ceil(tile.depth as usize * slices) as f64;
        let per_result = if slices > 1 { 16.0 * PER_BYTE } else { PER_RESULT };
        let rounds = (self.tiles(tile) * slices).div_ceil(multiprocessors) as f64;
        rounds * (steps * step + height * width * per_result + PER_TILE)
            + if slices > 1 { PER_LAUNCH } else { 0.0 }
    }

    /// The numbers of slices that are worth trying: the fewest that are exact, and those that fill the chip evenly.
    fn slice_counts(self, tile: Tile, multiprocessors: usize) -> Vec<usize> {
        if !self.is_exact || !self.may_slice {
            return vec![1];
        }
        let fewest = self.terms.div_ceil(MOST_TERMS).max(1);
        let most = (self.terms / (4 * tile.depth as usize)).max(fewest);
        let filling = (1..=8).map(|rounds| rounds * multiprocessors / self.tiles(tile));
        filling.chain([fewest]).map(|slices| slices.clamp(fewest, most)).collect()
    }

    /// The tiling that should take the least time.
    pub fn best_tiling(self, multiprocessors: usize) -> Tiling {
        let tilings = AREAS.into_iter().filter_map(|area| self.tile(area)).flat_map(|tile| {
            self.slice_counts(tile, multiprocessors).into_iter().map(move |slices| Tiling { tile, slices })
        });
        let cycles = |tiling: &Tiling| self.cycles(*tiling, multiprocessors);
        tilings.min_by(|a, b| cycles(a).total_cmp(&cycles(b))).expect("the smallest tile always fits")
    }
}
