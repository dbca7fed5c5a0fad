//! Putting a segment into the device's stream.
//!
//! All that changes from step to step lies in the table, which one copy sends ahead of the launches. So a segment that
//! comes back is the very same launches, and runs as a graph.

use std::collections::hash_map::Entry;

use anyhow::{Context, Result};
use rustc_hash::FxHashMap;

use super::device::{Device, GraphId, Launch, Span};
use super::segment::Segment;
use super::timeline::Timeline;

const LEAST_TABLE_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Launcher {
    graphs: FxHashMap<Vec<Launch>, GraphId>,
    /// Where the table lies on the device.
    table: Span,
    /// Present while launches are being timed.
    pub timeline: Option<Timeline>,
    /// How many launches it has made, and how many of those in graphs.
    pub launches: u64,
    pub replayed: u64,
}

impl Launcher {
    fn send_table(&mut self, device: &mut dyn Device, words: &[u32]) -> Result<()> {
        let bytes: &[u8] = bytemuck::cast_slice(words);
        if bytes.len() > self.table.len {
            let len = bytes.len().next_power_of_two().max(LEAST_TABLE_BYTES);
            self.table =
                Span { address: device.allocate(len)?.context("the device has no memory left")?, len };
        }
        device.write(self.table.address, bytes)
    }

    pub fn send(&mut self, device: &mut dyn Device, segment: &mut Segment, is_hot: bool) -> Result<()> {
        self.timeline.iter_mut().for_each(|timeline| timeline.mark(segment));
        self.send_table(device, &segment.table)?;
        let placed = |launch: &Launch| Launch { table: self.table.address + launch.table, ..*launch };
        let launches = Vec::from_iter(segment.launches.iter().map(placed));

        self.launches += launches.len() as u64;
        if !is_hot {
            return launches.iter().try_for_each(|launch| device.launch(launch));
        }
        self.replayed += launches.len() as u64;
        let graph = match self.graphs.entry(launches) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => {
                let graph = device.record(new.key())?;
                *new.insert(graph)
            }
        };
        device.replay(graph)
    }
}
