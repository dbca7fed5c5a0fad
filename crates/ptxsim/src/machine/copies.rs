//! The `cp.async` copies that a warp has in flight.
//!
//! A copy's bytes move at once, but shared memory refuses every access to them until the copy is waited for.

use super::lanes::{Lanes, Mask, has_lane, lanes_in};
use super::shared::{Access, Shared};
use crate::error::Result;

struct InFlight {
    address: u32,
    len: u8,
    lane: u8,
    /// How many groups its thread had committed when it started.
    group: u64,
}

#[derive(Default)]
pub struct Copies {
    in_flight: Vec<InFlight>,
    committed_groups: Lanes<u64>,
}

impl Copies {
    pub fn clear(&mut self) {
        self.in_flight.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.in_flight.is_empty()
    }

    #[inline(always)]
    pub fn start(&mut self, lane: usize, address: u32, len: usize) {
        let group = self.committed_groups[lane];
        self.in_flight.push(InFlight { address, len: len as u8, lane: lane as u8, group });
    }

    pub fn commit(&mut self, mask: Mask) {
        for lane in lanes_in(mask) {
            self.committed_groups[lane] += 1;
        }
    }

    /// Finishes the committed copies of the lanes in `mask`, except for their `pending_groups` newest groups.
    pub fn wait(&mut self, mask: Mask, pending_groups: u64, shared: &mut Shared) -> Result<()> {
        let is_due = |copy: &mut InFlight| {
            let lane = usize::from(copy.lane);
            has_lane(mask, lane) && self.committed_groups[lane] - copy.group > pending_groups
        };
        for copy in self.in_flight.extract_if(.., is_due) {
            shared.access(copy.address, copy.len.into(), Access::FinishCopy)?;
        }
        Ok(())
    }
}
