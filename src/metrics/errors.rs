//! Loss and error rates over a validation set.

use crate::nn::Scores;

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
    pub fn add(&mut self, scores: &Scores, labels: &[u32]) {
        self.images += labels.len() as u64;
        self.loss += scores.loss(labels);
        for (row, &label) in scores.0.iter().zip(labels) {
            let own = row[label as usize];
            let ahead = row
                .iter()
                .zip(0..)
                .filter(|&(&score, class)| score > own || (score == own && class < label))
                .count();
            for (misses, top) in self.misses.iter_mut().zip([1, 5]) {
                *misses += u64::from(ahead >= top || own.is_nan());
            }
        }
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
    errors.add(
        &Scores(vec![ranked.clone(), ranked.clone(), ranked, vec![0.0; 8], vec![f32::NAN; 8]]),
        &[0, 4, 5, 7, 0],
    );
    assert_eq!(errors.rates()[1..], [0.8, 0.6]);
}
