//! Timing launches where they run. Each writes the device's clock as it begins, so graphs and overlaps stay as they are.

use std::collections::BTreeMap;
use std::time::Duration;

use super::device::Span;
use super::memory::Region;
use super::segment::Segment;
use super::variables::put_wide;

/// The most launches that are timed between two reads.
const MOST_MARKS: usize = 1 << 16;
pub const TIMELINE_BYTES: usize = MOST_MARKS * size_of::<u64>();

pub struct Timeline {
    clocks: Region,
    /// Of the launches since the last read.
    names: Vec<String>,
    pub totals: BTreeMap<String, Duration>,
}

impl Timeline {
    /// `clocks` has [`TIMELINE_BYTES`].
    pub fn new(clocks: Region) -> Self {
        Self { clocks, names: Vec::new(), totals: BTreeMap::new() }
    }

    /// Tells each launch where to write the time, as far as there is room.
    pub fn mark(&mut self, segment: &mut Segment) {
        for (launch, name) in segment.launches.iter().zip(&segment.names) {
            let has_room = self.names.len() < MOST_MARKS;
            let clock = if has_room { self.span().address + self.span().len as u64 } else { 0 };
            put_wide(&mut segment.table[launch.table as usize / size_of::<u32>()..], clock);
            self.names.extend(has_room.then(|| name.clone()));
        }
    }

    /// Of the times since the last read.
    pub fn span(&self) -> Span {
        Span { address: self.clocks.address(), len: self.names.len() * size_of::<u64>() }
    }

    /// Takes in the bytes of that span. A launch lasts until the next begins, so the last one only ends the timeline.
    pub fn add(&mut self, bytes: &[u8]) {
        let clocks: Vec<u64> = bytemuck::pod_collect_to_vec(bytes);
        for (name, pair) in self.names.drain(..).zip(clocks.windows(2)) {
            *self.totals.entry(name).or_default() += Duration::from_nanos(pair[1].saturating_sub(pair[0]));
        }
    }
}
