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

/// The places of the counts of [`Counts`](crate::quant::Counts).
pub const NONZERO: usize = 0;
pub const ZEROED: usize = 1;
pub const OVERFLOWED: usize = 2;
pub const CLIPPED: usize = 3;
pub const IN_TOP_BIT: usize = 4;

/// One thread's part of a report.
#[derive(CubeType)]
pub struct Seen {
    entries: Array<u32>,
}

#[cube]
impl Seen {
    pub fn new() -> Seen {
        Seen { entries: empty_words(ENTRIES) }
    }

    pub fn raise(&mut self, #[comptime] maximum: usize, value: u32) {
        self.entries[maximum] = self.entries[maximum].max(value);
    }

    /// The same for a maximum of signed integers, which stays at zero or above.
    pub fn raise_signed(&mut self, #[comptime] maximum: usize, value: u32) {
        self.entries[maximum] = (self.entries[maximum] as i32).max(value as i32) as u32;
    }

    pub fn count(&mut self, #[comptime] count: usize, holds: bool) {
        self.entries[comptime!(MAXIMA + count)] += select(holds, 1u32, 0u32);
    }

    /// Adds all that the block has seen to the report at `address`. Every thread must call it. It includes a barrier.
    pub fn report(&self, block: &Block, address: u64, has_counts: bool) {
        let own = block.report + warp() * 4;
        for index in 0..MAXIMA {
            let maximum = warp_max(self.entries[index]);
            if warp_lane() == 0 {
                share_u32(own + index as u32 * 4 * WARPS, maximum);
            }
        }
        if has_counts {
            for index in MAXIMA..ENTRIES {
                let count = warp_sum(self.entries[index]);
                if warp_lane() == 0 {
                    share_u32(own + index as u32 * 4 * WARPS, count);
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
