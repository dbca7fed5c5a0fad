//! Sorting jobs into *levels*. No job of a level reads another's result, so one launch can run them side by side.
//!
//! A small kernel takes little longer than launching it does. A backward pass has many that are independent, such as a
//! layer's two gradients, so this saves it half of its launches.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::kernels::Kind;
use super::kernels::record::{Field, WORDS_PER_LOAD, Writer};
use super::memory::Region;

/// So many levels stay open for later jobs. Their regions cannot be used again meanwhile.
const OPEN_LEVELS: usize = 4;
/// The levels of jobs that are put off are numbered from here on.
const BEFORE_PUT_OFF: u64 = 1 << 63;

/// A kernel, and what it needs of a launch.
#[derive(Clone, Copy)]
pub struct Work {
    pub kind: Kind,
    pub blocks: usize,
    pub shared_bytes: u32,
}

pub struct Job {
    pub work: Work,
    /// Of its op.
    pub name: &'static str,
    /// Where its record lies among its level's words, and among their fixed ones.
    words: Range<usize>,
    fixed_words: Range<usize>,
}

#[derive(Default)]
pub struct Level {
    pub jobs: Vec<Job>,
    words: Vec<u32>,
    fixed_words: Vec<u32>,
    held: Vec<Arc<Region>>,
}

impl Level {
    pub fn record(&self, job: &Job) -> &[u32] {
        &self.words[job.words.clone()]
    }

    pub fn fixed_words(&self, job: &Job) -> &[u32] {
        &self.fixed_words[job.fixed_words.clone()]
    }

    fn push<R: Field>(&mut self, name: &'static str, work: Work, record: &R) {
        let words = self.words.len()..self.words.len() + R::WORDS.next_multiple_of(WORDS_PER_LOAD);
        let fixed_words = self.fixed_words.len()..self.fixed_words.len() + R::FIXED_WORDS;
        self.words.resize(words.end, 0);
        self.fixed_words.resize(fixed_words.end, 0);
        let mut writer = Writer {
            words: self.words[words.start..][..R::WORDS].iter_mut(),
            fixed_words: self.fixed_words[fixed_words.start..][..R::FIXED_WORDS].iter_mut(),
        };
        record.write(&mut writer, false);
        self.jobs.push(Job { work, name, words, fixed_words });
    }
}

/// Some consecutive levels.
#[derive(Default)]
struct Levels {
    /// The number of the last one that was closed.
    last_closed: u64,
    open: VecDeque<Level>,
    /// Those that are closed but not yet in the stream.
    closed: Vec<Level>,
    /// Emptied ones, whose vectors keep their room.
    spare: Vec<Level>,
}

impl Levels {
    fn last_open(&self) -> u64 {
        self.last_closed + self.open.len() as u64
    }

    /// An open level, or the next.
    fn at(&mut self, number: u64) -> &mut Level {
        if number > self.last_open() {
            self.open.push_back(self.spare.pop().unwrap_or_default());
        }
        &mut self.open[(number - self.last_closed - 1) as usize]
    }

    fn close_all_but(&mut self, count: usize) {
        while self.open.len() > count
            && let Some(mut level) = self.open.pop_front()
        {
            level.held.clear();
            self.closed.push(level);
            self.last_closed += 1;
        }
    }

    /// Closes every level, and hands those that are not yet in the stream to `submit`.
    fn drain<T>(&mut self, submit: impl FnOnce(&[Level]) -> T) -> T {
        self.close_all_but(0);
        let outcome = submit(&self.closed);
        for mut level in self.closed.drain(..).rev() {
            level.jobs.clear();
            level.words.clear();
            level.fixed_words.clear();
            self.spare.push(level);
        }
        outcome
    }
}

/// Levels are numbered from 1, so a region that no job writes counts as written before all of them.
///
/// Jobs that only serve statistics come at other places in every step. They are *put off*, to levels of their own
/// after all the others, so that those stay the same from step to step.
pub struct Schedule {
    main: Levels,
    put_off: Levels,
    /// Of the regions that the jobs that are put off hold.
    pub put_off_bytes: usize,
}

impl Schedule {
    pub fn new() -> Self {
        let put_off = Levels { last_closed: BEFORE_PUT_OFF, ..Levels::default() };
        Self { main: Levels::default(), put_off, put_off_bytes: 0 }
    }

    /// The level for a job with these inputs: right after the last one that it reads from. If none of those is open, it
    /// is the latest. A job is put off if it `may_wait`, or reads from one that is.
    pub fn level_after(&self, inputs: &[Arc<Region>], may_wait: bool) -> u64 {
        let levels = inputs.iter().map(|input| input.written_at());
        let last_input = levels.clone().max().unwrap_or(0);
        if may_wait || last_input > self.put_off.last_closed {
            return last_input.max(self.put_off.last_closed) + 1;
        }
        let open_input =
            levels.filter(|level| (self.main.last_closed + 1..BEFORE_PUT_OFF).contains(level)).max();
        open_input.map_or(self.main.last_open().max(self.main.last_closed + 1), |level| level + 1)
    }

    /// The job's inputs must be [held](Self::hold) afterwards.
    pub fn add(
        &mut self,
        level: u64,
        name: &'static str,
        work: Work,
        record: &impl Field,
        outputs: &[&Arc<Region>],
    ) {
        outputs.iter().for_each(|output| output.mark_written(level));
        let levels = if level > BEFORE_PUT_OFF { &mut self.put_off } else { &mut self.main };
        levels.at(level).push(name, work, record);
        self.hold(level, outputs.iter().copied().cloned());
        self.main.close_all_but(OPEN_LEVELS);
    }

    /// Keeps these regions from being used again until this level is closed.
    pub fn hold(&mut self, level: u64, regions: impl Iterator<Item = Arc<Region>>) {
        if level > self.put_off.last_closed {
            let counted = regions.inspect(|region| self.put_off_bytes += region.span.len);
            self.put_off.at(level).held.extend(counted);
        } else if (self.main.last_closed + 1..BEFORE_PUT_OFF).contains(&level) {
            self.main.at(level).held.extend(regions);
        }
    }

    pub fn drain<T>(&mut self, submit: impl FnOnce(&[Level]) -> T) -> T {
        self.main.drain(submit)
    }

    /// The others must have been drained first.
    pub fn drain_put_off<T>(&mut self, submit: impl FnOnce(&[Level]) -> T) -> T {
        self.put_off_bytes = 0;
        self.put_off.drain(submit)
    }
}
