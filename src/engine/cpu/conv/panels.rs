//! The right operand of a product, packed for the inner loop, and the runs of its integer sums.

use super::exact::Bound;
use crate::engine::cpu::prefetch::{Footprint, Rectangle};
use crate::engine::cpu::simd::{MAX_WIDE_LANES, Simd};
use crate::engine::order;

/// The columns of the widest panel on any processor: four vectors of 16 lanes. Blocks of channels are
/// multiples of this, so that they are whole panels everywhere.
pub const WIDEST_PANEL: usize = MAX_WIDE_LANES;

/// The most words in one pass of a sliding convolution. A pass of floats is one chain, so this is not free to tune.
/// The widest panel then takes 128 × 64 × 4 B = 32 KiB, the size of the L1 cache.
pub const PASS_DEPTH: usize = order::CHAIN_TERMS;

/// The right operand of one pass: a matrix of `[depth, columns]` words, cut into panels of four, two or one
/// vector of columns. Each panel is contiguous, so a tile reads it straight through.
#[derive(Default)]
pub struct Panels {
    /// Panel after panel, each as `[depth, width]`.
    words: Vec<u32>,
    depth: usize,
    /// A whole number of vectors.
    columns: usize,
    /// For each panel in turn, the rows at which its runs end (see [`super::exact`]). Empty for floats.
    run_ends: Vec<u32>,
    /// The first column of each panel that [can overflow](Panel::can_overflow).
    overflowing: Vec<usize>,
}

/// One panel, to be multiplied.
#[derive(Clone, Copy)]
pub struct Panel<'a> {
    pub first_column: usize,
    pub width: usize,
    /// `[depth, width]`.
    pub words: &'a [u32],
    /// The rows at which runs end. The last of them is the depth. Empty for floats.
    pub run_ends: &'a [u32],
    /// Whether the two products of a single word can be too large for a run.
    pub can_overflow: bool,
}

/// One panel, to be filled.
pub struct PanelMut<'a> {
    pub first_column: usize,
    pub width: usize,
    /// `[depth, width]`.
    pub words: &'a mut [u32],
}

/// The width of the next panel when `columns` are left: the most vectors that fit, as a power of two.
#[inline(always)]
fn panel_width<S: Simd>(columns: usize) -> usize {
    S::LANES << (columns / S::LANES).clamp(1, S::MAX_TILE_VECTORS).ilog2()
}

impl Panels {
    /// Makes room for new contents, which the caller then writes through [`Self::iter_mut`].
    pub fn reshape<S: Simd>(&mut self, depth: usize, columns: usize) {
        self.depth = depth;
        self.columns = columns.next_multiple_of(S::LANES);
        if self.words.len() < self.depth * self.columns {
            self.words = vec![0; self.depth * self.columns];
        }
        self.run_ends.clear();
        self.overflowing.clear();
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    pub fn footprint(&self) -> Footprint {
        Footprint::of(
            &self.words,
            Rectangle { rows: 0..self.depth, columns: 0..self.columns, width: self.columns },
        )
    }

    pub fn iter<S: Simd>(&self) -> impl Iterator<Item = Panel<'_>> {
        let mut run_ends = self.run_ends.split_inclusive(|&end| end as usize == self.depth);
        let mut column = 0;
        std::iter::from_fn(move || {
            if column == self.columns {
                return None;
            }
            let first_column = column;
            let width = panel_width::<S>(self.columns - column);
            column += width;
            Some(Panel {
                first_column,
                width,
                words: &self.words[first_column * self.depth..column * self.depth],
                run_ends: run_ends.next().unwrap_or_default(),
                can_overflow: self.overflowing.contains(&first_column),
            })
        })
    }

    #[inline(always)]
    pub fn iter_mut<S: Simd>(&mut self) -> impl Iterator<Item = PanelMut<'_>> {
        let depth = self.depth;
        let columns = self.columns;
        let mut remaining = &mut self.words[..depth * columns];
        let mut column = 0;
        std::iter::from_fn(move || {
            let first_column = column;
            let width = panel_width::<S>(columns - column);
            let words = remaining.split_off_mut(..width * depth)?;
            column += width;
            Some(PanelMut { first_column, width, words })
        })
    }

    /// Cuts each panel's sum into runs that cannot overflow. It checks every `interval` words, or more often
    /// if that many could overflow, so a longer interval is quicker but finds shorter runs.
    #[inline(always)]
    pub fn find_runs<S: Simd>(&mut self, simd: S, bound: Bound, interval: usize) {
        let depth = self.depth;
        let interval = interval.min(bound.run_words).max(1);
        let limit = simd.splat(bound.run_magnitude);
        let mut ends = std::mem::take(&mut self.run_ends);
        let mut overflowing = std::mem::take(&mut self.overflowing);
        for PanelMut { first_column, width, words } in self.iter_mut::<S>() {
            let fits = match width / S::LANES {
                _ if depth <= bound.run_words => true,
                4 => cut_runs::<S, 4>(simd, words, interval, limit, &mut ends),
                2 => cut_runs::<S, 2>(simd, words, interval, limit, &mut ends),
                _ => cut_runs::<S, 1>(simd, words, interval, limit, &mut ends),
            };
            if !fits {
                overflowing.push(first_column);
            }
            ends.push(depth as u32);
        }
        self.run_ends = ends;
        self.overflowing = overflowing;
    }
}

/// Walks down a panel `interval` rows at a time, and adds up the magnitudes of the mantissas in each column.
/// When a column's total would pass `limit`, it ends the run by pushing the row to `ends`. Returns false if
/// the rows of one interval pass the limit by themselves.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "loops over constants unroll, which keeps totals in registers")]
fn cut_runs<S: Simd, const VECTORS: usize>(
    simd: S,
    words: &[u32],
    interval: usize,
    limit: S::Vector,
    ends: &mut Vec<u32>,
) -> bool {
    let width = VECTORS * S::LANES;
    let zeros = [simd.splat(0); VECTORS];
    let mut run_totals = zeros;
    for (index, rows) in words.chunks(interval * width).enumerate() {
        let mut interval_totals = zeros;
        for row in rows.chunks_exact(width) {
            for vector in 0..VECTORS {
                let magnitudes = simd.pair_magnitudes(simd.load(&row[vector * S::LANES..]));
                interval_totals[vector] = simd.add_int(interval_totals[vector], magnitudes);
            }
        }
        for vector in 0..VECTORS {
            run_totals[vector] = simd.add_int(run_totals[vector], interval_totals[vector]);
        }
        if exceeds(simd, run_totals, limit) {
            if exceeds(simd, interval_totals, limit) {
                return false;
            }
            ends.push((index * interval) as u32);
            run_totals = interval_totals;
        }
    }
    true
}

/// Whether any lane of `sums` is over `limit`.
#[inline(always)]
fn exceeds<S: Simd, const VECTORS: usize>(simd: S, sums: [S::Vector; VECTORS], limit: S::Vector) -> bool {
    let mut largest = sums[0];
    for sum in sums {
        largest = simd.max_signed(largest, sum);
    }
    simd.count(simd.less_int(limit, largest)) > 0
}
