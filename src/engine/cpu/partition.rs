//! How a kernel's output is divided among its tasks, so that each position has exactly one writer.
//!
//! The output is seen as planes of rows of columns. A task owns one band of rows by one block of
//! columns, at the same place in every plane:
//!
//! ```text
//!            block 0   block 1
//!          +---------+---------+
//!   band 0 | task 0  | task 2  |
//!          +---------+---------+
//!   band 1 | task 1  | task 3  |
//!          +---------+---------+
//! ```
//!
//! The writes in `output.rs` are sound because a [`Partition`] cannot describe regions that overlap or
//! leave a gap, and because a [`Region`] hands out each of its rows once.

use std::ops::Range;

use super::prefetch::Rectangle;
use crate::support::parallel;

/// The regions of all tasks.
pub struct Partition {
    planes: usize,
    /// The first row of each band, and then the number of rows in a plane.
    band_edges: Vec<usize>,
    width: usize,
    block_width: usize,
}

impl Partition {
    /// Bands of these heights, one after the other, each cut into blocks of `block_width` columns.
    pub fn new(
        planes: usize,
        band_heights: impl IntoIterator<Item = usize>,
        width: usize,
        block_width: usize,
    ) -> Self {
        let mut band_edges = vec![0];
        let mut rows: usize = 0;
        for height in band_heights {
            rows = rows.checked_add(height).expect("a tensor's rows can be counted");
            band_edges.push(rows);
        }
        Self { planes, band_edges, width, block_width }
    }

    /// One plane in bands of whole rows.
    pub fn rows(band_heights: impl IntoIterator<Item = usize>, width: usize) -> Self {
        Self::new(1, band_heights, width, width)
    }

    fn bands(&self) -> usize {
        self.band_edges.len() - 1
    }

    fn plane_rows(&self) -> usize {
        self.band_edges[self.bands()]
    }

    /// The number of positions in the whole output, if that can be counted.
    pub fn positions(&self) -> Option<usize> {
        self.planes.checked_mul(self.plane_rows())?.checked_mul(self.width)
    }

    pub fn tasks(&self) -> usize {
        self.bands() * self.width.div_ceil(self.block_width)
    }

    /// Tasks are numbered down the bands of one block, and then of the next.
    pub fn region(&self, task: usize) -> Region {
        let band = task % self.bands();
        let block = task / self.bands();
        Region {
            band,
            block,
            rows: self.band_edges[band]..self.band_edges[band + 1],
            columns: parallel::block(block, self.block_width, self.width),
            planes: self.planes,
            plane_rows: self.plane_rows(),
            width: self.width,
            plane: 0,
            rows_taken: 0,
        }
    }
}

/// One task's part of the output. It is written from top to bottom, plane after plane.
pub struct Region {
    band: usize,
    block: usize,
    rows: Range<usize>,
    columns: Range<usize>,
    planes: usize,
    /// The height of a plane, of which `rows` are this region's.
    plane_rows: usize,
    /// The width of the output, of which `columns` are this region's.
    width: usize,
    /// The plane that is being written.
    plane: usize,
    /// How many of the region's rows in that plane have been handed out.
    rows_taken: usize,
}

impl Region {
    pub fn band(&self) -> usize {
        self.band
    }

    pub fn block(&self) -> usize {
        self.block
    }

    /// The band's rows within a plane.
    pub fn rows(&self) -> Range<usize> {
        self.rows.clone()
    }

    pub fn columns(&self) -> Range<usize> {
        self.columns.clone()
    }

    /// All of the region, if its rows follow one another in the output.
    pub fn contiguous_positions(&self) -> Option<Range<usize>> {
        let is_one_piece = self.planes == 1 && self.columns.len() == self.width;
        is_one_piece.then(|| self.rows.start * self.width..self.rows.end * self.width)
    }

    /// The next `count` rows, as a part of the whole output. Panics if the plane has fewer left.
    pub fn peek(&self, count: usize) -> Rectangle {
        let rows_left = self.rows.len() - self.rows_taken;
        assert!(self.plane < self.planes && count <= rows_left, "a task writes beyond its region");
        let first = self.plane * self.plane_rows + self.rows.start + self.rows_taken;
        Rectangle { rows: first..first + count, columns: self.columns(), width: self.width }
    }

    /// As [`Self::peek`], but these rows are never handed out again.
    pub fn take(&mut self, count: usize) -> Rectangle {
        let part = self.peek(count);
        self.rows_taken += count;
        if count > 0 && self.rows_taken == self.rows.len() {
            self.plane += 1;
            self.rows_taken = 0;
        }
        part
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::support::property_tests;

    proptest! {
        #![proptest_config(property_tests(200))]

        #[test]
        fn regions_cover_each_position_once(
            planes in 1..4usize,
            heights in prop::collection::vec(0..5usize, 1..6),
            width in 1..20usize,
            block_width in 1..25usize,
        ) {
            let partition = Partition::new(planes, heights, width, block_width);
            let mut writes = vec![0; partition.positions().unwrap()];
            for task in 0..partition.tasks() {
                let mut region = partition.region(task);
                for _ in 0..planes * region.rows().len() {
                    let part = region.take(1);
                    part.columns.for_each(|column| writes[part.rows.start * width + column] += 1);
                }
            }
            prop_assert!(writes.iter().all(|&count| count == 1));
        }
    }

    #[test]
    #[should_panic(expected = "beyond its region")]
    fn a_task_cannot_take_its_neighbours_rows() {
        let mut region = Partition::rows([2, 2], 5).region(0);
        region.take(2);
        region.take(1);
    }
}
