//! Timing launches where they run. Each writes the device's clock as it begins, so graphs and overlaps stay as they are.

use std::collections::BTreeMap;
use std::time::Duration;

use super::device::Span;
use super::memory::Region;
use super::schedule::Job;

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

    /// Where the launch of these jobs is to write the time, or zero.
    pub fn mark(&mut self, jobs: &[&Job]) -> u64 {
        if self.names.len() == MOST_MARKS {
            return 0;
        }
        let mut names = Vec::from_iter(jobs.iter().map(|job| job.name));
        names.sort_unstable();
        names.dedup();
        self.names.push(names.join(" + "));
        self.span().address + (self.span().len - size_of::<u64>()) as u64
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
