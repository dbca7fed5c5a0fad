//! Sorting jobs into *levels*. No job of a level reads another's result, so one launch can run them side by side.
//!
//! A small kernel takes little longer than launching it does. A backward pass has many that are independent, such as a
//! layer's two gradients, so this saves it half of its launches.

use std::collections::VecDeque;
use std::ops::Range;

use super::kernels::Kind;
use super::kernels::record::{Field, WORDS_PER_LOAD, Writer};
use super::memory::Region;
use super::variables::Follows;
use crate::engine::Handle;

/// So many levels stay open for later jobs. What is dropped meanwhile cannot yet be used again.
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
    notes: Range<usize>,
}

#[derive(Default)]
pub struct Level {
    pub jobs: Vec<Job>,
    words: Vec<u32>,
    fixed_words: Vec<u32>,
    notes: Vec<(u32, Follows)>,
}

impl Level {
    pub fn record(&self, job: &Job) -> &[u32] {
        &self.words[job.words.clone()]
    }

    pub fn fixed_words(&self, job: &Job) -> &[u32] {
        &self.fixed_words[job.fixed_words.clone()]
    }

    /// What the words of its record follow, by their places in it.
    pub fn notes(&self, job: &Job) -> &[(u32, Follows)] {
        &self.notes[job.notes.clone()]
    }

    fn push<R: Field>(&mut self, name: &'static str, work: Work, record: &R, takes_notes: bool) {
        let first_note = self.notes.len();
        let words = self.words.len()..self.words.len() + R::WORDS.next_multiple_of(WORDS_PER_LOAD);
        let fixed_words = self.fixed_words.len()..self.fixed_words.len() + R::FIXED_WORDS;
        self.words.resize(words.end, 0);
        self.fixed_words.resize(fixed_words.end, 0);
        let mut writer = Writer {
            words: self.words[words.start..][..R::WORDS].iter_mut(),
            fixed_words: self.fixed_words[fixed_words.start..][..R::FIXED_WORDS].iter_mut(),
            notes: takes_notes.then_some(&mut self.notes),
        };
        record.write(&mut writer, false);
        self.notes[first_note..].iter_mut().for_each(|(place, _)| *place = R::WORDS as u32 - *place);
        self.jobs.push(Job { work, name, words, fixed_words, notes: first_note..self.notes.len() });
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
            && let Some(level) = self.open.pop_front()
        {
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
            level.notes.clear();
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
    /// The regions of the jobs that are put off, and their bytes.
    held: Vec<Handle>,
    pub put_off_bytes: usize,
}

impl Schedule {
    pub fn new() -> Self {
        let put_off = Levels { last_closed: BEFORE_PUT_OFF, ..Levels::default() };
        Self { main: Levels::default(), put_off, held: Vec::new(), put_off_bytes: 0 }
    }

    /// Of those that are not put off.
    pub fn last_open(&self) -> u64 {
        self.main.last_open()
    }

    pub fn last_closed(&self) -> u64 {
        self.main.last_closed
    }

    /// Whether a job that is put off has yet to write this region.
    pub fn is_put_off(&self, region: &Region) -> bool {
        region.written_at() > self.put_off.last_closed
    }

    /// The level of `region`'s writer, as far as it matters to a reader. One that `may_wait` comes after all that is not
    /// put off anyway, and no other may read what is.
    pub fn writer_of(&self, region: &Region, may_wait: bool) -> u64 {
        if may_wait || region.written_at() < BEFORE_PUT_OFF { region.written_at() } else { 0 }
    }

    /// The level for a job that reads from this one and earlier ones: the next, or the latest if this one is closed.
    pub fn level_after(&self, last_input: u64, may_wait: bool) -> u64 {
        if may_wait {
            last_input.max(self.put_off.last_closed) + 1
        } else if last_input > self.main.last_closed {
            last_input + 1
        } else {
            self.main.last_open().max(self.main.last_closed + 1)
        }
    }

    pub fn add(
        &mut self,
        level: u64,
        name: &'static str,
        work: Work,
        record: &impl Field,
        takes_notes: bool,
    ) {
        let levels = if level > BEFORE_PUT_OFF { &mut self.put_off } else { &mut self.main };
        levels.at(level).push(name, work, record, takes_notes);
        self.main.close_all_but(OPEN_LEVELS);
    }

    /// Keeps a region from being used again until the jobs that are put off are in the stream.
    pub fn hold(&mut self, region: Handle, bytes: usize) {
        self.put_off_bytes += bytes;
        self.held.push(region);
    }

    pub fn drain<T>(&mut self, submit: impl FnOnce(&[Level]) -> T) -> T {
        self.main.drain(submit)
    }

    /// The others must have been drained first.
    pub fn drain_put_off<T>(&mut self, submit: impl FnOnce(&[Level]) -> T) -> T {
        self.held.clear();
        self.put_off_bytes = 0;
        self.put_off.drain(submit)
    }
}
