//! The microkernel: one pass of a matrix product, a register tile at a time.
//!
//! Within a pass, a float sum is one chain of fused multiply-adds from zero, which is then added to the total
//! of the earlier passes. Integer sums are exact, and are held as a low and a high part (see [`exact`]).

use super::exact;
use super::panels::{Panel, Panels};
use super::tile::{self, Strip, store_integers};
pub use super::tile::{LeftMatrix, PassOutput, Row};
use crate::engine::cpu::prefetch::{Prefetcher, Trickle};
use crate::engine::cpu::simd::{Packing, Simd};

/// The rows of a tile that is four vectors wide. Its 6 × 4 sums, 4 vectors of the panel and a broadcast word
/// take 29 of 32 registers.
const WIDE_TILE_ROWS: usize = 6;

/// The rows of the short tile that stands in for tiles of five or six rows at the end of a product.
const SHORT_TILE_ROWS: usize = 4;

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
    macro_rules! multiply_as {
        ($packing:expr) => {
            match panel.width / S::LANES {
                4 if S::MAX_TILE_VECTORS == 4 => {
                    multiply_panel::<S, { $packing as usize }, 4>(simd, left, panel, output, prefetchers)
                }
                2 => multiply_panel::<S, { $packing as usize }, 2>(simd, left, panel, output, prefetchers),
                _ => multiply_panel::<S, { $packing as usize }, 1>(simd, left, panel, output, prefetchers),
            }
        };
    }
    match panel.packing {
        Packing::Pairs if panel.can_overflow => multiply_term_by_term(simd, left, panel, output),
        Packing::Pairs => multiply_as!(Packing::Pairs),
        Packing::Quads if S::MAY_HAVE_QUADS => multiply_as!(Packing::Quads),
        Packing::BfloatPairs if S::MAY_HAVE_BFLOAT_PAIRS => multiply_as!(Packing::BfloatPairs),
        _ => multiply_as!(Packing::Floats),
    }
}

/// Multiplies all rows by one panel of `VECTORS` vectors, a tile at a time.
#[inline(never)]
fn multiply_panel<S: Simd, const PACKING: usize, const VECTORS: usize>(
    simd: S,
    left: LeftMatrix,
    panel: Panel,
    mut output: PassOutput,
    prefetchers: &mut [&mut Prefetcher],
) {
    simd.vectorize(
        #[inline(always)]
        move || {
            let packing = Packing::ALL[PACKING];
            // Testing this once lets the compiler drop the test in each instruction.
            assert!(simd.multiplies(packing), "this processor cannot multiply such words");
            let height = match (VECTORS, packing.is_integer()) {
                (4, _) => WIDE_TILE_ROWS,
                (_, true) => S::INTEGER_TILE_ROWS,
                (_, false) => S::FLOAT_TILE_ROWS,
            };
            let mut strip = Strip::new(left, panel);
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
                let multiplies = left.multiplies::<S>(VECTORS * S::LANES);
                let mut trickle = Trickle::at_rest(panel.words);
                for (index, prefetcher) in prefetchers.iter_mut().enumerate() {
                    let mut lines = prefetcher.lines_due(multiplies);
                    if S::PREFETCHES_AS_IT_MULTIPLIES && index == 0 {
                        trickle = prefetcher
                            .trickle(&mut lines, left.offsets.len() * VECTORS.div_ceil(2))
                            .unwrap_or(trickle);
                    }
                    prefetcher.fetch(simd, lines);
                }
                // Each call is inlined with a constant height.
                match is_short {
                    true => tile::multiply::<S, VECTORS>(
                        simd,
                        (packing, SHORT_TILE_ROWS),
                        rows,
                        &mut strip,
                        trickle,
                        &mut output,
                    ),
                    false => tile::multiply::<S, VECTORS>(
                        simd,
                        (packing, height),
                        rows,
                        &mut strip,
                        trickle,
                        &mut output,
                    ),
                }
            }
        },
    );
}

/// Multiplies all rows by a panel in which a single word can overflow 32 bits, as (−32768)² + (−32768)² does.
/// Each product is a run of its own, which is slow but rarely needed.
#[cold]
#[inline(never)]
fn multiply_term_by_term<S: Simd>(simd: S, left: LeftMatrix, panel: Panel, mut output: PassOutput) {
    simd.vectorize(
        #[inline(always)]
        move || {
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
                    store_integers(simd, [low], Some([high]), row.sums_start as usize + column, &mut output);
                }
            }
        },
    );
}
