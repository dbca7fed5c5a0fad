//! Where, in a tensor, the axis lies that a product sums over.

use std::ops::Range;

use anyhow::{Result, ensure};

use crate::engine::QTensor;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    /// A sum's terms are neighbours in one segment of a row.
    AlongRow,
    /// A sum's terms are one column of a plane.
    DownColumn,
}

/// A tensor seen as planes of rows of columns. No block crosses from one plane or segment into the next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SummedAxis {
    pub planes: usize,
    pub rows: usize,
    pub columns: usize,
    /// A row is cut into segments of this many columns, one for each group of channels or head.
    pub segment: usize,
    pub direction: Direction,
}

/// `whole` in parts of `size`, which start afresh at each multiple of `period`. `whole` begins where a part does.
fn parts(whole: Range<usize>, period: usize, size: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    let mut start = whole.start;
    let mut period_end = (start / period + 1) * period;
    std::iter::from_fn(move || {
        if start == period_end {
            period_end += period;
        }
        let part = start..(start + size).min(period_end).min(whole.end);
        start = part.end;
        (!part.is_empty()).then_some(part)
    })
}

impl SummedAxis {
    pub fn along_row([planes, rows, columns]: [usize; 3], segment: usize) -> Self {
        Self { planes, rows, columns, segment, direction: Direction::AlongRow }
    }

    pub fn down_column(sizes: [usize; 3], segment: usize) -> Self {
        Self { direction: Direction::DownColumn, ..Self::along_row(sizes, segment) }
    }

    /// The number of terms that lie along the axis.
    pub fn length(&self) -> usize {
        match self.direction {
            Direction::AlongRow => self.segment,
            Direction::DownColumn => self.rows,
        }
    }

    /// The distance in memory between two of those terms.
    pub fn stride(&self) -> usize {
        match self.direction {
            Direction::AlongRow => 1,
            Direction::DownColumn => self.columns,
        }
    }

    /// The rows and the columns of a block that has `length` along the axis and `breadth` across it.
    pub fn block_size(&self, length: usize, breadth: usize) -> [usize; 2] {
        let [height, width] = match self.direction {
            Direction::AlongRow => [breadth, length],
            Direction::DownColumn => [length, breadth],
        };
        [height.min(self.rows), width.min(self.segment)]
    }

    /// The rows of each block of this height, counted through all planes.
    pub fn block_rows(
        &self,
        rows: Range<usize>,
        height: usize,
    ) -> impl Iterator<Item = Range<usize>> + Clone + use<> {
        parts(rows, self.rows, height)
    }

    /// The columns of each block of this width.
    pub fn block_columns(
        &self,
        columns: Range<usize>,
        width: usize,
    ) -> impl Iterator<Item = Range<usize>> + Clone + use<> {
        parts(columns, self.segment, width)
    }

    pub fn check(&self, x: &QTensor) -> Result<()> {
        let fits = x.len() > 0 && self.planes * self.rows * self.columns == x.len();
        ensure!(
            fits && self.columns.is_multiple_of(self.segment),
            "{self:?} does not fit a tensor of {:?}",
            x.shape()
        );
        Ok(())
    }
}
