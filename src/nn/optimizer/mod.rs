//! Optimizers: their settings, their schedules, their updates, and the clipping of gradients.

mod clipping;
mod methods;
mod schedule;
mod settings;
mod step;

pub use clipping::{gradient_norm, queue_gradient_squares};
pub(super) use methods::IntendedChange;
pub use methods::{SLOTS, Update};
pub use schedule::SchedulePosition;
pub use settings::{Method, Optimizer, SecondMoment};
