//! The tables of offsets through which a sliding convolution reads its source.

use std::ops::Range;

use super::blocking::ResultBlocking;
use super::staging::Pitch;
use crate::engine::cpu::conv::geometry::{AxisMap, PixelMap};
use crate::engine::cpu::conv::microkernel::Row;
use crate::engine::cpu::simd::Packing;
use crate::engine::order;

/// The pixels of a chunk that share their taps, and so make one matrix product. [`AxisMap`] explains phases.
pub struct Phase {
    /// One row for each of the phase's pixels in a full chunk, in the order of the result.
    rows: Vec<Row>,
    /// The phase's taps in the order of the sum, each as its index in the filter.
    pub taps: Vec<usize>,
    /// For each word of the sum, its distance from the start of a row.
    pub offsets: Vec<u32>,
}

/// A result coordinate, beside the distance in words from the first coordinate's origin to its own.
struct Coordinate {
    result: usize,
    source_offset: usize,
}

/// Those of the first `len` result coordinates that are in `phase`. Source coordinates are `pitch` words
/// apart.
fn coordinates(axis: &AxisMap, phase: usize, len: usize, pitch: usize) -> Vec<Coordinate> {
    (0..len)
        .filter(|&result| axis.phase_of(result) == phase)
        .map(|result| Coordinate { result, source_offset: axis.origin_offset(result) * pitch })
        .collect()
}

impl Phase {
    /// Phase number `index`, for a source that is laid out by `pitch` and sums of `[pixels, block width]`.
    pub fn new(index: usize, map: &PixelMap, pitch: Pitch, blocking: &ResultBlocking) -> Self {
        let PixelMap { vertical, horizontal } = map;
        let vertical_phase = index / horizontal.phases();
        let horizontal_phase = index % horizontal.phases();

        let chunks = &blocking.chunks;
        let ys = coordinates(vertical, vertical_phase, chunks.rows_per_chunk, pitch.row);
        let xs = coordinates(horizontal, horizontal_phase, horizontal.result_len, pitch.pixel);
        let image_rows = ys.len() * xs.len();
        let mut rows = Vec::with_capacity(chunks.images_per_chunk * image_rows);
        for y in &ys {
            rows.extend(xs.iter().map(|x| Row {
                words_start: (y.source_offset + x.source_offset) as u32,
                sums_start: ((y.result * horizontal.result_len + x.result) * blocking.block_width) as u32,
            }));
        }
        // Each further image has the rows of the first, moved on.
        let image_sums = chunks.rows_per_chunk * horizontal.result_len * blocking.block_width;
        while rows.len() < chunks.images_per_chunk * image_rows {
            let done = rows.len();
            let images = done / image_rows;
            rows.extend_from_within(..done.min(chunks.images_per_chunk * image_rows - done));
            for row in &mut rows[done..] {
                row.words_start += (images * pitch.image) as u32;
                row.sums_start += (images * image_sums) as u32;
            }
        }

        let mut taps = Vec::new();
        let mut offsets = Vec::new();
        let horizontal_taps = horizontal.taps(horizontal_phase);
        for y in vertical.taps(vertical_phase) {
            for x in &horizontal_taps {
                taps.push(y.index * horizontal.size + x.index);
                let first_word = y.distance * pitch.row + x.distance * pitch.pixel;
                offsets.extend((first_word..first_word + pitch.pixel).map(|word| word as u32));
            }
        }
        Self { rows, taps, offsets }
    }

    /// The number of words in each sum.
    pub fn depth(&self) -> usize {
        self.offsets.len()
    }

    /// The rows of a chunk that has `sums_len` sums. A chunk that is not full has only the first rows.
    pub fn rows(&self, sums_len: usize) -> &[Row] {
        let is_within = |row: &Row| (row.sums_start as usize) < sums_len;
        if self.rows.last().is_some_and(is_within) {
            &self.rows
        } else {
            &self.rows[..self.rows.partition_point(is_within)]
        }
    }

    /// Cuts the sum into one pass for each chain. A phase without taps has none.
    pub fn passes(&self, packing: Packing) -> impl Iterator<Item = Pass<'_>> {
        // Exact sums may be cut anywhere, so their chains are counted in words.
        let terms = if packing.is_integer() { 1 } else { packing.terms() };
        let chains = order::convolution_chains(self.depth() * terms);
        chains.map(move |chain| Pass { phase: self, words: chain.start / terms..chain.end / terms })
    }
}

/// A part of one phase's sum.
pub struct Pass<'a> {
    pub phase: &'a Phase,
    pub words: Range<usize>,
}

impl Pass<'_> {
    pub fn is_first(&self) -> bool {
        self.words.start == 0
    }

    pub fn is_last(&self) -> bool {
        self.words.end == self.phase.depth()
    }
}
