//! Loss and error rates over a validation set.

use anyhow::Result;
use rayon::prelude::*;

use crate::nn::{Scores, total_loss};
use crate::support::ranks::Ranks;

#[derive(Default)]
pub struct Errors {
    images: u64,
    loss: f64,
    /// Images whose class is not first, and not among the first five.
    misses: [u64; 2],
}

impl Errors {
    /// Of equal scores, the lower class ranks first, so a network that ties everywhere scores as chance.
    /// An image whose scores are not numbers is a miss.
    ///
    /// `scores` and `labels` are this rank's share of a batch, and all of that batch is added.
    pub fn add(&mut self, ranks: &Ranks, scores: &Scores, labels: &[u32]) -> Result<()> {
        let classes_ahead = |(row, &label): (&[f32], &u32)| {
            let own = row[label as usize];
            let (lower, higher) = row.split_at(label as usize);
            let lower_ahead: u32 = lower.iter().map(|&score| u32::from(score >= own)).sum();
            let higher_ahead: u32 = higher.iter().map(|&score| u32::from(score > own)).sum();
            if own.is_nan() { u32::MAX } else { lower_ahead + higher_ahead }
        };
        let own_ahead: Vec<u32> =
            scores.values.par_chunks(scores.classes).zip(labels).map(classes_ahead).collect();
        self.loss += total_loss(&ranks.gather(&scores.losses(labels))?);
        for ahead in ranks.gather(&own_ahead)? {
            self.images += 1;
            for (misses, top) in self.misses.iter_mut().zip([1, 5]) {
                *misses += u64::from(ahead >= top);
            }
        }
        Ok(())
    }

    /// The mean loss, the top-1 error and the top-5 error.
    pub fn rates(&self) -> [f64; 3] {
        [self.loss, self.misses[0] as f64, self.misses[1] as f64].map(|total| total / self.images as f64)
    }
}

#[test]
fn ties_and_nan_are_not_counted_as_hits() {
    let mut errors = Errors::default();
    let ranked = Vec::from_iter((0..8).map(|class| -(class as f32)));
    errors
        .add(
            &crate::support::ranks::ALONE,
            &Scores {
                values: [ranked.clone(), ranked.clone(), ranked, vec![0.0; 8], vec![f32::NAN; 8]].concat(),
                classes: 8,
            },
            &[0, 4, 5, 7, 0],
        )
        .unwrap();
    assert_eq!(errors.rates()[1..], [0.8, 0.6]);
}
