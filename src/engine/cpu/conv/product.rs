//! The matrix product at the heart of every convolution.
//!
//! A long sum is taken in passes, each a call of [`multiply`]. Within a pass, a float sum is one chain
//! of fused multiply-adds from zero, which is then added to the earlier passes' total. Integer sums are
//! exact (see `exact.rs`).
#![allow(
    clippy::needless_range_loop,
    reason = "loops over constants unroll, which keeps a tile in registers"
)]

use std::time::Instant;

use super::super::prefetch::Ahead;
use super::super::simd::{Simd, WIDEST};
use super::exact::{self, Bound};
use super::panels::{Panel, Panels};

/// The most rows in a register tile.
const TILE_ROWS: usize = 8;

/// The running sums of some rows by one panel, which live in registers.
type Tile<S, const VECTORS: usize> = [[<S as Simd>::Vector; VECTORS]; TILE_ROWS];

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

/// Where a pass goes. The sum of a row and a column is at `row.to + column`.
pub struct Sums<'a> {
    /// Float32 sums, or the low parts of integer sums that are not complete.
    pub values: &'a mut [u32],
    /// The high parts of integer sums that are not complete.
    pub high: &'a mut [u32],
    /// Whether earlier passes have left sums there to add to.
    pub accumulate: bool,
    /// Whether this is the last pass, which leaves integer sums as float32 too. They must then be sums
    /// that [`Bound::fits_two_floats`].
    pub complete: bool,
}

impl Sums<'_> {
    fn starting_at(&mut self, column: usize) -> Sums<'_> {
        let high = self.high.get_mut(column..).unwrap_or_default();
        Sums { values: &mut self.values[column..], high, ..*self }
    }
}

/// Takes one pass, and meanwhile fetches what is `ahead`.
#[inline(never)]
pub fn multiply<S: Simd>(simd: S, left: Left, right: &Panels, mut to: Sums, ahead: &mut [Ahead]) {
    for panel in right.panels::<S>() {
        let to = to.starting_at(panel.first_column);
        let is_integer = !panel.run_ends.is_empty();
        match (is_integer, panel.width / S::LANES) {
            _ if panel.is_overweight => term_by_term(simd, left, panel, to),
            (true, 4) if S::PANEL == 4 => tiles::<S, true, 4>(simd, left, panel, to, ahead),
            (false, 4) if S::PANEL == 4 => tiles::<S, false, 4>(simd, left, panel, to, ahead),
            (true, 2) => tiles::<S, true, 2>(simd, left, panel, to, ahead),
            (false, 2) => tiles::<S, false, 2>(simd, left, panel, to, ahead),
            (true, _) => tiles::<S, true, 1>(simd, left, panel, to, ahead),
            (false, _) => tiles::<S, false, 1>(simd, left, panel, to, ahead),
        }
    }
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
            let mut carries = Carries([[0; WIDEST]; TILE_ROWS]);
            let mut rest = left.rows;
            while !rest.is_empty() {
                // A tile of four rows wastes less than a taller one that is partly empty, so it is
                // chosen wherever it makes for no more tiles.
                let is_low = matches!(height, 5 | 6) && rest.len() <= 4 * rest.len().div_ceil(height);
                let rows;
                (rows, rest) = rest.split_at(rest.len().min(if is_low { 4 } else { height }));
                for ahead in &mut *ahead {
                    ahead.advance(simd, rows.len() * VECTORS * left.offsets.len());
                }
                let left = Left { rows, ..left };
                match is_low {
                    true => tile::<S, INTEGER, VECTORS>(simd, 4, left, reach, panel, &mut carries, &mut to),
                    false => {
                        tile::<S, INTEGER, VECTORS>(simd, height, left, reach, panel, &mut carries, &mut to)
                    }
                }
            }
        },
    );
}

/// The high parts of a tile's integer sums, for which the registers have no room.
#[repr(align(64))]
struct Carries([[u32; WIDEST]; TILE_ROWS]);

/// Up to `height` rows, a constant, with no offset beyond `reach`.
#[inline(always)]
#[allow(unsafe_code)]
fn tile<S: Simd, const INTEGER: bool, const VECTORS: usize>(
    simd: S,
    height: usize,
    left: Left,
    reach: usize,
    panel: Panel,
    carries: &mut Carries,
    to: &mut Sums,
) {
    let width = VECTORS * S::LANES;
    let depth = left.offsets.len();
    let mut starts = [left.words.as_ptr(); TILE_ROWS];
    for row in 0..height {
        // A short tile repeats its last row.
        let from = left.rows[row.min(left.rows.len() - 1)].from as usize;
        starts[row] = left.words[from..=from + reach].as_ptr();
    }
    let mut tile: Tile<S, VECTORS> = [[simd.splat(0); VECTORS]; TILE_ROWS];
    let mut run_ends = panel.run_ends.iter();
    let mut start = 0;
    loop {
        let end = if INTEGER { run_ends.next().map_or(depth, |&end| end as usize) } else { depth };
        let right_rows = panel.words[start * width..].chunks_exact(width);
        for (&offset, words) in left.offsets[start..end].iter().zip(right_rows) {
            let mut right = [simd.splat(0); VECTORS];
            for vector in 0..VECTORS {
                right[vector] = simd.load(&words[vector * S::LANES..]);
            }
            for row in 0..height {
                // SAFETY: `offset` is at most `reach`, and the start came from a slice that long.
                let word = unsafe { starts[row].add(offset as usize).read() };
                for vector in 0..VECTORS {
                    tile[row][vector] = match INTEGER {
                        true => simd.dot_pairs(word, right[vector], tile[row][vector]),
                        false => simd.mul_add(simd.splat(word), right[vector], tile[row][vector]),
                    };
                }
            }
        }
        if end == depth {
            break;
        }
        match start {
            0 => carry_tile::<S, VECTORS>(simd, height, &mut tile, carries, false),
            _ => carry_tile::<S, VECTORS>(simd, height, &mut tile, carries, true),
        }
        start = end;
    }
    let has_carried = start > 0;
    // The compiler would not unroll a loop with this much in it, and would then keep the tile in memory.
    macro_rules! store_rows {
        ($($row:literal)*) => {$(
            if let Some(place) = left.rows.get($row).filter(|_| $row < height) {
                let carried = if has_carried { Some(&carries.0[$row][..]) } else { None };
                match INTEGER {
                    true => store_integers(simd, tile[$row], carried, place.to as usize, to),
                    false => store_floats(simd, tile[$row], place.to as usize, to),
                }
            }
        )*};
    }
    store_rows!(0 1 2 3 4 5 6 7);
}

/// Ends a run, by moving the tile's high bits to `carries`, where they are added if `accumulate`.
#[inline(always)]
fn carry_tile<S: Simd, const VECTORS: usize>(
    simd: S,
    height: usize,
    tile: &mut Tile<S, VECTORS>,
    carries: &mut Carries,
    accumulate: bool,
) {
    for row in 0..height {
        for vector in 0..VECTORS {
            let high = &mut carries.0[row][vector * S::LANES..];
            let carry = exact::carry(simd, tile[row][vector]);
            simd.store(if accumulate { simd.add_int(carry, simd.load(high)) } else { carry }, high);
            tile[row][vector] = exact::remainder(simd, tile[row][vector]);
        }
    }
}

#[inline(always)]
fn store_floats<S: Simd, const VECTORS: usize>(
    simd: S,
    sums: [S::Vector; VECTORS],
    at: usize,
    to: &mut Sums,
) {
    let values = &mut to.values[at..at + VECTORS * S::LANES];
    for vector in 0..VECTORS {
        let values = &mut values[vector * S::LANES..];
        simd.store(
            if to.accumulate { simd.add(sums[vector], simd.load(values)) } else { sums[vector] },
            values,
        );
    }
}

/// Stores one row's sums: the `low` parts after their last run, and what earlier runs `carried`.
#[inline(always)]
fn store_integers<S: Simd, const VECTORS: usize>(
    simd: S,
    mut low: [S::Vector; VECTORS],
    carried: Option<&[u32]>,
    at: usize,
    to: &mut Sums,
) {
    let width = VECTORS * S::LANES;
    let values = &mut to.values[at..at + width];
    if to.complete && !to.accumulate && carried.is_none() {
        // The whole sum was one run, so it has no high part.
        for vector in 0..VECTORS {
            simd.store(simd.to_float(low[vector]), &mut values[vector * S::LANES..]);
        }
        return;
    }
    let high_parts = &mut to.high[at..at + width];
    let mut high = [simd.splat(0); VECTORS];
    if let Some(carried) = carried {
        for vector in 0..VECTORS {
            high[vector] = simd.load(&carried[vector * S::LANES..]);
        }
    }
    if to.accumulate {
        for vector in 0..VECTORS {
            low[vector] = simd.add_int(low[vector], simd.load(&values[vector * S::LANES..]));
            high[vector] = simd.add_int(high[vector], simd.load(&high_parts[vector * S::LANES..]));
        }
    }
    for vector in 0..VECTORS {
        high[vector] = simd.add_int(high[vector], exact::carry(simd, low[vector]));
        low[vector] = exact::remainder(simd, low[vector]);
    }
    if to.complete {
        for vector in 0..VECTORS {
            simd.store(exact::to_float(simd, high[vector], low[vector]), &mut values[vector * S::LANES..]);
        }
    } else {
        for vector in 0..VECTORS {
            simd.store(low[vector], &mut values[vector * S::LANES..]);
            simd.store(high[vector], &mut high_parts[vector * S::LANES..]);
        }
    }
}

/// The slow way, for a panel where even one word can overflow, as (−32768)² + (−32768)² does. Each
/// product is a run of its own.
#[cold]
#[inline(never)]
fn term_by_term<S: Simd>(simd: S, left: Left, panel: Panel, mut to: Sums) {
    simd.vectorize(
        #[inline(always)]
        move || {
            let mut carried = [0; WIDEST];
            for row in left.rows {
                for column in (0..panel.width).step_by(S::LANES) {
                    let mut low = simd.splat(0);
                    let mut high = simd.splat(0);
                    for (&offset, words) in left.offsets.iter().zip(panel.words.chunks_exact(panel.width)) {
                        let word = left.words[row.from as usize + offset as usize];
                        let right = simd.load(&words[column..]);
                        for term in [word & 0x0000_ffff, word & 0xffff_0000] {
                            low = simd.dot_pairs(term, right, low);
                            high = simd.add_int(high, exact::carry(simd, low));
                            low = exact::remainder(simd, low);
                        }
                    }
                    simd.store(high, &mut carried);
                    store_integers(simd, [low], Some(&carried), row.to as usize + column, &mut to);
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
    if integer {
        right.find_runs(simd, Bound::new(0.0, 0.0), 1);
    }
    let rows = vec![Row { from: 0, to: 0 }; 2000 * S::ROWS];
    let offsets = Vec::from_iter(0..DEPTH as u32);
    let left = Left { words: &[0; DEPTH], rows: &rows, offsets: &offsets };
    let work = (rows.len() * DEPTH * right.columns() * if integer { 2 } else { 1 }) as f64;
    let trial = |_| {
        let started = Instant::now();
        let values = &mut [0; WIDEST];
        let to =
            Sums { values: std::hint::black_box(values), high: &mut [], accumulate: false, complete: true };
        multiply(simd, left, std::hint::black_box(&right), to, &mut []);
        work / started.elapsed().as_secs_f64()
    };
    (0..50).map(trial).fold(0.0, f64::max)
}
