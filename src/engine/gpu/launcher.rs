//! Putting a *segment*, which is some consecutive levels, into the device's stream.
//!
//! All that changes from step to step lies in the table, which one copy sends ahead of the launches. So a segment that
//! comes back is the very same launches, and is replayed as a graph.

use std::collections::hash_map::Entry;

use anyhow::{Context, Result};
use rustc_hash::FxHashMap;

use super::device::{Device, GraphId, Launch, Span};
use super::kernels::entry::HEADER_WORDS;
use super::kernels::record::WORDS_PER_LOAD;
use super::kernels::report::REPORT_BYTES;
use super::programs::{Group, Programs};
use super::schedule::Level;
use super::timeline::Timeline;

const LEAST_TABLE_BYTES: usize = 1 << 20;

pub struct Launcher {
    pub programs: Programs,
    graphs: FxHashMap<Vec<Launch>, GraphId>,
    /// Where the table lies on the device, and the words of the next one.
    table: Span,
    words: Vec<u32>,
    /// Present while launches are being timed.
    pub timeline: Option<Timeline>,
    /// How many launches it has made, and how many of those in graphs.
    pub launches: u64,
    pub replayed: u64,
}

impl Launcher {
    pub fn new(programs: Programs) -> Self {
        let table = Span { address: 0, len: 0 };
        Self {
            programs,
            graphs: FxHashMap::default(),
            table,
            words: Vec::new(),
            timeline: None,
            launches: 0,
            replayed: 0,
        }
    }

    /// Adds a launch's part to the table, as `kernels/entry.rs` reads it.
    fn write(&mut self, group: &Group) {
        let Group { level, jobs, .. } = group;
        let clock = self.timeline.as_mut().map_or(0, |timeline| timeline.mark(jobs));
        let header: [u32; HEADER_WORDS] = [
            clock as u32,
            (clock >> u32::BITS) as u32,
            jobs.len() as u32,
            level.record(jobs[0]).len() as u32,
        ];
        self.words.extend(header);
        if !group.is_fused {
            let mut first_block = 0;
            for job in jobs {
                self.words.push(first_block);
                first_block += job.work.blocks as u32;
            }
            self.words.push(first_block);
            self.words.resize(self.words.len().next_multiple_of(WORDS_PER_LOAD), 0);
        }
        jobs.iter().for_each(|job| self.words.extend(level.record(job)));
    }

    fn send_table(&mut self, device: &mut dyn Device) -> Result<()> {
        let bytes: &[u8] = bytemuck::cast_slice(&self.words);
        if bytes.len() > self.table.len {
            let len = bytes.len().next_power_of_two().max(LEAST_TABLE_BYTES);
            self.table =
                Span { address: device.allocate(len)?.context("the device has no memory left")?, len };
        }
        device.write(self.table.address, bytes)
    }

    /// Levels that `may_recur` may get kernels and a graph of their own.
    pub fn submit(&mut self, device: &mut dyn Device, levels: &[Level], may_recur: bool) -> Result<()> {
        if levels.is_empty() {
            return Ok(());
        }
        let (groups, is_hot) = self.programs.group(levels, may_recur);
        let kernels = self.programs.kernels(device, &groups)?;
        self.words.clear();
        let mut launches = Vec::with_capacity(groups.len());
        for (group, kernel) in groups.iter().zip(kernels) {
            launches.push(Launch {
                kernel,
                blocks: group.jobs.iter().map(|job| job.work.blocks as u32).sum(),
                shared_bytes: REPORT_BYTES
                    + group.jobs.iter().map(|job| job.work.shared_bytes).max().unwrap_or(0),
                table: size_of_val(&self.words[..]) as u64,
            });
            self.write(group);
        }
        self.send_table(device)?;
        launches.iter_mut().for_each(|launch| launch.table += self.table.address);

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
