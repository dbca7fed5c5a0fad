//! A batch's loss, once the host has each row's.

use anyhow::Result;

use crate::support::error::Stop;

/// The sum of some rows' losses, in their order.
pub fn total_loss(losses: &[f32]) -> f64 {
    losses.iter().copied().map(f64::from).sum()
}

/// Ends the run as diverged unless the loss is finite.
pub fn check_loss(loss: f64) -> Result<()> {
    if loss.is_finite() { Ok(()) } else { Err(Stop::Diverged(format!("the loss is {loss}")).into()) }
}
