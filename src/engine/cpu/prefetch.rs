//! Asking for memory before it is needed, so that fetching it overlaps with arithmetic.

use std::ops::Range;

use super::simd::{Simd, Wide};

const LINE: usize = 64;
/// How far ahead of itself a straight pass asks, in bytes.
const DISTANCE: usize = 2048;
/// Lines of one stretch; more would push out of the second cache what it is meant to keep there.
const MOST_LINES: usize = 2048;
/// Lines for each 1024 multiply instructions; memory delivers no faster.
const FASTEST_PACE: usize = 256;

/// In a straight pass over values of type `T` from the address `start` on, asks for those a little after `at`.
#[inline(always)]
pub fn fetch_ahead<S: Simd, T>(simd: S, start: usize, at: usize) {
    for line in 0..(Wide::<S>::LANES * size_of::<T>()).div_ceil(LINE) {
        simd.prefetch(start + at * size_of::<T>() + DISTANCE + line * LINE);
    }
}

/// Equally spaced pieces of memory, by address alone. They are never read, only asked for.
#[derive(Clone, Copy, Default)]
pub struct Stretch {
    start: usize,
    /// In each piece.
    lines: usize,
    pieces: usize,
    pitch: usize,
}

/// Part of a tensor, seen as a matrix `width` wide.
#[derive(Clone)]
pub struct Rectangle {
    pub rows: Range<usize>,
    pub columns: Range<usize>,
    pub width: usize,
}

impl Stretch {
    /// In a tensor of `T` at the address `start`.
    pub fn new<T>(start: usize, Rectangle { rows, columns, width }: Rectangle) -> Self {
        let (start, pitch) =
            (start + (rows.start * width + columns.start) * size_of::<T>(), width * size_of::<T>());
        let (len, pieces) =
            if columns.len() == width { (rows.len() * width, 1) } else { (columns.len(), rows.len()) };
        let lines = (len * size_of::<T>()).div_ceil(LINE).min(MOST_LINES);
        Self { start, lines, pieces: pieces.min(MOST_LINES.checked_div(lines).unwrap_or(0)), pitch }
    }

    pub fn of<T>(values: &[T], part: Rectangle) -> Self {
        let rows = part.rows.start..part.rows.end.min(values.len() / part.width);
        Self::new::<T>(values.as_ptr() as usize, Rectangle { rows, ..part })
    }
}

/// Stretches to ask for a little at a time, the last one first.
#[derive(Default)]
pub struct Ahead {
    stretches: [Stretch; 5],
    count: usize,
    /// Lines of the current piece that have been asked for.
    done: usize,
    pace: usize,
}

impl Ahead {
    /// To be spread over `multiplies` vector multiply instructions.
    pub fn new(stretches: impl IntoIterator<Item = Stretch>, multiplies: usize) -> Self {
        let mut ahead = Self::default();
        for stretch in stretches.into_iter().filter(|stretch| stretch.pieces > 0).take(ahead.stretches.len())
        {
            ahead.stretches[ahead.count] = stretch;
            ahead.count += 1;
        }
        let lines: usize = ahead.stretches.iter().map(|stretch| stretch.lines * stretch.pieces).sum();
        ahead.pace = (lines * 1024).div_ceil(multiplies.max(1)).min(FASTEST_PACE);
        ahead
    }

    /// Asks for the share of so many multiply instructions.
    #[inline(always)]
    pub fn advance<S: Simd>(&mut self, simd: S, multiplies: usize) {
        let mut budget = (multiplies * self.pace).div_ceil(1024);
        while let Some(stretch) = self.stretches.get_mut(self.count.wrapping_sub(1)).filter(|_| budget > 0) {
            let lines = budget.min(stretch.lines - self.done);
            for line in self.done..self.done + lines {
                simd.prefetch(stretch.start + line * LINE);
            }
            (budget, self.done) = (budget - lines, self.done + lines);
            if self.done == stretch.lines {
                (self.done, stretch.start, stretch.pieces) =
                    (0, stretch.start + stretch.pitch, stretch.pieces - 1);
                self.count -= usize::from(stretch.pieces == 0);
            }
        }
    }
}
