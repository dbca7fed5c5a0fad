//! Software prefetching: asking for memory before it is needed, so that fetching it overlaps with arithmetic.
//!
//! A kernel that streams through a tensor calls [`fetch_ahead`] at each step. A matrix product does not read
//! in order, so it describes the memory of its next piece of work as [`Footprint`]s, and a [`Prefetcher`]
//! spreads the requests over the present piece.

use std::ops::Range;

use super::simd::{Simd, Wide};

const CACHE_LINE_BYTES: usize = 64;

/// How far ahead of its position a streaming kernel prefetches. That is two of the epilogue's blocks in 16 bits, so that the
/// lines have all of one block's stages in which to arrive.
const STREAM_DISTANCE_BYTES: usize = 4096;

/// The most cache lines that are prefetched of one footprint: 2048 × 64 B = 128 KiB, a quarter of a 512 KiB
/// L2 cache. More would evict the data that the kernel is still using.
const MAX_FOOTPRINT_LINES: usize = 2048;

/// A filter gradient prefetches at most four images of each operand.
const MAX_FOOTPRINTS: usize = 8;

/// A prefetcher's rate is counted in cache lines for this many vector multiply instructions.
const RATE_PERIOD: usize = 1024;

/// One cache line for every four multiply instructions. Memory delivers no faster.
const MAX_RATE: usize = RATE_PERIOD / 4;

/// Prefetches for a kernel that streams through values of type `T`, one [`Wide`] at a time. The values begin
/// at the address `start`, and the kernel has reached the position `at`.
#[inline(always)]
pub fn fetch_ahead<S: Simd, T>(simd: S, start: usize, at: usize) {
    lines_ahead::<S, T>(start, at).for_each(
        #[inline(always)]
        |address| simd.prefetch(address),
    );
}

/// The same for a kernel that writes those values.
#[inline(always)]
pub fn fetch_ahead_to_write<S: Simd, T>(simd: S, start: usize, at: usize) {
    lines_ahead::<S, T>(start, at).for_each(
        #[inline(always)]
        |address| simd.prefetch_to_write(address),
    );
}

#[inline(always)]
fn lines_ahead<S: Simd, T>(start: usize, at: usize) -> impl Iterator<Item = usize> {
    let first = start + at * size_of::<T>() + STREAM_DISTANCE_BYTES;
    (0..(Wide::<S>::LANES * size_of::<T>()).div_ceil(CACHE_LINE_BYTES))
        .map(move |line| first + line * CACHE_LINE_BYTES)
}

/// A part of a tensor, when the tensor is seen as a row-major matrix with `width` columns.
#[derive(Clone)]
pub struct Rectangle {
    pub rows: Range<usize>,
    pub columns: Range<usize>,
    pub width: usize,
}

/// The memory that a [`Rectangle`] occupies, as equally spaced segments of cache lines.
///
/// A footprint is only ever prefetched, never read, so it holds a bare address and borrows nothing.
#[derive(Clone, Copy, Default)]
pub struct Footprint {
    /// The address of the first segment.
    start: usize,
    segments: usize,
    lines_per_segment: usize,
    /// Bytes from one segment to the next.
    pitch: usize,
}

impl Footprint {
    /// The footprint of `part` of a tensor of `T` that begins at the address `start`.
    pub fn new<T>(start: usize, part: Rectangle) -> Self {
        let Rectangle { rows, columns, width } = part;
        // Whole rows follow one another in memory, so they make a single segment.
        let is_contiguous = columns.len() == width;
        let segments = if is_contiguous { 1 } else { rows.len() };
        let segment_len = if is_contiguous { rows.len() * width } else { columns.len() };
        let lines = (segment_len * size_of::<T>()).div_ceil(CACHE_LINE_BYTES).min(MAX_FOOTPRINT_LINES);
        let max_segments = MAX_FOOTPRINT_LINES.checked_div(lines).unwrap_or(0);
        Self {
            start: start + (rows.start * width + columns.start) * size_of::<T>(),
            segments: segments.min(max_segments),
            lines_per_segment: lines,
            pitch: width * size_of::<T>(),
        }
    }

    /// The footprint of `part` of `values`. Rows past the end of `values` are left out.
    pub fn of<T>(values: &[T], part: Rectangle) -> Self {
        let rows = part.rows.start..part.rows.end.min(values.len() / part.width);
        Self::new::<T>(values.as_ptr() as usize, Rectangle { rows, ..part })
    }

    fn lines(&self) -> usize {
        self.segments * self.lines_per_segment
    }
}

/// Prefetches some footprints a few cache lines at a time, in step with a product's arithmetic.
#[derive(Default)]
pub struct Prefetcher {
    /// A stack, so the footprint that was given last is prefetched first.
    footprints: [Footprint; MAX_FOOTPRINTS],
    /// The number of footprints on the stack.
    pending: usize,
    /// How many lines of the top footprint's first segment have been prefetched.
    lines_done: usize,
    /// Cache lines for each [`RATE_PERIOD`] multiply instructions.
    rate: usize,
}

impl Prefetcher {
    /// Spreads `footprints` evenly over the next `multiplies` vector multiply instructions.
    pub fn new(footprints: impl IntoIterator<Item = Footprint>, multiplies: usize) -> Self {
        let mut prefetcher = Self::default();
        for footprint in
            footprints.into_iter().filter(|footprint| footprint.segments > 0).take(MAX_FOOTPRINTS)
        {
            prefetcher.footprints[prefetcher.pending] = footprint;
            prefetcher.pending += 1;
        }
        let lines: usize = prefetcher.footprints.iter().map(Footprint::lines).sum();
        prefetcher.rate = (lines * RATE_PERIOD).div_ceil(multiplies.max(1)).min(MAX_RATE);
        prefetcher
    }

    /// The cache lines that are due during the next `multiplies` vector multiply instructions.
    #[inline(always)]
    pub fn lines_due(&self, multiplies: usize) -> usize {
        if self.pending > 0 { (multiplies * self.rate).div_ceil(RATE_PERIOD) } else { 0 }
    }

    /// Takes at most `wanted` consecutive lines, and gives the first one's address and their number.
    #[inline(always)]
    fn take(&mut self, wanted: usize) -> Option<(usize, usize)> {
        let footprint = self.footprints.get_mut(self.pending.wrapping_sub(1)).filter(|_| wanted > 0)?;
        let address = footprint.start + self.lines_done * CACHE_LINE_BYTES;
        let lines = wanted.min(footprint.lines_per_segment - self.lines_done);
        self.lines_done += lines;
        if self.lines_done == footprint.lines_per_segment {
            self.lines_done = 0;
            footprint.start += footprint.pitch;
            footprint.segments -= 1;
            self.pending -= usize::from(footprint.segments == 0);
        }
        Some((address, lines))
    }

    /// Prefetches so many lines at once.
    #[inline(always)]
    pub fn fetch<S: Simd>(&mut self, simd: S, mut wanted: usize) {
        while let Some((address, lines)) = self.take(wanted) {
            for line in 0..lines {
                simd.prefetch(address + line * CACHE_LINE_BYTES);
            }
            wanted -= lines;
        }
    }

    /// Takes as many of the `wanted` lines as a trickle of so many steps can fetch.
    #[inline(always)]
    pub fn trickle(&mut self, wanted: &mut usize, steps: usize) -> Option<Trickle> {
        let (address, lines) = self.take(steps.min(*wanted))?;
        *wanted -= lines;
        Some(Trickle {
            address,
            step: (lines as u32 * CACHE_LINE_BYTES as u32).div_ceil(steps as u32) as usize,
        })
    }
}

/// Consecutive lines that a loop prefetches as it goes. More than a few dozen requests at once would stall the core.
#[derive(Clone, Copy)]
pub struct Trickle {
    address: usize,
    /// In bytes.
    step: usize,
}

impl Trickle {
    /// One that only ever asks for the start of `cached`.
    #[inline(always)]
    pub fn at_rest(cached: &[u32]) -> Self {
        Self { address: cached.as_ptr() as usize, step: 0 }
    }

    /// Takes so many steps.
    #[inline(always)]
    pub fn advance<S: Simd>(&mut self, simd: S, steps: usize) {
        for _ in 0..if S::PREFETCHES_AS_IT_MULTIPLIES { steps } else { 0 } {
            simd.prefetch(self.address);
            self.address += self.step;
        }
    }
}
