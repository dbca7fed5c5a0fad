//! Measuring how fast a core can multiply, as a yardstick for the kernels.

use std::hint::black_box;
use std::time::Instant;

use super::exact::Bound;
use super::microkernel::{LeftMatrix, PassOutput, Row, multiply};
use super::panels::{PASS_DEPTH, Panels, WIDEST_PANEL};
use crate::engine::cpu::simd::{Packing, Simd};

/// A trial of this many tiles takes about a millisecond.
const TILES_PER_TRIAL: usize = 2000;

/// The fastest of this many trials counts, since other work on the machine can only slow one down.
const TRIALS: usize = 50;

/// The multiply-adds per second of one core, with operands in its L1 cache and no epilogue.
pub fn peak<S: Simd>(simd: S, integer: bool) -> f64 {
    let mut right = Panels::default();
    right.reshape::<S>(PASS_DEPTH, 2 * S::LANES);
    let packing = if integer { Packing::Pairs } else { Packing::Floats };
    // The operands are all zeros, so the whole pass is one run.
    right.finish(simd, packing, Some(Bound::new(0.0, 0.0)), 1);
    let rows = vec![Row { words_start: 0, sums_start: 0 }; TILES_PER_TRIAL * S::INTEGER_TILE_ROWS];
    let offsets = Vec::from_iter(0..PASS_DEPTH as u32);
    let left = LeftMatrix { words: &[0; PASS_DEPTH], rows: &rows, offsets: &offsets };
    let multiply_adds = (rows.len() * PASS_DEPTH * right.columns() * packing.terms()) as f64;
    let trial = |_| {
        let started = Instant::now();
        let sums = &mut [0; WIDEST_PANEL];
        let output =
            PassOutput { sums: black_box(sums), high_parts: &mut [], accumulate: false, round: true };
        multiply(simd, left, black_box(&right), output, &mut []);
        multiply_adds / started.elapsed().as_secs_f64()
    };
    (0..TRIALS).map(trial).fold(0.0, f64::max)
}
