//! How a job's blocks and threads divide its result.

use cubecl::prelude::*;

use super::ptx::THREADS;
use super::record::record;

/// The most shared memory that a block may have on every chip.
pub const MOST_SHARED_BYTES: u32 = 99 << 10;

/// One block of a job.
#[derive(CubeType)]
pub struct Block {
    /// The address of its job's record.
    pub record: u64,
    /// Its number in the job.
    pub index: u32,
    /// How many the job has.
    pub count: u32,
    /// Where the shared memory for adding up its report begins.
    pub report: u32,
    /// Where the job's own shared memory begins.
    pub shared: u32,
}

#[cube]
impl Block {
    /// This thread's number in the job.
    pub fn thread(&self) -> u32 {
        self.index * THREADS + UNIT_POS_X
    }

    /// How many threads the job has.
    pub fn threads(&self) -> u32 {
        self.count * THREADS
    }
}

record! {
    /// A walk down the rows of a matrix, on which each thread keeps its lanes' columns. It can then hold their channels'
    /// factors and sums in registers.
    Sweep {
        varying {}
        fixed {
            rows: u32,
            /// The values in a row.
            width: u32,
            /// How many threads of a block lie side by side: a power of two, and at most a warp.
            threads_across: u32,
            /// How many blocks lie side by side.
            blocks_across: u32,
        }
    }
}

/// One thread's part of a [`Sweep`].
#[derive(CubeType)]
pub struct Walk {
    /// The block's first column.
    pub block_column: u32,
    /// The thread's first column.
    pub column: u32,
    pub first_row: u32,
    /// Zero for a thread that lies beyond the last column.
    pub end_row: u32,
    pub row_step: u32,
}

#[cube]
impl Sweep {
    pub fn walk(&self, block: &Block, #[comptime] lanes: usize) -> Walk {
        let lanes = comptime!(lanes as u32);
        let block_column = block.index % self.blocks_across * self.threads_across * lanes;
        let column = block_column + UNIT_POS_X % self.threads_across * lanes;
        let threads_down = THREADS / self.threads_across;
        Walk {
            block_column,
            column,
            first_row: block.index / self.blocks_across * threads_down + UNIT_POS_X / self.threads_across,
            end_row: select(column < self.width, self.rows, 0u32),
            row_step: block.count / self.blocks_across * threads_down,
        }
    }
}

/// Where the `index`th of `count` even parts of `len` things begins.
#[cube]
pub fn even_part(index: u32, len: u32, count: u32) -> u32 {
    (index as u64 * len as u64 / count as u64) as u32
}
