//! Where a pass waits for its engine, and its sites get their reports.

use anyhow::Result;

use super::pass::Pass;
use super::sites::{Observation, Queue, Waiting};
use crate::engine::{Pending, QTensor, Reading};

impl Pass<'_> {
    /// Keeps `result` until the next read.
    pub(super) fn observe(&self, observation: Observation, result: Pending) {
        let waiting = &mut self.sites.queue().waiting;
        if !self.ranks.is_alone() {
            waiting.divided.insert(waiting.results.len());
        }
        waiting.results.push(result);
        waiting.observations.push(observation);
    }

    /// Ends a phase of the recording that is under way, if one is.
    pub(super) fn end_recorded_phase(&self) -> Result<()> {
        let Queue { waiting, notes, .. } = &mut *self.sites.queue();
        let Some((notes, recorder)) = notes.as_mut().zip(self.engine.recorder()) else { return Ok(()) };
        let earlier = std::mem::take(&mut notes.earlier).min(waiting.results.len());
        notes.phases.push(waiting.observations[earlier..].to_vec());
        recorder.end_phase(&waiting.results[earlier..])
    }

    /// Waits for the engine once: tells the sites all that is queued, and returns this rank's own `wanted` results.
    pub fn read(&self, wanted: Vec<Pending>) -> Result<Vec<Reading>> {
        // What the host does with a result cannot be replayed. The engine sees that, since no phase ends here.
        if wanted.is_empty() {
            self.end_recorded_phase()?;
        }
        let Waiting { mut results, observations, divided } = std::mem::take(&mut self.sites.queue().waiting);
        results.extend(wanted);
        if results.is_empty() {
            return Ok(Vec::new());
        }
        let mut readings = self.engine.read(results)?;
        let wanted = readings.split_off(observations.len());

        let shares = readings.iter_mut().enumerate().filter(|(place, _)| divided.contains(place));
        self.join_readings(shares.map(|(_, reading)| reading).collect())?;
        // What follows a write that diverged was computed from nonsense, so it is dropped.
        for (observation, reading) in observations.into_iter().zip(readings) {
            self.sites.record(observation, reading)?;
        }
        Ok(wanted)
    }

    /// Has the next read end the step as diverged, before any later report counts, unless these losses are finite.
    pub fn expect_finite(&self, losses: &QTensor) {
        self.undivided().observe(Observation::Losses, losses.into());
    }

    /// Brings the sites up to date.
    pub fn flush(&self) -> Result<()> {
        self.read(Vec::new()).map(drop)
    }

    /// As [`Self::flush`], for a caller who may go on after an error. No site then waits for a report that was dropped.
    pub fn flush_or_forget(&self) -> Result<()> {
        self.flush().inspect_err(|_| drop(self.sites.collect(|site| [site.forget_report()])))
    }

    /// As [`Self::read`], for the values of one tensor.
    pub fn read_values(&self, tensor: &QTensor) -> Result<Vec<f32>> {
        Ok(self.read(vec![tensor.into()])?.remove(0).tensor()?.values())
    }
}
