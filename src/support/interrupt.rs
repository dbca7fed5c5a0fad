//! The caller's request to stop, which long loops answer at their next safe point.

use anyhow::Result;

use super::error::Stop;
use super::events::Monitor;

/// Fails once the stop flag is set.
pub fn check() -> Result<()> {
    match Monitor::current().should_stop() {
        true => Err(Stop::Interrupted("a signal asked to stop".into()).into()),
        false => Ok(()),
    }
}
