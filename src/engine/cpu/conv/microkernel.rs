//! The microkernel: one pass of a matrix product, a register tile at a time.
//!
//! Within a pass, a float sum is one chain of fused multiply-adds from zero, which is then added to the total
//! of the earlier passes. Integer sums are exact, and are held as a low and a high part (see [`exact`]).
#![allow(
    clippy::needless_range_loop,
    reason = "loops over constants unroll, which keeps a tile in registers"
)]

use super::exact;
use super::panels::{Panel, Panels, WIDEST_PANEL};
use crate::engine::cpu::prefetch::Prefetcher;
use crate::engine::cpu::simd::Simd;

/// The most rows in a tile on any processor.
const MAX_TILE_ROWS: usize = 8;

/// The rows of a tile that is four vectors wide. Its 6 × 4 sums, 4 vectors of the panel and a broadcast word
/// take 29 of 32 registers.
const WIDE_TILE_ROWS: usize = 6;

/// The rows of the short tile that stands in for tiles of five or six rows at the end of a product.
const SHORT_TILE_ROWS: usize = 4;

/// The running sums of some rows by one panel, which live in registers.
type Tile<S, const VECTORS: usize> = [[<S as Simd>::Vector; VECTORS]; MAX_TILE_ROWS];

/// One row of a product.
#[derive(Clone, Copy)]
pub struct Row {
    /// Where the row starts in [`LeftMatrix::words`].
    pub words_start: u32,
    /// Where the row starts in [`PassOutput::sums`].
    pub sums_start: u32,
}

/// The left operand of a pass, a matrix of `[rows, offsets]`. Word `k` of a row is
/// `words[row.words_start + offsets[k]]`, so rows can overlap as the windows of a convolution do.
#[derive(Clone, Copy)]
pub struct LeftMatrix<'a> {
    pub words: &'a [u32],
    pub rows: &'a [Row],
    pub offsets: &'a [u32],
}

impl LeftMatrix<'_> {
    /// The number of vector multiply instructions in a product with this many columns.
    #[inline(always)]
    pub fn multiplies<S: Simd>(&self, columns: usize) -> usize {
        self.rows.len() * self.offsets.len() * (columns / S::LANES)
    }
}

/// Where a pass leaves its sums. The sum of a row and a column is at `row.sums_start + column`.
pub struct PassOutput<'a> {
    /// The bits of float32 sums, or the low parts of integer sums that are not yet rounded.
    pub sums: &'a mut [u32],
    /// The high parts of integer sums that are not yet rounded.
    pub high_parts: &'a mut [u32],
    /// Whether earlier passes have left sums here, to which this pass adds.
    pub accumulate: bool,
    /// Whether integer sums are rounded to float32. Only the last pass may ask for this, and only if
    /// [`exact::Bound::fits_two_floats`] holds.
    pub round: bool,
}

impl PassOutput<'_> {
    fn starting_at(&mut self, column: usize) -> PassOutput<'_> {
        let high_parts = self.high_parts.get_mut(column..).unwrap_or_default();
        PassOutput { sums: &mut self.sums[column..], high_parts, ..*self }
    }
}

/// Multiplies `left`, `[rows, depth]`, by `right`, `[depth, columns]`, and advances the prefetchers
/// meanwhile.
#[inline(never)]
pub fn multiply<S: Simd>(
    simd: S,
    left: LeftMatrix,
    right: &Panels,
    mut output: PassOutput,
    prefetchers: &mut [&mut Prefetcher],
) {
    for panel in right.iter::<S>() {
        multiply_by_panel(simd, left, panel, &mut output, prefetchers);
    }
}

/// As [`multiply`], for the columns of one panel.
#[inline]
pub fn multiply_by_panel<S: Simd>(
    simd: S,
    left: LeftMatrix,
    panel: Panel,
    output: &mut PassOutput,
    prefetchers: &mut [&mut Prefetcher],
) {
    let output = output.starting_at(panel.first_column);
    let is_integer = !panel.run_ends.is_empty();
    match (is_integer, panel.width / S::LANES) {
        _ if panel.can_overflow => multiply_term_by_term(simd, left, panel, output),
        (true, 4) if S::MAX_TILE_VECTORS == 4 => {
            multiply_panel::<S, true, 4>(simd, left, panel, output, prefetchers)
        }
        (false, 4) if S::MAX_TILE_VECTORS == 4 => {
            multiply_panel::<S, false, 4>(simd, left, panel, output, prefetchers)
        }
        (true, 2) => multiply_panel::<S, true, 2>(simd, left, panel, output, prefetchers),
        (false, 2) => multiply_panel::<S, false, 2>(simd, left, panel, output, prefetchers),
        (true, _) => multiply_panel::<S, true, 1>(simd, left, panel, output, prefetchers),
        (false, _) => multiply_panel::<S, false, 1>(simd, left, panel, output, prefetchers),
    }
}

/// Multiplies all rows by one panel of `VECTORS` vectors, a tile at a time.
#[inline(never)]
fn multiply_panel<S: Simd, const INTEGER: bool, const VECTORS: usize>(
    simd: S,
    left: LeftMatrix,
    panel: Panel,
    mut output: PassOutput,
    prefetchers: &mut [&mut Prefetcher],
) {
    simd.vectorize(
        #[inline(always)]
        move || {
            let max_offset = left.offsets.iter().fold(0, |largest, &offset| largest.max(offset)) as usize;
            let height = match (VECTORS, INTEGER) {
                (4, _) => WIDE_TILE_ROWS,
                (_, true) => S::INTEGER_TILE_ROWS,
                (_, false) => S::FLOAT_TILE_ROWS,
            };
            let mut carries = Carries([[0; WIDEST_PANEL]; MAX_TILE_ROWS]);
            let mut remaining = left.rows;
            while !remaining.is_empty() {
                // A tile costs the same whether or not its rows are all used. Short tiles therefore take over
                // as soon as they need no more tiles than full ones: eight rows become 4 + 4, not 6 + 2.
                let is_short = matches!(height, 5 | 6)
                    && remaining.len() <= SHORT_TILE_ROWS * remaining.len().div_ceil(height);
                let rows;
                (rows, remaining) =
                    remaining.split_at(remaining.len().min(if is_short { SHORT_TILE_ROWS } else { height }));
                let left = LeftMatrix { rows, ..left };
                for prefetcher in &mut *prefetchers {
                    prefetcher.advance(simd, left.multiplies::<S>(VECTORS * S::LANES));
                }
                // Each call is inlined with a constant height.
                match is_short {
                    true => multiply_tile::<S, INTEGER, VECTORS>(
                        simd,
                        SHORT_TILE_ROWS,
                        left,
                        max_offset,
                        panel,
                        &mut carries,
                        &mut output,
                    ),
                    false => multiply_tile::<S, INTEGER, VECTORS>(
                        simd,
                        height,
                        left,
                        max_offset,
                        panel,
                        &mut carries,
                        &mut output,
                    ),
                }
            }
        },
    );
}

/// The high parts of a tile's integer sums, for which the registers have no room.
#[repr(align(64))]
struct Carries([[u32; WIDEST_PANEL]; MAX_TILE_ROWS]);

/// Multiplies at most `height` rows by one panel. `height` must be a constant where this is inlined, so that
/// the loops over rows unroll. `max_offset` is the largest of `left.offsets`, on which the unchecked load
/// relies.
#[inline(always)]
#[allow(unsafe_code)]
fn multiply_tile<S: Simd, const INTEGER: bool, const VECTORS: usize>(
    simd: S,
    height: usize,
    left: LeftMatrix,
    max_offset: usize,
    panel: Panel,
    carries: &mut Carries,
    output: &mut PassOutput,
) {
    let width = VECTORS * S::LANES;
    let depth = left.offsets.len();
    let mut row_pointers = [left.words.as_ptr(); MAX_TILE_ROWS];
    for row in 0..height {
        // A tile with too few rows repeats its last one, and stores those sums only once.
        let first_word = left.rows[row.min(left.rows.len() - 1)].words_start as usize;
        row_pointers[row] = left.words[first_word..=first_word + max_offset].as_ptr();
    }
    let mut tile: Tile<S, VECTORS> = [[simd.splat(0); VECTORS]; MAX_TILE_ROWS];
    let mut run_ends = panel.run_ends.iter();
    let mut run_start = 0;
    // Each turn of this loop is one run. A float sum is a single run.
    loop {
        let run_end = if INTEGER { run_ends.next().map_or(depth, |&end| end as usize) } else { depth };
        let right_rows = panel.words[run_start * width..].chunks_exact(width);
        for (&offset, words) in left.offsets[run_start..run_end].iter().zip(right_rows) {
            let mut right = [simd.splat(0); VECTORS];
            for vector in 0..VECTORS {
                right[vector] = simd.load(&words[vector * S::LANES..]);
            }
            for row in 0..height {
                // SAFETY: `offset` is at most `max_offset`, and the row's start points to a slice of
                // `max_offset + 1` words.
                let word = unsafe { row_pointers[row].add(offset as usize).read() };
                for vector in 0..VECTORS {
                    tile[row][vector] = match INTEGER {
                        true => simd.dot_pairs(word, right[vector], tile[row][vector]),
                        false => simd.mul_add(simd.splat(word), right[vector], tile[row][vector]),
                    };
                }
            }
        }
        if run_end == depth {
            break;
        }
        match run_start {
            0 => carry_tile::<S, VECTORS>(simd, height, &mut tile, carries, false),
            _ => carry_tile::<S, VECTORS>(simd, height, &mut tile, carries, true),
        }
        run_start = run_end;
    }
    let has_carried = run_start > 0;
    // The macro unrolls the loop over rows. The compiler would not unroll so long a body, and would then keep
    // the tile in memory instead of registers.
    macro_rules! store_rows {
        ($($row:literal)*) => {$(
            if let Some(place) = left.rows.get($row).filter(|_| $row < height) {
                let carried = if has_carried { Some(&carries.0[$row][..]) } else { None };
                match INTEGER {
                    true => store_integers(simd, tile[$row], carried, place.sums_start as usize, output),
                    false => store_floats(simd, tile[$row], place.sums_start as usize, output),
                }
            }
        )*};
    }
    store_rows!(0 1 2 3 4 5 6 7);
}

/// Ends a run by moving the high bits of the tile's sums to `carries`. With `accumulate` they are added to
/// the carries of earlier runs.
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

/// Stores one row's float sums from the position `at` on.
#[inline(always)]
fn store_floats<S: Simd, const VECTORS: usize>(
    simd: S,
    sums: [S::Vector; VECTORS],
    at: usize,
    output: &mut PassOutput,
) {
    let stored = &mut output.sums[at..at + VECTORS * S::LANES];
    for vector in 0..VECTORS {
        let stored = &mut stored[vector * S::LANES..];
        simd.store(
            if output.accumulate { simd.add(sums[vector], simd.load(stored)) } else { sums[vector] },
            stored,
        );
    }
}

/// Stores one row's integer sums from the position `at` on. `low` is what the last run left in the tile, and
/// `carried` is what earlier runs moved out of it.
#[inline(always)]
fn store_integers<S: Simd, const VECTORS: usize>(
    simd: S,
    mut low: [S::Vector; VECTORS],
    carried: Option<&[u32]>,
    at: usize,
    output: &mut PassOutput,
) {
    let width = VECTORS * S::LANES;
    let stored = &mut output.sums[at..at + width];
    if output.round && !output.accumulate && carried.is_none() {
        // The whole sum was one run, so it has no high part.
        for vector in 0..VECTORS {
            simd.store(simd.to_float(low[vector]), &mut stored[vector * S::LANES..]);
        }
        return;
    }
    let high_parts = &mut output.high_parts[at..at + width];
    let mut high = [simd.splat(0); VECTORS];
    if let Some(carried) = carried {
        for vector in 0..VECTORS {
            high[vector] = simd.load(&carried[vector * S::LANES..]);
        }
    }
    if output.accumulate {
        for vector in 0..VECTORS {
            low[vector] = simd.add_int(low[vector], simd.load(&stored[vector * S::LANES..]));
            high[vector] = simd.add_int(high[vector], simd.load(&high_parts[vector * S::LANES..]));
        }
    }
    for vector in 0..VECTORS {
        high[vector] = simd.add_int(high[vector], exact::carry(simd, low[vector]));
        low[vector] = exact::remainder(simd, low[vector]);
    }
    if output.round {
        for vector in 0..VECTORS {
            simd.store(exact::to_float(simd, high[vector], low[vector]), &mut stored[vector * S::LANES..]);
        }
    } else {
        for vector in 0..VECTORS {
            simd.store(low[vector], &mut stored[vector * S::LANES..]);
            simd.store(high[vector], &mut high_parts[vector * S::LANES..]);
        }
    }
}

/// Multiplies all rows by a panel in which a single word can overflow 32 bits, as (−32768)² + (−32768)² does.
/// Each product is a run of its own, which is slow but rarely needed.
#[cold]
#[inline(never)]
fn multiply_term_by_term<S: Simd>(simd: S, left: LeftMatrix, panel: Panel, mut output: PassOutput) {
    simd.vectorize(
        #[inline(always)]
        move || {
            let mut carried = [0; WIDEST_PANEL];
            for row in left.rows {
                for column in (0..panel.width).step_by(S::LANES) {
                    let mut low = simd.splat(0);
                    let mut high = simd.splat(0);
                    for (&offset, words) in left.offsets.iter().zip(panel.words.chunks_exact(panel.width)) {
                        let word = left.words[row.words_start as usize + offset as usize];
                        let right = simd.load(&words[column..]);
                        for term in [word & 0x0000_ffff, word & 0xffff_0000] {
                            low = simd.dot_pairs(term, right, low);
                            high = simd.add_int(high, exact::carry(simd, low));
                            low = exact::remainder(simd, low);
                        }
                    }
                    simd.store(high, &mut carried);
                    store_integers(
                        simd,
                        [low],
                        Some(&carried),
                        row.sums_start as usize + column,
                        &mut output,
                    );
                }
            }
        },
    );
}
