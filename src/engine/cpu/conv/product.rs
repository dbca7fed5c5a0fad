//! The matrix product at the heart of every convolution, and the bound that keeps it from overflowing.

use std::time::Instant;

use super::super::prefetch::{Ahead, Rectangle, Stretch};
use super::super::simd::Simd;

/// How far a 32-bit sum of int16 products is certain to stay in range.
#[derive(Clone, Copy)]
pub struct Bound {
    /// Σ|m| of the right operand that a run may hold: times the left's Γ, it is under 2^31.
    magnitude: u32,
    /// A run of this many words is safe whatever the right operand holds.
    words: usize,
}

impl Bound {
    /// From both operands' Γ. `None` if even one word could overflow, as (−32768)² + (−32768)² does.
    pub fn new(left: f64, right: f64) -> Option<Self> {
        let magnitude = i32::MAX as u32 / (left as u32).max(1);
        let words = (magnitude / 2 / (right as u32).max(1)) as usize;
        (words > 0).then_some(Self { magnitude, words })
    }
}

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
}

/// The width of the next panel when `columns` are left.
#[inline(always)]
fn panel_width<S: Simd>(columns: usize) -> usize {
    S::LANES << (columns / S::LANES).clamp(1, S::PANEL).ilog2()
}

impl Panels {
    /// Makes room for new contents, which the caller then writes through [`Self::panels_mut`].
    pub fn reshape<S: Simd>(&mut self, depth: usize, columns: usize) {
        (self.depth, self.columns) = (depth, columns.next_multiple_of(S::LANES));
        if self.words.len() < self.depth * self.columns {
            self.words = vec![0; self.depth * self.columns];
        }
        self.run_ends.clear();
    }

    pub fn stretch(&self) -> Stretch {
        Stretch::of(
            &self.words,
            Rectangle { rows: 0..self.depth, columns: 0..self.columns, width: self.columns },
        )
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
        let (depth, stride, limit) = (self.depth, stride.min(bound.words), simd.splat(bound.magnitude));
        let mut ends = std::mem::take(&mut self.run_ends);
        for (_, width, words) in self.panels_mut::<S>() {
            match width / S::LANES {
                _ if depth <= bound.words => {}
                4 => cut_runs::<S, 4>(simd, words, stride, limit, &mut ends),
                2 => cut_runs::<S, 2>(simd, words, stride, limit, &mut ends),
                _ => cut_runs::<S, 1>(simd, words, stride, limit, &mut ends),
            }
            ends.push(depth as u32);
        }
        self.run_ends = ends;
    }
}

/// Adds to `ends` each row of a panel before which some column's Σ|m| would pass the `limit`.
#[inline(always)]
#[allow(clippy::needless_range_loop)]
fn cut_runs<S: Simd, const VECTORS: usize>(
    simd: S,
    words: &[u32],
    stride: usize,
    limit: S::Vector,
    ends: &mut Vec<u32>,
) {
    let (width, zeros) = (VECTORS * S::LANES, [simd.splat(0); VECTORS]);
    let mut totals = zeros;
    for (index, rows) in words.chunks(stride * width).enumerate() {
        let (mut more, mut most) = (zeros, zeros[0]);
        for row in rows.chunks_exact(width) {
            for vector in 0..VECTORS {
                more[vector] =
                    simd.add_int(more[vector], simd.pair_magnitudes(simd.load(&row[vector * S::LANES..])));
            }
        }
        for vector in 0..VECTORS {
            totals[vector] = simd.add_int(totals[vector], more[vector]);
            most = simd.max_signed(most, totals[vector]);
        }
        if simd.count(simd.less_int(limit, most)) > 0 {
            ends.push((index * stride) as u32);
            totals = more;
        }
    }
}

/// A row of the product: where its words start in the left operand, and where its sums go.
#[derive(Clone, Copy)]
pub struct Row {
    pub from: u32,
    pub to: u32,
}

/// The left operand. Word `k` of a row is `words[row.from + offsets[k]]`, so no patch is ever copied out.
#[derive(Clone, Copy)]
pub struct Left<'a> {
    pub words: &'a [u32],
    pub rows: &'a [Row],
    pub offsets: &'a [u32],
}

/// Where a product goes: float32 at `sums[row.to + column]`, added to what is there if `accumulate`.
pub struct Sums<'a> {
    pub sums: &'a mut [u32],
    pub accumulate: bool,
}

/// Multiplies, and meanwhile fetches what is `ahead`.
#[inline(never)]
pub fn multiply<S: Simd>(simd: S, left: Left, right: &Panels, to: Sums, ahead: &mut [Ahead]) {
    let mut run_ends = right.run_ends.split_inclusive(|&end| end as usize == right.depth);
    let (mut column, whole) = (0, &[right.depth as u32][..]);
    while column < right.columns {
        let (width, ends) = (panel_width::<S>(right.columns - column), run_ends.next());
        let panel = Panel { words: &right.words[column * right.depth..], run_ends: ends.unwrap_or(whole) };
        let to = Sums { sums: &mut to.sums[column..], accumulate: to.accumulate };
        match (ends.is_some(), width / S::LANES) {
            (true, 4) if S::PANEL == 4 => tiles::<S, true, 4>(simd, left, panel, to, ahead),
            (false, 4) if S::PANEL == 4 => tiles::<S, false, 4>(simd, left, panel, to, ahead),
            (true, 2) => tiles::<S, true, 2>(simd, left, panel, to, ahead),
            (false, 2) => tiles::<S, false, 2>(simd, left, panel, to, ahead),
            (true, _) => tiles::<S, true, 1>(simd, left, panel, to, ahead),
            (false, _) => tiles::<S, false, 1>(simd, left, panel, to, ahead),
        }
        column += width;
    }
}

#[derive(Clone, Copy)]
struct Panel<'a> {
    words: &'a [u32],
    run_ends: &'a [u32],
}

/// All rows against one panel, a register tile at a time.
#[inline(never)]
fn tiles<S: Simd, const INTEGER: bool, const VECTORS: usize>(
    simd: S,
    left: Left,
    panel: Panel,
    mut to: Sums,
    ahead: &mut [Ahead],
) {
    simd.vectorize(
        #[inline(always)]
        move || {
            let reach = left.offsets.iter().fold(0, |most, &offset| most.max(offset)) as usize;
            let height = match (VECTORS, INTEGER) {
                (4, _) => 6,
                (_, true) => S::ROWS,
                (_, false) => S::FLOAT_ROWS,
            };
            let mut rest = left.rows;
            while !rest.is_empty() {
                // Tiles of four waste less where they take no more tiles: eight rows are not six and two.
                let low = matches!(height, 5 | 6) && rest.len() <= 4 * rest.len().div_ceil(height);
                let rows;
                (rows, rest) = rest.split_at(rest.len().min(if low { 4 } else { height }));
                for ahead in &mut *ahead {
                    ahead.advance(simd, rows.len() * VECTORS * left.offsets.len());
                }
                match low {
                    true => {
                        tile::<S, INTEGER, VECTORS>(simd, 4, Left { rows, ..left }, reach, panel, &mut to)
                    }
                    false => tile::<S, INTEGER, VECTORS>(
                        simd,
                        height,
                        Left { rows, ..left },
                        reach,
                        panel,
                        &mut to,
                    ),
                }
            }
        },
    );
}

/// Up to `height` rows, a constant, with no offset beyond `reach`. Each run's sums are widened to float32.
#[inline(always)]
#[allow(unsafe_code, clippy::needless_range_loop)]
fn tile<S: Simd, const INTEGER: bool, const VECTORS: usize>(
    simd: S,
    height: usize,
    left: Left,
    reach: usize,
    panel: Panel,
    to: &mut Sums,
) {
    let (width, mut starts) = (VECTORS * S::LANES, [left.words.as_ptr(); 8]);
    for row in 0..height {
        // A short tile repeats its last row.
        let from = left.rows[row.min(left.rows.len() - 1)].from as usize;
        starts[row] = left.words[from..=from + reach].as_ptr();
    }
    let mut start = 0;
    for &end in panel.run_ends {
        let (mut tile, end) = ([[simd.splat(0); VECTORS]; 8], end as usize);
        for (&offset, words) in
            left.offsets[start..end].iter().zip(panel.words[start * width..].chunks_exact(width))
        {
            let mut right = [simd.splat(0); VECTORS];
            for vector in 0..VECTORS {
                right[vector] = simd.load(&words[vector * S::LANES..]);
            }
            for row in 0..height {
                // SAFETY: `offset` is at most `reach`, and the start came from a slice that long.
                let word = simd.splat(unsafe { starts[row].add(offset as usize).read() });
                for vector in 0..VECTORS {
                    tile[row][vector] = match INTEGER {
                        true => simd.dot_pairs(word, right[vector], tile[row][vector]),
                        false => simd.mul_add(word, right[vector], tile[row][vector]),
                    };
                }
            }
        }
        let add = to.accumulate || start > 0;
        for row in 0..height {
            let Some(place) = left.rows.get(row) else { break };
            let sums = &mut to.sums[place.to as usize..place.to as usize + width];
            for vector in 0..VECTORS {
                let sums = &mut sums[vector * S::LANES..];
                let sum = if INTEGER { simd.to_float(tile[row][vector]) } else { tile[row][vector] };
                simd.store(if add { simd.add(sum, simd.load(sums)) } else { sum }, sums);
            }
        }
        start = end;
    }
}

/// The multiply-adds per second of one core, with operands in its first cache and nothing to store.
pub fn peak<S: Simd>(simd: S, integer: bool) -> f64 {
    const DEPTH: usize = 128;
    let mut right = Panels::default();
    right.reshape::<S>(DEPTH, 2 * S::LANES);
    right.run_ends.extend(integer.then_some(DEPTH as u32));
    let (rows, offsets) = (vec![Row { from: 0, to: 0 }; 2000 * S::ROWS], Vec::from_iter(0..DEPTH as u32));
    let left = Left { words: &[0; DEPTH], rows: &rows, offsets: &offsets };
    let work = (rows.len() * DEPTH * right.columns * if integer { 2 } else { 1 }) as f64;
    let trial = |_| {
        let started = Instant::now();
        multiply(
            simd,
            left,
            std::hint::black_box(&right),
            Sums { sums: std::hint::black_box(&mut [0; 32]), accumulate: false },
            &mut [],
        );
        work / started.elapsed().as_secs_f64()
    };
    (0..50).map(trial).fold(0.0, f64::max)
}
