//! Adding up the partial sums of a result's slices, and storing the totals.
//!
//! The slices are cut into even *groups*. A *team* of threads shares each value: its members add up one group at a time,
//! and the first then adds the groups.

use cubecl::prelude::*;

use super::block::{Block, even_part};
use super::exact::*;
use super::product::Scale;
use super::ptx::*;
use super::record::{is, record, tags};
use super::sink::{Sink, Store};
use super::source::filled;

/// So many partial sums are loaded before the first is needed.
const LOADS_AT_ONCE: usize = 8;

tags!(
    /// The partial sums are int64.
    EXACT,
    /// They are float32, and the groups are added in order.
    IN_ORDER,
    /// They are float32, and the groups are added by halves.
    BY_HALVES,
);

record! {
    Totals {
        varying {
            partial_sums: u64,
            scale: Scale,
            store: Store,
        }
        fixed {
            order: u32,
            /// The values in the result, and in each slice.
            len: u32,
            slices: u32,
            groups: u32,
            /// A power of two, and at most the warps of a block.
            team_size: u32,
            /// Whether it leaves zeros in the one slice of exact sums.
            clears: bool,
        }
    }
}

#[cube]
impl Totals {
    fn is_exact(&self) -> bool {
        is(self.order, EXACT)
    }

    /// Sums are held as bits.
    fn add(&self, a: u64, b: u64) -> u64 {
        if self.is_exact() { a + b } else { bits(plus(from_bits(a as u32), from_bits(b as u32))) as u64 }
    }

    /// What adding changes nothing.
    fn nothing(&self) -> u64 {
        select(self.is_exact(), 0u64, SIGN as u64)
    }

    fn partial_sum(&self, slice: u32, position: u32) -> u64 {
        let index = slice as u64 * self.len as u64 + position as u64;
        if self.is_exact() {
            load_u64(self.partial_sums + index * 8u64)
        } else {
            load_u32(self.partial_sums + index * 4u64) as u64
        }
    }

    fn sum_of_group(&self, group: u32, position: u32) -> u64 {
        let mut sum = self.nothing();
        let mut slice = even_part(group, self.slices, self.groups);
        let end = even_part(group + 1, self.slices, self.groups);
        while slice < end {
            let mut terms = Array::<u64>::new(LOADS_AT_ONCE);
            for next in 0..LOADS_AT_ONCE {
                terms[next] = self.nothing();
                if slice + (next as u32) < end {
                    terms[next] = self.partial_sum(slice + next as u32, position);
                }
            }
            for next in 0..LOADS_AT_ONCE {
                sum = self.add(sum, terms[next]);
            }
            slice += comptime!(LOADS_AT_ONCE as u32);
        }
        sum
    }

    /// Adds the second half of each range at this depth of the tree to its first half.
    fn add_halves(&self, sums: u32, pitch: u32, depth: u32) {
        let mut path = 0u32;
        while path < (1u32 << depth) {
            let mut start = 0u32;
            let mut len = self.groups;
            let mut level = 0u32;
            while level < depth {
                let goes_right = ((path >> level) & 1u32) == 1;
                start += select(goes_right, len / 2, 0u32);
                len = select(goes_right, len - len / 2, len / 2);
                level += 1;
            }
            if len >= 2 {
                let first = sums + start * pitch;
                share_u64(first, self.add(shared_u64(first), shared_u64(first + len / 2 * pitch)));
            }
            path += 1;
        }
    }

    /// The total of the groups' sums, which lie in shared memory so many bytes apart.
    fn total(&self, sums: u32, pitch: u32) -> f32 {
        let mut total = self.nothing();
        if is(self.order, BY_HALVES) {
            let mut depth = 64u32 - leading_zeros((self.groups - 1) as u64);
            while depth > 0 {
                depth -= 1;
                self.add_halves(sums, pitch, depth);
            }
            total = shared_u64(sums);
        } else {
            let mut group = 0u32;
            while group < self.groups {
                total = self.add(total, shared_u64(sums + group * pitch));
                group += 1;
            }
        }
        if self.is_exact() { (total as i64) as f32 } else { from_bits(total as u32) }
    }

    pub fn run(&self, block: &Block) {
        let teams = THREADS / self.team_size;
        let member = UNIT_POS_X / teams;
        let sums = block.shared + UNIT_POS_X % teams * 8;
        let mut sink = Sink::new(block, 1usize);
        let mut first = block.index * teams;
        while first < self.len {
            let position = first + UNIT_POS_X % teams;
            let mut group = member;
            while (group < self.groups) & (position < self.len) {
                share_u64(sums + group * teams * 8, self.sum_of_group(group, position));
                if self.clears {
                    store_u64(element(self.partial_sums, position, 8u64), 0u64);
                }
                group += self.team_size;
            }
            sync_cube();
            if (member == 0) & (position < self.len) {
                let mut values = filled(self.total(sums, teams * 8), 1usize);
                self.scale.apply(&mut values, 1usize);
                sink.fetch_and_write(&self.store, position, &mut values);
            }
            sync_cube();
            first += block.count * teams;
        }
        sink.finish(&self.store, block);
    }
}
