//! Each float sum of `docs/float-sums.md` in plain scalar code, against the tuned engine, bit for bit.
//!
//! These follow the page and not `engine::order`, so a change to that module fails them too.

mod attention;
mod channels;
mod convolutions;
mod layer_norm;
mod others;

use std::ops::{Add, Range};

use super::{tuned, values};
use crate::engine::{Epilogue, Op};

/// One fused multiply-add for each pair of factors, from +0.
fn chain(terms: &[(f32, f32)]) -> f32 {
    terms.iter().fold(0.0, |sum, &(a, b)| a.mul_add(b, sum))
}

/// The first plus the second, that plus the third, and so on.
fn in_order(sums: impl IntoIterator<Item = f32>) -> f32 {
    sums.into_iter().reduce(f32::add).unwrap_or(0.0)
}

fn by_halves<T: Copy + Add<Output = T>>(sums: &[T]) -> T {
    match sums.split_at(sums.len() / 2) {
        ([], only) => only[0],
        (first, second) => by_halves(first) + by_halves(second),
    }
}

fn even_parts(len: usize, count: usize) -> impl Iterator<Item = Range<usize>> {
    (0..count).map(move |part| part * len / count..(part + 1) * len / count)
}

fn row_sum(terms: impl IntoIterator<Item = f32>) -> f32 {
    let mut partial_sums = [0.0; 16];
    for (position, term) in terms.into_iter().enumerate() {
        partial_sums[position % 16] += term;
    }
    for half in [8, 4, 2, 1] {
        for lower in 0..half {
            partial_sums[lower] += partial_sums[lower + half];
        }
    }
    partial_sums[0]
}

/// The page's L(n).
fn split_len(values: usize) -> usize {
    values.div_ceil(64).clamp(16_384, 262_144).next_multiple_of(64)
}

/// The coordinates of each position of a tensor, in the order of its memory.
fn coordinates([a, b, c, d]: [usize; 4]) -> impl Iterator<Item = [usize; 4]> {
    (0..a * b * c * d).map(move |at| [at / (b * c * d), at / (c * d) % b, at / d % c, at % d])
}

#[track_caller]
fn assert_same_bits<T: Copy + Into<f64>>(actual: &[T], expected: &[T], what: &str) {
    assert_eq!(actual.len(), expected.len(), "{what}");
    for (at, (&actual, &expected)) in actual.iter().zip(expected).enumerate() {
        let [actual, expected]: [f64; 2] = [actual.into(), expected.into()];
        assert!(actual.to_bits() == expected.to_bits(), "{what}: {actual:e} is not {expected:e} at {at}");
    }
}

/// Every instruction set must give `expected` as the op's float32 result.
#[track_caller]
fn assert_gives(op: Op, expected: &[f32], case: &str) {
    for engine in tuned() {
        let what = format!("{} of {case} on {}", op.name(), engine.describe());
        assert_same_bits(&values(engine.kernel(op, &Epilogue::default())), expected, &what);
    }
}
