//! The matrix product at the heart of every convolution, and the bound that keeps it from overflowing.

use std::time::Instant;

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

/// Columns of the right operand, in panels of two vectors (the last may have one) by `depth` words.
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

impl Panels {
    /// Makes room for new contents, which the caller then writes through [`Self::panels_mut`].
    pub fn reshape<S: Simd>(&mut self, depth: usize, columns: usize) {
        (self.depth, self.columns) = (depth, columns.next_multiple_of(S::LANES));
        if self.words.len() < self.depth * self.columns {
            self.words = vec![0; self.depth * self.columns];
        }
        self.run_ends.clear();
    }

    /// Each panel's first column, its width and its words.
    #[inline(always)]
    pub fn panels_mut<S: Simd>(&mut self) -> impl Iterator<Item = (usize, usize, &mut [u32])> {
        let (full, columns) = (2 * S::LANES, self.columns);
        let panels = self.words[..self.depth * columns].chunks_mut(self.depth * full).enumerate();
        panels.map(move |(index, words)| (index * full, full.min(columns - index * full), words))
    }

    /// Cuts each panel's sum into the longest runs that are safe, looking every `stride` words or oftener.
    #[inline(always)]
    pub fn find_runs<S: Simd>(&mut self, simd: S, bound: Bound, stride: usize) {
        let (depth, stride, limit) = (self.depth, stride.min(bound.words), simd.splat(bound.magnitude));
        let mut ends = std::mem::take(&mut self.run_ends);
        for (_, width, words) in self.panels_mut::<S>() {
            let mut totals = [simd.splat(0); 2];
            for (index, rows) in
                words.chunks(stride * width).enumerate().take(if depth > bound.words { depth } else { 0 })
            {
                let mut more = [simd.splat(0); 2];
                for row in rows.chunks_exact(width) {
                    more[0] = simd.add_int(more[0], simd.pair_magnitudes(simd.load(row)));
                    if width > S::LANES {
                        more[1] = simd.add_int(more[1], simd.pair_magnitudes(simd.load(&row[S::LANES..])));
                    }
                }
                totals = [simd.add_int(totals[0], more[0]), simd.add_int(totals[1], more[1])];
                if simd.count(simd.less_int(limit, simd.max_signed(totals[0], totals[1]))) > 0 {
                    ends.push((index * stride) as u32);
                    totals = more;
                }
            }
            ends.push(depth as u32);
        }
        self.run_ends = ends;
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

/// Sets the float32 `sums[row.to + column]` to the product, or adds the product if `accumulate`.
#[inline(never)]
pub fn multiply<S: Simd>(simd: S, left: Left, right: &Panels, sums: &mut [u32], accumulate: bool) {
    let mut run_ends = right.run_ends.split_inclusive(|&end| end as usize == right.depth);
    for column in (0..right.columns).step_by(2 * S::LANES) {
        let (panel, sums) = (&right.words[column * right.depth..], &mut sums[column..]);
        let whole = &[right.depth as u32];
        match (run_ends.next(), right.columns - column > S::LANES) {
            (Some(ends), true) => tiles::<S, true, 2>(simd, left, panel, ends, sums, accumulate),
            (Some(ends), false) => tiles::<S, true, 1>(simd, left, panel, ends, sums, accumulate),
            (None, true) => tiles::<S, false, 2>(simd, left, panel, whole, sums, accumulate),
            (None, false) => tiles::<S, false, 1>(simd, left, panel, whole, sums, accumulate),
        }
    }
}

/// All rows against one panel, a register tile at a time. Each run's sums are widened to float32.
#[inline(never)]
#[allow(unsafe_code, clippy::needless_range_loop)]
fn tiles<S: Simd, const INTEGER: bool, const VECTORS: usize>(
    simd: S,
    left: Left,
    panel: &[u32],
    run_ends: &[u32],
    sums: &mut [u32],
    accumulate: bool,
) {
    simd.vectorize(
        #[inline(always)]
        move || {
            let width = VECTORS * S::LANES;
            let reach = left.offsets.iter().fold(0, |most, &offset| most.max(offset)) as usize;
            for rows in left.rows.chunks(S::ROWS) {
                // A short last tile repeats its last row.
                let mut starts = [left.words.as_ptr(); 8];
                for row in 0..S::ROWS {
                    let from = rows[row.min(rows.len() - 1)].from as usize;
                    starts[row] = left.words[from..=from + reach].as_ptr();
                }
                let mut start = 0;
                for &end in run_ends {
                    let (mut tile, end) = ([[simd.splat(0); VECTORS]; 8], end as usize);
                    for (&offset, words) in
                        left.offsets[start..end].iter().zip(panel[start * width..].chunks_exact(width))
                    {
                        let mut right = [simd.splat(0); VECTORS];
                        for vector in 0..VECTORS {
                            right[vector] = simd.load(&words[vector * S::LANES..]);
                        }
                        for row in 0..S::ROWS {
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
                    let add = accumulate || start > 0;
                    for row in 0..S::ROWS {
                        let Some(Row { to, .. }) = rows.get(row) else { break };
                        let to = &mut sums[*to as usize..*to as usize + width];
                        for vector in 0..VECTORS {
                            let to = &mut to[vector * S::LANES..];
                            let sum =
                                if INTEGER { simd.to_float(tile[row][vector]) } else { tile[row][vector] };
                            simd.store(if add { simd.add(sum, simd.load(to)) } else { sum }, to);
                        }
                    }
                    start = end;
                }
            }
        },
    );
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
        multiply(simd, left, std::hint::black_box(&right), std::hint::black_box(&mut [0; 32]), false);
        work / started.elapsed().as_secs_f64()
    };
    (0..50).map(trial).fold(0.0, f64::max)
}
