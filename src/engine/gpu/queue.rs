//! All that lies between a job and the device: memory, the schedule, and the points at which work is sent off.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustc_hash::FxHashMap;

use super::compile::Compiler;
use super::device::{Device, Span};
use super::kernels::Kind;
use super::kernels::moves::Widen;
use super::launcher::Launcher;
use super::memory::{Memory, Purpose, Region};
use super::programs::{Programs, Recurs};
use super::recorder::{Effort, Recorder};
use super::results::Received;
use super::schedule::{Level, Schedule, Work};
use super::segment::Segment;
use super::timeline::{TIMELINE_BYTES, Timeline};
use crate::engine::DeviceActivity;
use crate::support::memory::MIB;

/// After a read, work is sent off at these counts of stores, and then at each multiple of [`SEGMENT_STORES`]. The first
/// segments are short, since the device is idle until it gets one.
const FIRST_CUTS: [usize; 3] = [8, 20, 40];
const SEGMENT_STORES: usize = 72;
/// Jobs that are put off go with the next segment once they hold so much memory, and end one if they hold the most.
const PUT_OFF_BYTES: usize = 8 << 20;
const MOST_PUT_OFF_BYTES: usize = 32 << 20;
/// Memory that was not needed for so many reads goes back to the driver.
const READS_PER_TRIM: u64 = 4096;

pub struct Queue {
    pub device: Box<dyn Device>,
    pub schedule: Schedule,
    programs: Programs,
    pub launcher: Launcher,
    /// Whether all work counts as hot.
    pub is_eager: bool,
    /// Whatever cannot be replayed takes it away.
    pub recorder: Option<Recorder>,
    /// Room for the next one.
    segment: Segment,
    memory: Memory,
    stores_since_read: usize,
    reads: u64,
    /// Since the last call of `take_activity`.
    waiting: Duration,
    pub planned: Effort,
    pub replayed: Effort,
}

impl Queue {
    pub fn new(device: Box<dyn Device>, compiler: Compiler) -> Self {
        Self {
            device,
            schedule: Schedule::new(),
            programs: Programs::new(compiler),
            launcher: Launcher::default(),
            is_eager: false,
            recorder: None,
            segment: Segment::default(),
            memory: Memory::default(),
            stores_since_read: 0,
            reads: 0,
            waiting: Duration::ZERO,
            planned: Effort::default(),
            replayed: Effort::default(),
        }
    }

    fn submit_with_put_off_over(&mut self, bytes: usize) -> Result<()> {
        let Self { device, programs, launcher, recorder, segment, .. } = self;
        let recurs = if self.is_eager || recorder.is_some() { Recurs::Yes } else { Recurs::Maybe };
        let mut send = |levels: &[Level], recurs: Recurs| {
            if levels.is_empty() {
                return Ok(());
            }
            let (groups, is_hot) = programs.group(levels, recurs);
            segment.clear();
            for (group, kernel) in groups.iter().zip(programs.kernels(&mut **device, &groups)?) {
                segment.push(group, kernel, launcher.timeline.is_some() || recorder.is_some());
            }
            // The jobs that were put off are from before the recording.
            recorder.take_if(|recorder| recurs != Recurs::No && recorder.add_segment(segment).is_none());
            launcher.send(&mut **device, segment, is_hot)
        };
        self.schedule.drain(|levels| send(levels, recurs))?;
        if self.schedule.put_off_bytes > bytes {
            self.schedule.drain_put_off(|levels| send(levels, Recurs::No))?;
        }
        self.memory.shelve(self.schedule.last_closed());
        Ok(())
    }

    /// Takes back the memory that has been dropped. It is only for between ops, whose plans drop regions early.
    pub fn recycle(&mut self) {
        self.memory.retire(self.schedule.last_open());
        self.memory.shelve(self.schedule.last_closed());
    }

    /// Ends the segment, and sends it off.
    pub fn submit(&mut self) -> Result<()> {
        self.submit_with_put_off_over(PUT_OFF_BYTES)
    }

    /// Sends off the jobs that were put off too.
    pub fn submit_all(&mut self) -> Result<()> {
        self.submit_with_put_off_over(0)
    }

    /// Counts a store at a site, and ends the segment if it is long enough.
    pub fn count_store(&mut self) -> Result<()> {
        self.stores_since_read += 1;
        let count = self.stores_since_read;
        let is_cut = FIRST_CUTS.contains(&count) || count.is_multiple_of(SEGMENT_STORES);
        if is_cut || self.schedule.put_off_bytes > MOST_PUT_OFF_BYTES { self.submit() } else { Ok(()) }
    }

    pub fn allocate(&mut self, purpose: Purpose, len: usize) -> Result<Region> {
        if let Some(region) = self.memory.allocate(&mut *self.device, purpose, len)? {
            self.recorder.iter_mut().for_each(|recorder| recorder.add_region(purpose, &region));
            return Ok(region);
        }
        self.recorder = None;
        self.submit_all()?;
        self.memory.trim(&mut *self.device, true)?;
        self.memory.allocate(&mut *self.device, purpose, len)?.with_context(|| {
            let mib = (len as f64 / MIB).ceil();
            format!(
                "the GPU has no room for {mib} MiB more; lower `batch_size`, or leave the GPU to fewer runs"
            )
        })
    }

    pub fn upload(&mut self, bytes: &[u8]) -> Result<Region> {
        self.recorder = None;
        let region = self.allocate(Purpose::Tensor, bytes.len())?;
        // Jobs that are not yet in the stream may still use this memory.
        self.submit()?;
        self.device.write(region.address(), bytes)?;
        Ok(region)
    }

    /// Waits for all that is queued, and gives `decode` the bytes of these regions. Those of one page come in one copy.
    pub fn read<T>(&mut self, regions: &[&Region], decode: impl FnOnce(&Received) -> Result<T>) -> Result<T> {
        self.recorder.take_if(|recorder| !recorder.allows_read());
        self.submit_all()?;
        if self.launcher.timeline.is_some() {
            let idle = Work { kind: Kind::Widen, blocks: 1, shared_bytes: 0 };
            self.schedule.add(self.schedule.level_after(0, false), "the end", idle, &Widen::default(), false);
            let recorder = self.recorder.take();
            self.submit()?;
            self.recorder = recorder;
        }

        let mut ranges = FxHashMap::default();
        for region in regions {
            let end = region.address() + region.span.len as u64;
            let range = ranges.entry(region.allocation()).or_insert(region.address()..end);
            *range = range.start.min(region.address())..range.end.max(end);
        }
        let mut spans = Vec::with_capacity(ranges.len() + 1);
        let mut starts = FxHashMap::default();
        let mut len = 0;
        for (allocation, range) in ranges {
            starts.insert(allocation, (range.start, len));
            spans.push(Span { address: range.start, len: (range.end - range.start) as usize });
            len += (range.end - range.start) as usize;
        }
        spans.extend(self.launcher.timeline.as_ref().map(Timeline::span));

        let started = Instant::now();
        let bytes = self.device.read(&spans)?;
        self.waiting += started.elapsed();
        self.launcher.timeline.iter_mut().for_each(|timeline| timeline.add(&bytes[len..]));
        let decoded = decode(&Received { bytes, starts });
        self.tidy_after_read()?;
        decoded
    }

    fn tidy_after_read(&mut self) -> Result<()> {
        self.stores_since_read = 0;
        self.reads += 1;
        self.programs.count_read();
        self.recycle();
        if self.reads.is_multiple_of(READS_PER_TRIM) && self.recorder.is_none() {
            self.memory.trim(&mut *self.device, false)?;
        }
        self.memory.clear_pages(&mut *self.device)
    }

    pub fn free_memory(&mut self) -> Option<u64> {
        self.recycle();
        Some(self.device.free_memory()? + self.memory.unused_bytes() as u64)
    }

    pub fn start_timing(&mut self) -> Result<()> {
        // The clocks' memory must not be that of a job that is still to run.
        let clocks = self.allocate(Purpose::Answer, TIMELINE_BYTES)?;
        self.launcher.timeline = Some(Timeline::new(clocks));
        Ok(())
    }

    pub fn take_activity(&mut self) -> DeviceActivity {
        let [planned, replayed] = [&mut self.planned, &mut self.replayed].map(std::mem::take);
        let timeline = self.launcher.timeline.as_mut();
        DeviceActivity {
            launch_times: timeline.map(|timeline| std::mem::take(&mut timeline.totals)).unwrap_or_default(),
            launches: std::mem::take(&mut self.launcher.launches),
            replayed: std::mem::take(&mut self.launcher.replayed),
            planned_ops: planned.ops,
            replayed_ops: replayed.ops,
            bytes_moved: planned.bytes + replayed.bytes,
            waiting: std::mem::take(&mut self.waiting),
            peak_bytes: self.memory.take_peak_bytes() as u64,
        }
    }
}
