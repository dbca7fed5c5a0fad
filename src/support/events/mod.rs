//! How the library speaks to its caller, and how the caller asks it to stop.
#![deny(missing_docs)]

mod event;
mod monitor;
mod rows;

pub use event::Event;
pub use monitor::{Monitor, note, set_fallback_monitor};
pub use rows::{EvaluationMetrics, Number, StepMetrics};
