//! How much of what was computed survives being stored: in one write, and over an epoch's updates of a weight.

use serde::{Deserialize, Serialize};

/// `power` over `noise_power`, in decibels. It is infinite if there is no noise.
fn decibels(power: f64, noise_power: f64) -> f64 {
    10.0 * libm::log10(power / noise_power)
}

/// The rounding error of a site's sampled writes, each as a share of that write's own power. Pooling the powers
/// instead would let the largest write hide the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Noise {
    sum_of_shares: f64,
    writes: u64,
}

impl Noise {
    /// Adds a write by the sums of the squares of its values and of their errors. One that is all zero or not
    /// finite has no ratio.
    pub fn add(&mut self, power: f64, noise_power: f64) {
        let share = noise_power / power;
        if share.is_finite() && power.is_finite() {
            self.sum_of_shares += share;
            self.writes += 1;
        }
    }

    /// The signal-to-noise ratio.
    pub fn snr_db(self) -> Option<f64> {
        (self.writes > 0).then(|| decibels(self.writes as f64, self.sum_of_shares))
    }
}

/// For some of a weight's values, the sum of the updates that the optimizer meant, and of those that were made.
///
/// One step says little: stochastic rounding leaves most weights unchanged and still moves them rightly on average.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Updates {
    intended: Vec<f32>,
    arrived: Vec<f32>,
}

impl Updates {
    /// Adds one step's changes of the sampled values.
    pub fn add(&mut self, intended: &[f32], arrived: &[f32]) {
        // Unlike `all`, this runs on vectors.
        let are_moderate =
            |changes: &[f32]| changes.iter().fold(true, |all, change| all & (change.abs() < f32::MAX.sqrt()));
        if !are_moderate(intended) || !are_moderate(arrived) {
            // The run is diverging, and a checkpoint could not hold such sums.
            return;
        }
        for (sums, changes) in [(&mut self.intended, intended), (&mut self.arrived, arrived)] {
            sums.resize(changes.len(), 0.0);
            sums.iter_mut().zip(changes).for_each(|(sum, change)| *sum += change);
        }
    }

    /// How far the weights went in the intended direction, as a share of the intended distance.
    pub fn share(&self) -> Option<f64> {
        let along_intended = |changes: &[f32]| -> f64 {
            self.intended.iter().zip(changes).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum()
        };
        let intended_power = along_intended(&self.intended);
        (intended_power > 0.0).then(|| along_intended(&self.arrived) / intended_power)
    }

    /// The intended change against the error along it. It is 0 if nothing arrives.
    ///
    /// Error in other directions is left out. Stochastic rounding makes much of that, but it does not add up from
    /// epoch to epoch as a shortfall does.
    pub fn snr_db(&self) -> Option<f64> {
        let shortfall = 1.0 - self.share()?;
        Some(decibels(1.0, shortfall * shortfall))
    }
}
