//! Adding up the sums that the splits of a batch have left.

use bytemuck::cast_slice;

use crate::engine::cpu::conv::exact;

/// Exact totals are taken this many at a time, in 256 × 8 B = 2 KiB of the stack.
const TOTALS_AT_ONCE: usize = 256;

/// One block's sums over one split of the batch, not yet rounded.
pub struct SplitSums {
    /// Float32 sums, or the low parts of integer sums.
    pub sums: Vec<u32>,
    /// Empty for floats.
    pub high_parts: Vec<u32>,
}

/// Fills `totals` with the splits' float sums from the position `start` on, added in the order of the splits.
#[inline(always)]
pub fn add_floats(splits: &[&SplitSums], start: usize, totals: &mut [f32]) {
    // Adding to −0 changes no number, not even a zero's sign.
    totals.fill(-0.0);
    for split in splits {
        for (total, sum) in totals.iter_mut().zip(cast_slice::<_, f32>(&split.sums[start..])) {
            *total += sum;
        }
    }
}

/// Adds the splits' integer sums from the position `start` on to `totals`.
#[inline(always)]
pub fn add_exactly<'a>(splits: impl Iterator<Item = &'a SplitSums>, start: usize, totals: &mut [i64]) {
    for split in splits {
        let parts = split.high_parts[start..].iter().zip(&split.sums[start..]);
        for (total, (&high, &low)) in totals.iter_mut().zip(parts) {
            *total += exact::to_integer(high, low);
        }
    }
}

/// Fills `totals` with the splits' integer sums from the position `start` on, added exactly and rounded once.
#[inline(always)]
pub fn add_integers(splits: &[&SplitSums], start: usize, totals: &mut [f32]) {
    for (index, totals) in totals.chunks_mut(TOTALS_AT_ONCE).enumerate() {
        let start = start + index * TOTALS_AT_ONCE;
        let exact_totals = &mut [0i64; TOTALS_AT_ONCE][..totals.len()];
        add_exactly(splits.iter().copied(), start, exact_totals);
        for (total, exact_total) in totals.iter_mut().zip(exact_totals) {
            *total = *exact_total as f32;
        }
    }
}
