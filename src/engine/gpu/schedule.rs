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

    fn push(&mut self, name: &'static str, work: Work, record: &impl Field) {
        let [start, fixed_start] = [self.words.len(), self.fixed_words.len()];
        record.write(&mut Writer { words: &mut self.words, fixed_words: &mut self.fixed_words }, false);
        self.words.resize(self.words.len().next_multiple_of(WORDS_PER_LOAD), 0);
        self.jobs.push(Job {
            work,
            name,
            words: start..self.words.len(),
            fixed_words: fixed_start..self.fixed_words.len(),
        });
    }
}

/// Levels are numbered from 1, so a region that no job writes counts as written before all of them.
#[derive(Default)]
pub struct Schedule {
    /// How many have been closed so far.
    closed_count: u64,
    open: VecDeque<Level>,
    /// Those that are closed but not yet in the stream.
    closed: Vec<Level>,
    /// Emptied ones, whose vectors keep their room.
    spare: Vec<Level>,
}

impl Schedule {
    /// Puts a job right after the last one that it reads from. If none of those is open, it joins the latest level.
    pub fn add(
        &mut self,
        name: &'static str,
        work: Work,
        record: &impl Field,
        inputs: &[Arc<Region>],
        outputs: &[&Arc<Region>],
    ) {
        let latest = self.closed_count + self.open.len().max(1) as u64;
        let last_input = inputs.iter().map(|input| input.written_at()).max().unwrap_or(0);
        let number = if last_input > self.closed_count { last_input + 1 } else { latest };
        if number > self.closed_count + self.open.len() as u64 {
            self.open.push_back(self.spare.pop().unwrap_or_default());
        }
        let level = &mut self.open[(number - self.closed_count - 1) as usize];
        level.push(name, work, record);
        level.held.extend(inputs.iter().chain(outputs.iter().copied()).cloned());
        outputs.iter().for_each(|output| output.mark_written(number));
        self.close_all_but(OPEN_LEVELS);
    }

    fn close_all_but(&mut self, count: usize) {
        for mut level in self.open.drain(..self.open.len().saturating_sub(count)) {
            level.held.clear();
            self.closed.push(level);
            self.closed_count += 1;
        }
    }

    /// Closes every level, and hands those that are not yet in the stream to `submit`.
    pub fn drain<T>(&mut self, submit: impl FnOnce(&[Level]) -> T) -> T {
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
