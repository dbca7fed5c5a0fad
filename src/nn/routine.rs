//! A *routine* is a part of a step that is the same work every time, such as a pass to the gradients or an update.
//!
//! *Walking* it, which is to run its code, takes the host about a microsecond for each tensor. A GPU needs little more, so
//! an engine with a [`Recorder`] records a routine that keeps coming back, and later steps replay that. A step that
//! samples statistics or is dumped is walked again. Either way gives the same bits.

use anyhow::{Context, Result};

use super::optimizer::UpdateRule;
use super::parameter::Place;
use super::pass::Pass;
use super::sites::Observation;
use crate::engine::{Pending, Phases, QTensor, Recorder, Recording};
use crate::format::Format;
use crate::quant::{SharedSite, Site, StoreRequest};

/// A routine is recorded when it is walked so many times in a row. If that fails, it is tried ever more rarely.
const WALKS: u64 = 6;

/// A routine, with every number that its ops depend on beside their tensors.
#[derive(PartialEq)]
pub(super) enum Work {
    Gradients {
        loss_scale: f32,
        noise: Option<u64>,
    },
    /// Each parameter's rule.
    Update(Vec<UpdateRule>),
}

/// Two walks in the same situation launch the same ops.
#[derive(PartialEq)]
pub(super) struct Situation {
    pub work: Work,
    pub usage: String,
    /// Of the given tensors, and then of all the network's.
    pub tensors: Vec<Option<([usize; 4], Format)>>,
}

/// What a routine does to one of the network's tensors.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Change {
    Keeps,
    Drops,
    Replaces,
}

pub(super) struct Recorded {
    pub situation: Situation,
    /// Its outputs are the network's new tensors, and then those that the routine returns.
    pub recording: Recording,
    pub phases: Vec<Vec<Observation>>,
    pub changes: Vec<Change>,
}

#[derive(Default)]
pub(super) struct Routine {
    pub recorded: Option<Recorded>,
    /// The last situation that the recording does not fit, and how often that has come in a row.
    pub walked: Option<(Situation, u64)>,
}

/// A network has one for each kind of [`Work`].
#[derive(Default)]
pub(super) struct Routines(pub [Routine; 2]);

fn written_sites(phase: &[Observation]) -> impl Iterator<Item = &SharedSite> {
    phase.iter().filter_map(|observation| match observation {
        Observation::Write { site, .. } => Some(site),
        _ => None,
    })
}

/// Whether every ordinary step observes this.
pub(super) fn is_ordinary(observation: &Observation) -> bool {
    match observation {
        Observation::Write { site, request, .. } => request.count == site.with(|site| site.always_counts()),
        Observation::Update { .. } => true,
        _ => false,
    }
}

/// The sites' part in a replay.
struct Replay<'a> {
    pass: &'a Pass<'a>,
    phases: &'a [Vec<Observation>],
    /// Those of the phase that is under way.
    observations: Vec<Observation>,
}

impl Phases for Replay<'_> {
    fn begin(&mut self, phase: usize) -> Result<Vec<StoreRequest>> {
        if phase > 0 {
            self.pass.flush()?;
        }
        self.observations = self.phases[phase].clone();
        let mut requests = Vec::with_capacity(self.observations.len());
        for observation in &mut self.observations {
            if let Observation::Write { site, request, .. } = observation {
                *request = StoreRequest { variable: request.variable, ..site.with(Site::begin_write).0 };
                requests.push(*request);
            }
        }
        Ok(requests)
    }

    fn end(&mut self, mut results: Vec<Pending>) {
        let waiting = &mut self.pass.sites.queue().waiting;
        waiting.results.append(&mut results);
        waiting.observations.append(&mut self.observations);
    }
}

impl Recorded {
    /// Whether it was made in this situation, and with this pass's sites.
    pub fn fits(&self, situation: &Situation, pass: &Pass) -> bool {
        let first_site = self.phases.iter().flat_map(|phase| written_sites(phase)).next();
        self.situation == *situation && first_site.is_some_and(|site| pass.sites.has(site))
    }

    /// A site is written at most once in a phase.
    pub fn has_ordinary_writes(&self) -> bool {
        let mut phases = self.phases.iter().zip(1..);
        phases.all(|(phase, writes)| {
            written_sites(phase).all(|site| site.with(|site| site.has_ordinary_writes(writes)))
        })
    }

    pub fn replay(
        &mut self,
        recorder: &dyn Recorder,
        pass: &Pass,
        given: &[&QTensor],
        places: Vec<Place>,
    ) -> Result<Vec<QTensor>> {
        let inputs = Vec::from_iter(given.iter().copied().chain(places.iter().filter_map(Place::tensor)));
        let mut replay = Replay { pass, phases: &self.phases, observations: Vec::new() };
        let mut outputs = recorder.replay(&mut self.recording, &inputs, &mut replay)?.into_iter();
        for (place, change) in places.into_iter().zip(&self.changes) {
            match change {
                Change::Keeps => {}
                Change::Drops => place.clear(),
                Change::Replaces => place.set(outputs.next().context("a replay gave too few tensors")?),
            }
        }
        Ok(outputs.collect())
    }
}

impl Routine {
    /// Counts a walk. Returns its situation if it is to be recorded.
    pub fn count_walk(&mut self, situation: Situation) -> Option<Situation> {
        let earlier = self.walked.take().filter(|(last, _)| *last == situation);
        let walks = earlier.as_ref().map_or(1, |(_, walks)| walks + 1);
        self.walked = Some((situation, walks));
        let is_due = walks.is_multiple_of(WALKS) && (walks / WALKS).is_power_of_two();
        earlier.filter(|_| is_due).map(|(situation, _)| situation)
    }
}
