//! The right operand of a product, packed for the inner loop, and the runs of its integer sums.

use super::exact::{Bound, MOST_RUNS};
use crate::engine::cpu::prefetch::{Footprint, Rectangle};
use crate::engine::cpu::simd::{MAX_WIDE_LANES, Packing, Simd};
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
    packing: Packing,
    /// For each column of int8, what its sum starts from. That cancels the left operand's [`Simd::QUAD_BIAS`].
    starts: Vec<u32>,
    depth: usize,
    /// A whole number of vectors.
    columns: usize,
    /// For each panel in turn, the rows at which its runs end (see [`super::exact`]). Only pairs of int16 have runs.
    run_ends: Vec<u32>,
    /// The first column of each panel that [can overflow](Panel::can_overflow).
    overflowing: Vec<usize>,
    /// Whether the last panel [has double words](Panel::has_double_words).
    ends_in_double_words: bool,
}

/// One panel, to be multiplied.
#[derive(Clone, Copy)]
pub struct Panel<'a> {
    pub first_column: usize,
    pub width: usize,
    /// `[depth, width]`.
    pub words: &'a [u32],
    pub packing: Packing,
    /// What sums of int8 start from.
    pub starts: &'a [u32],
    /// The rows at which runs of int16 end. The last of them is the depth.
    pub run_ends: &'a [u32],
    /// Whether the two products of a single word can be too large for a run, or the runs are too many.
    pub can_overflow: bool,
    /// Whether each two rows of `words` have been zipped, for a left operand in which their words are neighbours.
    pub has_double_words: bool,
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
    /// Makes room for new contents, which the caller then writes through [`Self::iter_mut`] before it calls [`Self::finish`].
    pub fn reshape<S: Simd>(&mut self, depth: usize, columns: usize) {
        self.depth = depth;
        self.columns = columns.next_multiple_of(S::LANES);
        if self.words.len() < self.depth * self.columns {
            self.words = vec![0; self.depth * self.columns];
        }
        self.run_ends.clear();
        self.overflowing.clear();
        self.ends_in_double_words = false;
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
                packing: self.packing,
                starts: self.starts.get(first_column..column).unwrap_or_default(),
                run_ends: run_ends.next().unwrap_or_default(),
                has_double_words: self.ends_in_double_words && column == self.columns,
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

    /// Readies the words, which are packed in this way, for multiplying. `interval` is as in [`Self::find_runs`].
    #[inline(never)]
    pub fn finish<S: Simd>(&mut self, simd: S, packing: Packing, bound: Option<Bound>, interval: usize) {
        self.packing = packing;
        simd.vectorize(
            #[inline(always)]
            || match (packing, bound) {
                (Packing::Pairs, Some(bound)) => self.find_runs(simd, bound, interval),
                (Packing::Quads, _) if S::MAY_HAVE_QUADS => self.find_starts(simd),
                _ => {}
            },
        );
    }

    /// Gives a last panel that is one vector wide [double words](Panel::has_double_words), if that is quicker and no run
    /// ends within one. The left operand's offsets must come in pairs of neighbours.
    pub fn double_words<S: Simd>(&mut self, simd: S) {
        let suits = |panel: Panel| {
            let has_even_runs = panel.run_ends.iter().all(|end| end.is_multiple_of(2));
            panel.packing == Packing::Pairs && panel.width == S::LANES && has_even_runs && !panel.can_overflow
        };
        self.ends_in_double_words = S::PREFERS_DOUBLE_WORDS && self.iter::<S>().last().is_some_and(suits);
        if self.ends_in_double_words {
            let words = &mut self.words[(self.columns - S::LANES) * self.depth..self.columns * self.depth];
            simd.vectorize(
                #[inline(always)]
                || {
                    for rows in words.chunks_exact_mut(2 * S::LANES) {
                        let [first, second] = simd.zip(simd.load(rows), simd.load(&rows[S::LANES..]));
                        simd.store(first, rows);
                        simd.store(second, &mut rows[S::LANES..]);
                    }
                },
            );
        }
    }

    #[inline(always)]
    fn find_starts<S: Simd>(&mut self, simd: S) {
        /// So many sums side by side hide the instruction's latency.
        const CHAINS: usize = 4;
        let mut starts = std::mem::take(&mut self.starts);
        starts.clear();
        starts.resize(self.columns, 0);
        for PanelMut { first_column, width, words } in self.iter_mut::<S>().filter(|_| S::QUAD_BIAS != 0) {
            let mut sums = [simd.splat(0); CHAINS];
            for vectors in words.chunks(CHAINS * S::LANES) {
                for (sum, vector) in sums.iter_mut().zip(vectors.chunks_exact(S::LANES)) {
                    *sum = simd.dot_quads(S::QUAD_BIAS, simd.load(vector), *sum);
                }
            }
            for (chain, sum) in sums.into_iter().enumerate() {
                let starts = &mut starts[first_column + chain * S::LANES % width..];
                simd.store(simd.add_int(simd.load(starts), simd.mul_int(sum, simd.splat(u32::MAX))), starts);
            }
        }
        self.starts = starts;
    }

    /// Cuts each panel's sum into runs that cannot overflow. It checks every `interval` words, or more often
    /// if that many could overflow, so a longer interval is quicker but finds shorter runs.
    #[inline(always)]
    fn find_runs<S: Simd>(&mut self, simd: S, bound: Bound, interval: usize) {
        let depth = self.depth;
        let interval = interval.min(bound.run_words).max(1);
        let limit = simd.splat(bound.run_magnitude);
        let mut ends = std::mem::take(&mut self.run_ends);
        let mut overflowing = std::mem::take(&mut self.overflowing);
        for PanelMut { first_column, width, words } in self.iter_mut::<S>() {
            let earlier_runs = ends.len();
            let fits = match width / S::LANES {
                _ if depth <= bound.run_words => true,
                4 => cut_runs::<S, 4>(simd, words, interval, limit, &mut ends),
                2 => cut_runs::<S, 2>(simd, words, interval, limit, &mut ends),
                _ => cut_runs::<S, 1>(simd, words, interval, limit, &mut ends),
            };
            if !fits || ends.len() - earlier_runs > MOST_RUNS {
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
