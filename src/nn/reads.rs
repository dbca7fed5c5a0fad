//! Where a pass waits for its engine, and its sites get their reports.

use anyhow::Result;

use super::pass::Pass;
use super::sites::{Observation, Waiting};
use crate::engine::{Pending, QTensor, Reading};
use crate::quant::SharedSite;

impl Observation {
    /// The site that must not be written again before it has this.
    fn written_site(&self) -> Option<&SharedSite> {
        match self {
            Self::Write { site, .. } | Self::Cast { site, .. } => Some(site),
            _ => None,
        }
    }
}

impl Pass<'_> {
    /// Keeps `result` until the next read.
    pub(super) fn observe(&self, observation: Observation, result: Pending) {
        observation.written_site().iter().for_each(|site| site.with(|site| site.awaits_report = true));
        self.sites.queue().waiting.push(Waiting { observation, result, is_divided: !self.ranks.is_alone() });
    }

    /// Waits for the engine once: tells the sites all that is queued, and returns this rank's own `wanted` results.
    pub fn read(&self, wanted: Vec<Pending>) -> Result<Vec<Reading>> {
        let waiting = std::mem::take(&mut self.sites.queue().waiting);
        if waiting.is_empty() && wanted.is_empty() {
            return Ok(Vec::new());
        }
        let mut results = Vec::with_capacity(waiting.len() + wanted.len());
        let mut observations = Vec::with_capacity(waiting.len());
        for Waiting { observation, result, is_divided } in waiting {
            observation.written_site().iter().for_each(|site| site.with(|site| site.awaits_report = false));
            results.push(result);
            observations.push((observation, is_divided));
        }
        results.extend(wanted);
        let mut readings = self.engine.read(results)?;
        let wanted = readings.split_off(observations.len());

        let divided = readings.iter_mut().zip(&observations).filter(|(_, (_, is_divided))| *is_divided);
        self.join_readings(divided.map(|(reading, _)| reading).collect())?;
        // What follows a write that diverged was computed from nonsense, so it is dropped.
        for ((observation, _), reading) in observations.into_iter().zip(readings) {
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

    /// As [`Self::read`], for the values of one tensor.
    pub fn read_values(&self, tensor: &QTensor) -> Result<Vec<f32>> {
        Ok(self.read(vec![tensor.into()])?.remove(0).tensor()?.values())
    }
}
