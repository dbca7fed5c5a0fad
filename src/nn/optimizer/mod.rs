//! Optimizers: their settings, their schedules, their updates, and the clipping of gradients.

mod clipping;
mod methods;
mod schedule;
mod settings;

pub use clipping::gradient_norm;
pub use methods::{SLOTS, Update};
pub use schedule::SchedulePosition;
pub use settings::{Method, Optimizer, SecondMoment};
