//! The critic's estimate of the Wasserstein distance.

use serde::{Deserialize, Serialize};

use crate::support::median;

/// Generator steps in the trailing median.
pub const WINDOW: usize = 101;

/// The critic learns to score fakes high and real images low.
pub fn estimate(fake_scores: &[f32], real_scores: &[f32]) -> f64 {
    let mean =
        |scores: &[f32]| scores.iter().map(|&score| f64::from(score)).sum::<f64>() / scores.len() as f64;
    mean(fake_scores) - mean(real_scores)
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct TrailingMedian(Vec<f64>);

impl TrailingMedian {
    /// Adds an estimate, and returns the median of the latest ones.
    pub fn add(&mut self, estimate: f64) -> f64 {
        self.0.push(estimate);
        self.0.drain(..self.0.len().saturating_sub(WINDOW));
        median(self.0.clone())
    }
}

#[test]
fn the_median_trails_over_its_window() {
    let mut median = TrailingMedian::default();
    let medians: Vec<f64> = (1..=200).map(|step| median.add(step.into())).collect();
    assert_eq!([medians[0], medians[1], medians[100], medians[199]], [1.0, 1.5, 51.0, 150.0]);
}
