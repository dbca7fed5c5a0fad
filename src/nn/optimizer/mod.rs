//! Optimizers: their settings, their schedules, their updates, and the clipping of gradients.

mod clipping;
mod epoch;
mod methods;
mod rule;
mod schedule;
mod settings;
mod step;

pub use clipping::{gradient_norm, queue_gradient_squares};
pub use methods::{SLOTS, Update};
pub(super) use rule::UpdateRule;
pub use schedule::SchedulePosition;
pub use settings::{Method, Optimizer, SecondMoment};
