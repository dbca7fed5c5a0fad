//! What a callback is told.

use super::rows::{EvaluationMetrics, StepMetrics};

/// Something that happened during a call. The command line prints these.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Event {
    /// A line for the user, such as which data a run found.
    Note(String),
    /// Something that the user should know, and that leaves the result right.
    Warning {
        /// The title of the run that it comes from, if it comes from one.
        run: Option<String>,
        /// What there is to know.
        text: String,
    },
    /// A run has opened its data, and is about to touch its folder. Until now there was nothing to save.
    RunStarting,
    /// A step was taken.
    Step(StepMetrics),
    /// An evaluation has ended.
    Evaluation(EvaluationMetrics),
    /// Some long work has begun, such as a download or a run's training.
    WorkBegun {
        /// Tells it from other work that goes on at the same time.
        id: u64,
        /// What the work is.
        label: String,
        /// How much of it was done before, as by a run that is now resumed.
        first: u64,
        /// How much there is, or 0 if that is not known.
        total: u64,
    },
    /// The work has moved on.
    Progress {
        /// That of its [`Event::WorkBegun`].
        id: u64,
        /// How much of the total is done.
        done: u64,
        /// The same in words, such as "epoch 3/10".
        place: String,
        /// More words, such as the loss and the speed. There may be none.
        details: String,
    },
    /// The work is over, whether it was completed or not.
    WorkEnded {
        /// That of its [`Event::WorkBegun`].
        id: u64,
    },
}
