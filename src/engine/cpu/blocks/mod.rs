//! Kernels that treat a tensor block by block: casts to block formats, and the Hadamard transform.
//!
//! A task takes a *patch* of whole blocks. It copies the patch's values to a scratch buffer, works on them there,
//! and hands the buffer to its sink.

mod cast;
mod elements;
mod hadamard;
mod mx;

use std::ops::Range;

pub use cast::cast;
pub use hadamard::hadamard;

use super::partition::{Partition, Region};
use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use super::source::Source;
use crate::engine::SummedAxis;

/// A patch has about this many values, so that a cast's three buffers of them nearly fit in the L1 cache.
const PATCH_VALUES: usize = 1 << 12;
/// A patch is at least this wide if the tensor is, so that its rows fill several vectors.
const NARROWEST_PATCH: usize = 2 * MAX_WIDE_LANES;

/// Which tensor one pass of a cast writes.
#[derive(Clone, Copy, PartialEq)]
enum Part {
    Values,
    Elements,
    Scales,
}

/// Cuts all of a tensor's rows into bands of whole blocks, each of at least `wanted` rows but for the last.
fn band_heights(axis: SummedAxis, block_height: usize, wanted: usize) -> Vec<usize> {
    let mut heights = vec![0];
    for rows in axis.block_rows(0..axis.planes * axis.rows, block_height) {
        match heights.last_mut() {
            Some(height) if *height < wanted => *height += rows.len(),
            _ => heights.push(rows.len()),
        }
    }
    heights
}

/// How a tensor is cut into blocks.
#[derive(Clone, Copy)]
struct Tiling {
    axis: SummedAxis,
    block_height: usize,
    block_width: usize,
}

impl Tiling {
    fn new(axis: SummedAxis, length: usize, breadth: usize) -> Self {
        let [block_height, block_width] = axis.block_size(length, breadth);
        Self { axis, block_height, block_width }
    }

    /// Patches of whole blocks.
    fn partition(&self) -> Partition {
        let Self { axis, block_height, block_width } = *self;
        let blocks_are_regular = axis.segment == axis.columns || axis.segment.is_multiple_of(block_width);
        let period = if blocks_are_regular { block_width } else { axis.segment };
        let width =
            (PATCH_VALUES / block_height).max(NARROWEST_PATCH).next_multiple_of(period).min(axis.columns);
        Partition::new(1, band_heights(axis, block_height, PATCH_VALUES.div_ceil(width)), axis.columns, width)
    }

    fn patch(&self, region: &Region) -> Patch {
        Patch { tiling: *self, rows: region.rows(), columns: region.columns() }
    }
}

/// One task's part of the tensor. In a buffer, its rows follow one another without gaps.
struct Patch {
    tiling: Tiling,
    rows: Range<usize>,
    columns: Range<usize>,
}

/// Values that follow one another both in a patch's buffer and in the tensor.
struct Stretch {
    in_buffer: Range<usize>,
    first_position: usize,
}

impl Patch {
    fn width(&self) -> usize {
        self.columns.len()
    }

    /// The length of a buffer, with room for a last vector to run over.
    fn buffer_len(&self) -> usize {
        self.rows.len() * self.width() + MAX_WIDE_LANES
    }

    /// The rows of each block, counted from the patch's first.
    #[inline(always)]
    fn block_rows(&self) -> impl Iterator<Item = Range<usize>> {
        let first = self.rows.start;
        let blocks = self.tiling.axis.block_rows(self.rows.clone(), self.tiling.block_height);
        blocks.map(move |rows| rows.start - first..rows.end - first)
    }

    /// The columns of each block, counted from the patch's first.
    fn block_columns(&self) -> Vec<Range<usize>> {
        let first = self.columns.start;
        let blocks = self.tiling.axis.block_columns(self.columns.clone(), self.tiling.block_width);
        blocks.map(|columns| columns.start - first..columns.end - first).collect()
    }

    /// The whole patch if it is as wide as the tensor, and otherwise each of its rows.
    #[inline(always)]
    fn stretches(&self) -> impl Iterator<Item = Stretch> {
        let tensor_width = self.tiling.axis.columns;
        let rows_each = if self.width() == tensor_width { self.rows.len() } else { 1 };
        (0..self.rows.len()).step_by(rows_each).map(move |row| Stretch {
            in_buffer: row * self.width()..(row + rows_each) * self.width(),
            first_position: (self.rows.start + row) * tensor_width + self.columns.start,
        })
    }

    #[inline(always)]
    fn load<S: Simd>(&self, simd: S, source: Source, buffer: &mut [f32]) {
        for Stretch { in_buffer, first_position } in self.stretches() {
            for offset in (0..in_buffer.len()).step_by(Wide::<S>::LANES) {
                source.wide(simd, first_position + offset).store(&mut buffer[in_buffer.start + offset..]);
            }
        }
    }
}
