//! What a job has seen of its values: some maxima and some counts, which add up to the same in any order.
//!
//! In memory a report is [`MAXIMA`] words and then [`COUNTS`] 64-bit counts. All start at zero.

use cubecl::prelude::*;

use super::block::Block;
use super::ptx::*;
use super::source::empty_words;

pub const MAXIMA: usize = 4;
pub const COUNTS: usize = 5;
const ENTRIES: usize = MAXIMA + COUNTS;
const MAXIMA_BYTES: u64 = 4 * MAXIMA as u64;

/// A block's shared memory for its report: each warp's entries, and then each thread's counts.
const WARP_TOTALS_BYTES: u32 = (ENTRIES as u32 * 4 * WARPS).next_multiple_of(128);
const COUNT_PITCH: u32 = 4 * THREADS;
pub const REPORT_BYTES: u32 = WARP_TOTALS_BYTES + COUNTS as u32 * COUNT_PITCH;

/// The places of the counts of [`Counts`](crate::quant::Counts).
pub const NONZERO: usize = 0;
pub const ZEROED: usize = 1;
pub const OVERFLOWED: usize = 2;
pub const CLIPPED: usize = 3;
pub const IN_TOP_BIT: usize = 4;

#[cube]
pub fn one_if(holds: bool) -> u32 {
    select(holds, 1u32, 0u32)
}

/// One thread's part of a report. Most writes count nothing, so its counts lie in shared memory and not in registers.
#[derive(CubeType)]
pub struct Seen {
    maxima: Array<u32>,
    counts: u32,
}

#[cube]
impl Seen {
    pub fn new(block: &Block) -> Seen {
        let counts = block.report + WARP_TOTALS_BYTES + UNIT_POS_X * 4;
        for count in 0..COUNTS {
            share_u32(counts + count as u32 * COUNT_PITCH, 0u32);
        }
        Seen { maxima: empty_words(MAXIMA), counts }
    }

    pub fn raise(&mut self, #[comptime] maximum: usize, value: u32) {
        self.maxima[maximum] = self.maxima[maximum].max(value);
    }

    /// The same for a maximum of signed integers, which stays at zero or above.
    pub fn raise_signed(&mut self, #[comptime] maximum: usize, value: u32) {
        self.maxima[maximum] = (self.maxima[maximum] as i32).max(value as i32) as u32;
    }

    pub fn add(&mut self, count: usize, more: u32) {
        let address = self.counts + count as u32 * COUNT_PITCH;
        share_u32(address, shared_u32(address) + more);
    }

    pub fn count(&mut self, count: usize, holds: bool) {
        self.add(count, one_if(holds));
    }

    /// Adds all that the block has seen to the report at `address`. Every thread must call it. It includes a barrier.
    pub fn report(&self, block: &Block, address: u64, has_counts: bool) {
        let own = block.report + warp() * 4;
        for index in 0..MAXIMA {
            let maximum = warp_max(self.maxima[index]);
            if warp_lane() == 0 {
                share_u32(own + index as u32 * 4 * WARPS, maximum);
            }
        }
        if has_counts {
            for index in 0..COUNTS {
                let count = warp_sum(shared_u32(self.counts + index as u32 * COUNT_PITCH));
                if warp_lane() == 0 {
                    share_u32(own + (index + MAXIMA) as u32 * 4 * WARPS, count);
                }
            }
        }
        sync_cube();

        let entry = UNIT_POS_X;
        if entry < select(has_counts, comptime!(ENTRIES as u32), comptime!(MAXIMA as u32)) {
            let mut maximum = 0u32;
            let mut total = 0u32;
            for other in 0..WARPS {
                let part = shared_u32(block.report + (entry * WARPS + other) * 4);
                maximum = maximum.max(part);
                total += part;
            }
            if entry >= comptime!(MAXIMA as u32) {
                add_to(element(address + MAXIMA_BYTES, entry - comptime!(MAXIMA as u32), 8u64), total as u64);
            } else if maximum != 0 {
                raise_to(element(address, entry, 4u64), maximum);
            }
        }
    }
}
