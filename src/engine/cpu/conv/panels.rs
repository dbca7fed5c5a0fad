//! The right operand of a product, packed for the inner loop, and the runs of its integer sums.

use super::super::prefetch::{Rectangle, Stretch};
use super::super::simd::Simd;
use super::exact::Bound;

/// Columns of the right operand, in panels of four, two or one vector by `depth` words.
#[derive(Default)]
pub struct Panels {
    /// Panel after panel, each row by row.
    words: Vec<u32>,
    depth: usize,
    /// A whole number of vectors.
    columns: usize,
    /// For each panel in turn, the rows at which its runs end. Empty on the float path.
    run_ends: Vec<u32>,
    /// The first columns of the panels that hold a word too large for any run.
    overweight: Vec<usize>,
}

#[derive(Clone, Copy)]
pub struct Panel<'a> {
    pub first_column: usize,
    pub width: usize,
    pub words: &'a [u32],
    /// The rows at which runs end, the last one included. Empty on the float path.
    pub run_ends: &'a [u32],
    /// Whether the two products of some word can overflow a run by themselves.
    pub is_overweight: bool,
}

/// The width of the next panel when `columns` are left.
#[inline(always)]
fn panel_width<S: Simd>(columns: usize) -> usize {
    S::LANES << (columns / S::LANES).clamp(1, S::PANEL).ilog2()
}

impl Panels {
    /// Makes room for new contents, which the caller then writes through [`Self::panels_mut`].
    pub fn reshape<S: Simd>(&mut self, depth: usize, columns: usize) {
        self.depth = depth;
        self.columns = columns.next_multiple_of(S::LANES);
        if self.words.len() < self.depth * self.columns {
            self.words = vec![0; self.depth * self.columns];
        }
        self.run_ends.clear();
        self.overweight.clear();
    }

    pub fn columns(&self) -> usize {
        self.columns
    }

    pub fn stretch(&self) -> Stretch {
        Stretch::of(
            &self.words,
            Rectangle { rows: 0..self.depth, columns: 0..self.columns, width: self.columns },
        )
    }

    pub fn panels<S: Simd>(&self) -> impl Iterator<Item = Panel<'_>> {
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
                is_overweight: self.overweight.contains(&first_column),
            })
        })
    }

    /// Each panel's first column, its width and its words.
    #[inline(always)]
    pub fn panels_mut<S: Simd>(&mut self) -> impl Iterator<Item = (usize, usize, &mut [u32])> {
        let (depth, columns) = (self.depth, self.columns);
        let (mut column, mut words) = (0, &mut self.words[..depth * columns]);
        std::iter::from_fn(move || {
            let width = panel_width::<S>(columns - column);
            let panel = words.split_off_mut(..width * depth)?;
            column += width;
            Some((column - width, width, panel))
        })
    }

    /// Cuts each panel's sum into the longest runs that are safe, looking every `stride` words or oftener.
    #[inline(always)]
    pub fn find_runs<S: Simd>(&mut self, simd: S, bound: Bound, stride: usize) {
        let depth = self.depth;
        let stride = stride.min(bound.run_words).max(1);
        let limit = simd.splat(bound.run_magnitude);
        let mut ends = std::mem::take(&mut self.run_ends);
        let mut overweight = std::mem::take(&mut self.overweight);
        for (column, width, words) in self.panels_mut::<S>() {
            let fits = match width / S::LANES {
                _ if depth <= bound.run_words => true,
                4 => cut_runs::<S, 4>(simd, words, stride, limit, &mut ends),
                2 => cut_runs::<S, 2>(simd, words, stride, limit, &mut ends),
                _ => cut_runs::<S, 1>(simd, words, stride, limit, &mut ends),
            };
            if !fits {
                overweight.push(column);
            }
            ends.push(depth as u32);
        }
        self.run_ends = ends;
        self.overweight = overweight;
    }
}

/// Adds to `ends` each row of a panel before which some column's Σ|m| would pass the `limit`. Returns
/// false if `stride` rows pass it by themselves.
#[inline(always)]
#[allow(clippy::needless_range_loop)]
fn cut_runs<S: Simd, const VECTORS: usize>(
    simd: S,
    words: &[u32],
    stride: usize,
    limit: S::Vector,
    ends: &mut Vec<u32>,
) -> bool {
    let width = VECTORS * S::LANES;
    let zeros = [simd.splat(0); VECTORS];
    let mut totals = zeros;
    for (index, rows) in words.chunks(stride * width).enumerate() {
        let mut more = zeros;
        for row in rows.chunks_exact(width) {
            for vector in 0..VECTORS {
                let magnitudes = simd.pair_magnitudes(simd.load(&row[vector * S::LANES..]));
                more[vector] = simd.add_int(more[vector], magnitudes);
            }
        }
        for vector in 0..VECTORS {
            totals[vector] = simd.add_int(totals[vector], more[vector]);
        }
        if exceeds(simd, totals, limit) {
            if exceeds(simd, more, limit) {
                return false;
            }
            ends.push((index * stride) as u32);
            totals = more;
        }
    }
    true
}

/// Whether any lane of `sums` is over `limit`.
#[inline(always)]
fn exceeds<S: Simd, const VECTORS: usize>(simd: S, sums: [S::Vector; VECTORS], limit: S::Vector) -> bool {
    let mut most = sums[0];
    for sum in sums {
        most = simd.max_signed(most, sum);
    }
    simd.count(simd.less_int(limit, most)) > 0
}
