//! Recording a stretch of launches, so that later steps can repeat it without giving its ops again.
//!
//! A repeat differs in its input tensors, and in the scales and noise of its writes. Each of those has a *variable*: the
//! inputs have the numbers from 1 on, and a write has the one in its [`StoreRequest`]. A recording has a *phase* for each
//! time that the host had to wait in it, and one more.

use std::any::Any;

use anyhow::Result;

use super::{Pending, QTensor};
use crate::quant::StoreRequest;

/// Only the engine that made it knows what it is.
pub type Recording = Box<dyn Any + Send + Sync>;

/// The caller's part in a replay.
pub trait Phases {
    /// The requests of this phase's writes.
    fn begin(&mut self, phase: usize) -> Result<Vec<StoreRequest>>;

    /// Takes the results that stand for those that the phase was recorded with.
    fn end(&mut self, results: Vec<Pending>);
}

pub trait Recorder {
    /// Launches go on as usual, and are recorded too. They may read only these tensors and their own results.
    fn begin(&self, inputs: &[&QTensor]) -> Result<()>;

    /// It must come before any read, and before [`Self::finish`]. `results` are all that the phase has measured.
    fn end_phase(&self, results: &[Pending]) -> Result<()>;

    /// Gives nothing if something was done that a replay could not repeat.
    fn finish(&self, outputs: &[&QTensor]) -> Option<Recording>;

    /// Repeats a recording on inputs of the same shapes and formats, and returns its outputs.
    fn replay(
        &self,
        recording: &mut Recording,
        inputs: &[&QTensor],
        phases: &mut dyn Phases,
    ) -> Result<Vec<QTensor>>;
}
