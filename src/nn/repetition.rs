//! Choosing between walking a [routine](super::routine), recording it and replaying it.

use anyhow::Result;

use super::network::Network;
use super::parameter::Place;
use super::pass::Pass;
use super::routine::{Change, Recorded, Situation, Work, is_ordinary};
use super::sites::Notes;
use crate::engine::{QTensor, Recorder};

impl Network {
    /// Does what `walk` does. That must depend on nothing but `work`, the `given` tensors, the network and the sites.
    pub(super) fn repeat(
        &mut self,
        pass: &Pass,
        work: Work,
        given: &[&QTensor],
        walk: impl FnOnce(&mut Self) -> Result<Vec<QTensor>>,
    ) -> Result<Vec<QTensor>> {
        let recorder = pass.engine.recorder().filter(|_| pass.dump.is_none() && pass.all_ranks.is_alone());
        let Some(recorder) = recorder else { return walk(self) };
        let kind = usize::from(matches!(work, Work::Update(_)));
        let places = self.store.places();
        let tensors = given.iter().copied().map(Some).chain(places.iter().map(Place::tensor));
        let tensors = tensors.map(|tensor| tensor.map(|tensor| (tensor.shape(), tensor.format))).collect();
        let situation = Situation { work, usage: pass.usage.to_owned(), tensors };

        let routine = &mut self.routines.0[kind];
        if let Some(recorded) = routine.recorded.as_mut().filter(|recorded| recorded.fits(&situation, pass)) {
            routine.walked = None;
            return match recorded.has_ordinary_writes() {
                true => recorded.replay(recorder, pass, given, places),
                false => walk(self),
            };
        }
        let Some(situation) = routine.count_walk(situation) else { return walk(self) };
        let (returned, recorded) = self.record(recorder, pass, situation, given, walk)?;
        self.routines.0[kind].recorded = recorded;
        Ok(returned)
    }

    fn record(
        &mut self,
        recorder: &dyn Recorder,
        pass: &Pass,
        situation: Situation,
        given: &[&QTensor],
        walk: impl FnOnce(&mut Self) -> Result<Vec<QTensor>>,
    ) -> Result<(Vec<QTensor>, Option<Recorded>)> {
        // These keep the inputs' memory from being used again within the recording.
        let before = Vec::from_iter(self.store.places().iter().map(|place| place.tensor().cloned()));
        let inputs = Vec::from_iter(given.iter().copied().chain(before.iter().flatten()));
        recorder.begin(&inputs)?;
        let earlier = pass.sites.queue().waiting.results.len();
        pass.sites.queue().notes =
            Some(Notes { last_variable: inputs.len() as u32, earlier, phases: Vec::new() });
        let returned = walk(self).and_then(|returned| pass.end_recorded_phase().map(|()| returned));
        let phases = pass.sites.queue().notes.take().map(|notes| notes.phases).unwrap_or_default();

        let after = self.store.places();
        let changes = Vec::from_iter(before.iter().zip(&after).map(|(before, after)| match after.tensor() {
            None => Change::Drops,
            Some(after) if before.as_ref().is_some_and(|before| before.shares_handle_with(after)) => {
                Change::Keeps
            }
            Some(_) => Change::Replaces,
        }));
        let replaced = after.iter().zip(&changes).filter(|(_, change)| **change == Change::Replaces);
        let outputs = replaced.filter_map(|(place, _)| place.tensor()).chain(returned.iter().flatten());
        let is_repeatable = after.len() == before.len() && phases.iter().flatten().all(is_ordinary);
        let recording = recorder.finish(&Vec::from_iter(outputs)).filter(|_| is_repeatable);
        Ok((returned?, recording.map(|recording| Recorded { situation, recording, phases, changes })))
    }
}
