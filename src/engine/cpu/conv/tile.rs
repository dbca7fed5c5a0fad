//! One tile of a matrix product: the sums of a few rows by one panel, which stay in registers for a whole pass.
#![allow(
    clippy::needless_range_loop,
    reason = "loops over constants unroll, which keeps a tile in registers"
)]

use std::hint::black_box;
use std::ops::Range;

use super::exact;
use super::panels::{Panel, WIDEST_PANEL};
use crate::engine::cpu::prefetch::Trickle;
use crate::engine::cpu::simd::{Packing, Simd};

/// The most rows in a tile on any processor.
const MAX_TILE_ROWS: usize = 8;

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
    pub(super) fn starting_at(&mut self, column: usize) -> PassOutput<'_> {
        let high_parts = self.high_parts.get_mut(column..).unwrap_or_default();
        PassOutput { sums: &mut self.sums[column..], high_parts, ..*self }
    }
}

/// The high parts of a tile's integer sums, for which the registers have no room. A store takes as long as five multiplies,
/// so two rows share each lane, as a pair of int16.
#[repr(align(64))]
struct Carries([[u32; WIDEST_PANEL]; MAX_TILE_ROWS / 2]);

impl Carries {
    const ZERO: Self = Self([[0; WIDEST_PANEL]; MAX_TILE_ROWS / 2]);
}

/// What the tiles of one panel share.
pub struct Strip<'a> {
    pub panel: Panel<'a>,
    words: &'a [u32],
    offsets: &'a [u32],
    /// The largest of the offsets, on which the unchecked loads rely.
    last_offset: usize,
    carries: Carries,
}

impl<'a> Strip<'a> {
    #[inline(always)]
    pub fn new(LeftMatrix { words, offsets, .. }: LeftMatrix<'a>, panel: Panel<'a>) -> Self {
        let last_offset = offsets.iter().fold(0, |largest, &offset| largest.max(offset)) as usize;
        Self { panel, words, offsets, last_offset, carries: Carries::ZERO }
    }
}

/// Its methods take its `height` as a constant, so that their loops over rows unroll. As a field it would stay in memory.
struct Tile<'a, S: Simd, const VECTORS: usize> {
    simd: S,
    sums: [[S::Vector; VECTORS]; MAX_TILE_ROWS],
    /// Each points to a slice that reaches as far as the largest of `offsets`.
    rows: [*const u32; MAX_TILE_ROWS],
    offsets: &'a [u32],
    last_offset: usize,
    trickle: Trickle,
}

#[allow(unsafe_code)]
impl<S: Simd, const VECTORS: usize> Tile<'_, S, VECTORS> {
    /// Adds the products of these words of the sum.
    #[inline(always)]
    fn add_run(&mut self, height: usize, packing: Packing, panel_words: &[u32], run: Range<usize>) {
        let simd = self.simd;
        let width = VECTORS * S::LANES;
        for (&offset, words) in
            self.offsets[run.clone()].iter().zip(panel_words[run.start * width..].chunks_exact(width))
        {
            self.trickle.advance(simd, VECTORS.div_ceil(2));
            let mut right = [simd.splat(0); VECTORS];
            for vector in 0..VECTORS {
                right[vector] = simd.load(&words[vector * S::LANES..]);
            }
            for row in 0..height {
                // SAFETY: the row's slice reaches as far as any offset.
                let word = unsafe { self.rows[row].add(offset as usize).read() };
                for vector in 0..VECTORS {
                    let sum = self.sums[row][vector];
                    self.sums[row][vector] = match packing {
                        Packing::Floats => simd.mul_add(simd.splat(word), right[vector], sum),
                        Packing::BfloatPairs => simd.dot_bfloat_pairs(word, right[vector], sum),
                        Packing::Pairs => simd.dot_pairs(word, right[vector], sum),
                        Packing::Quads => simd.dot_quads(word, right[vector], sum),
                    };
                }
            }
        }
    }

    /// The same for a panel [of double words](Panel::has_double_words). Each column has two lanes until the run ends.
    #[inline(always)]
    fn add_double_run(&mut self, height: usize, panel_words: &[u32], run: Range<usize>) {
        let simd = self.simd;
        let last_double = self.last_offset.checked_sub(1).expect("a row has two words");
        let mut sums = [[simd.splat(0); 2]; MAX_TILE_ROWS];
        let offsets = self.offsets[run.clone()].as_chunks::<2>().0;
        for (&[offset, _], words) in
            offsets.iter().zip(panel_words[run.start * S::LANES..].chunks_exact(2 * S::LANES))
        {
            self.trickle.advance(simd, 2);
            let right = [simd.load(words), simd.load(&words[S::LANES..])];
            let offset = last_double.min(offset as usize);
            for row in 0..height {
                // SAFETY: the row's slice reaches as far as the largest offset, and this one is below that.
                let left =
                    simd.splat_double(unsafe { self.rows[row].add(offset).cast::<u64>().read_unaligned() });
                sums[row] = [
                    simd.dot_lanes(left, right[0], sums[row][0]),
                    simd.dot_lanes(left, right[1], sums[row][1]),
                ];
            }
        }
        for row in 0..height {
            self.sums[row][0] =
                simd.add_int(self.sums[row][0], simd.add_neighbours(sums[row][0], sums[row][1]));
        }
    }

    /// Ends a run by moving the high bits of the sums to `carries`.
    #[inline(always)]
    fn carry(&mut self, height: usize, carries: &mut Carries) {
        let simd = self.simd;
        // If the compiler saw through this pointer, it would take the carries for variables, for which it has no registers.
        // It would then copy each from one stack slot to another, three times in every run.
        let carries = black_box(carries);
        for pair in 0..height.div_ceil(2) {
            for vector in 0..VECTORS {
                let high = &mut carries.0[pair][vector * S::LANES..];
                let [first, second] = [self.sums[2 * pair][vector], self.sums[2 * pair + 1][vector]];
                simd.store(exact::carry_two(simd, simd.load(high), first, second), high);
                self.sums[2 * pair][vector] = exact::remainder(simd, first);
                self.sums[2 * pair + 1][vector] = exact::remainder(simd, second);
            }
        }
    }
}

/// Multiplies at most `height` rows by the strip's panel, whose words have this `packing`. Both must be constants where this
/// is inlined.
#[inline(always)]
pub fn multiply<S: Simd, const VECTORS: usize>(
    simd: S,
    (packing, height): (Packing, usize),
    rows: &[Row],
    strip: &mut Strip,
    trickle: Trickle,
    output: &mut PassOutput,
) {
    let Strip { panel, words, offsets, last_offset, ref mut carries } = *strip;
    let left = LeftMatrix { words, rows, offsets };
    let depth = left.offsets.len();
    let mut rows = [left.words.as_ptr(); MAX_TILE_ROWS];
    let mut sums = [[simd.splat(0); VECTORS]; MAX_TILE_ROWS];
    for row in 0..height {
        // A tile with too few rows repeats its last one, and stores those sums only once.
        let first_word = left.rows[row.min(left.rows.len() - 1)].words_start as usize;
        rows[row] = left.words[first_word..=first_word + last_offset].as_ptr();
        for vector in 0..if packing == Packing::Quads { VECTORS } else { 0 } {
            sums[row][vector] = simd.load(&panel.starts[vector * S::LANES..]);
        }
    }
    let mut tile = Tile { simd, sums, rows, offsets: left.offsets, last_offset, trickle };
    // Only sums of int16 have more than one run.
    let has_carries = packing == Packing::Pairs && panel.run_ends.len() > 1;
    if has_carries {
        for pair in 0..height.div_ceil(2) {
            carries.0[pair][..VECTORS * S::LANES].fill(0);
        }
    }
    let mut run_ends = panel.run_ends.iter();
    let mut run_start = 0;
    loop {
        let run_end = if has_carries { run_ends.next().map_or(depth, |&end| end as usize) } else { depth };
        if S::PREFERS_DOUBLE_WORDS && VECTORS == 1 && packing == Packing::Pairs && panel.has_double_words {
            tile.add_double_run(height, panel.words, run_start..run_end);
        } else {
            tile.add_run(height, packing, panel.words, run_start..run_end);
        }
        if !has_carries || run_end == depth {
            break;
        }
        tile.carry(height, carries);
        run_start = run_end;
    }
    // The macro unrolls the loop over rows. The compiler would not unroll so long a body, and would then keep
    // the tile in memory instead of registers.
    macro_rules! store_rows {
        ($($row:literal)*) => {$(
            if let Some(place) = left.rows.get($row).filter(|_| $row < height) {
                let at = place.sums_start as usize;
                if has_carries {
                    let mut carried = [simd.splat(0); VECTORS];
                    for vector in 0..VECTORS {
                        carried[vector] = exact::one_of_two(simd, simd.load(&carries.0[$row / 2][vector * S::LANES..]), $row % 2);
                    }
                    store_integers(simd, tile.sums[$row], Some(carried), at, output);
                } else if packing.is_integer() {
                    store_integers(simd, tile.sums[$row], None, at, output);
                } else {
                    store_floats(simd, tile.sums[$row], at, output);
                }
            }
        )*};
    }
    store_rows!(0 1 2 3 4 5 6 7);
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
pub fn store_integers<S: Simd, const VECTORS: usize>(
    simd: S,
    mut low: [S::Vector; VECTORS],
    carried: Option<[S::Vector; VECTORS]>,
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
    let mut high = carried.unwrap_or([simd.splat(0); VECTORS]);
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
