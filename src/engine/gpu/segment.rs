//! A *segment* is the launches of some consecutive levels, with their *table*, which holds all their records.

use super::device::{KernelId, Launch};
use super::kernels::entry::HEADER_WORDS;
use super::kernels::record::WORDS_PER_LOAD;
use super::kernels::report::REPORT_BYTES;
use super::programs::Group;
use super::variables::Follows;

#[derive(Default)]
pub struct Segment {
    pub table: Vec<u32>,
    /// Their tables are counted from the start of this one.
    pub launches: Vec<Launch>,
    /// The ops of each launch, if it is to be timed or replayed.
    pub names: Vec<String>,
    /// What the table's words follow, by their places, if it is to be replayed.
    pub notes: Vec<(u32, Follows)>,
}

impl Segment {
    pub fn clear(&mut self) {
        self.table.clear();
        self.launches.clear();
        self.names.clear();
        self.notes.clear();
    }

    /// Adds a launch, and its part of the table as `kernels/entry.rs` reads it.
    pub fn push(&mut self, Group { level, jobs, is_fused, .. }: &Group, kernel: KernelId, is_named: bool) {
        self.launches.push(Launch {
            kernel,
            blocks: jobs.iter().map(|job| job.work.blocks as u32).sum(),
            shared_bytes: REPORT_BYTES + jobs.iter().map(|job| job.work.shared_bytes).max().unwrap_or(0),
            table: size_of_val(&self.table[..]) as u64,
        });
        if is_named {
            let mut names = Vec::from_iter(jobs.iter().map(|job| job.name));
            names.sort_unstable();
            names.dedup();
            self.names.push(names.join(" + "));
        }
        let header: [u32; HEADER_WORDS] = [0, 0, jobs.len() as u32, level.record(jobs[0]).len() as u32];
        self.table.extend(header);
        if !is_fused {
            let mut first_block = 0;
            for job in jobs {
                self.table.push(first_block);
                first_block += job.work.blocks as u32;
            }
            self.table.push(first_block);
            self.table.resize(self.table.len().next_multiple_of(WORDS_PER_LOAD), 0);
        }
        for job in jobs {
            let start = self.table.len() as u32;
            self.notes.extend(level.notes(job).iter().map(|&(place, follows)| (start + place, follows)));
            self.table.extend(level.record(job));
        }
    }

    /// Adds another's launches after its own, without the notes.
    pub fn append(&mut self, other: &Self) {
        let start = size_of_val(&self.table[..]) as u64;
        self.launches
            .extend(other.launches.iter().map(|launch| Launch { table: start + launch.table, ..*launch }));
        self.table.extend(&other.table);
        self.names.extend_from_slice(&other.names);
    }
}
