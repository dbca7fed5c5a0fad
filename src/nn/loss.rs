//! Softmax with cross-entropy.

use anyhow::Result;
use rayon::prelude::*;

use crate::engine::QTensor;
use crate::support::ranks::Ranks;

/// Fewer logits than this are not worth a task.
const LOGITS_PER_TASK: usize = 1 << 13;

/// The log-probabilities of a batch, a row for each image or token.
pub struct Scores(pub Vec<Vec<f32>>);

/// The logarithms of one row's softmax. `libm` is compiled in, so it gives the same bits everywhere.
fn log_softmax(logits: &[f32]) -> Vec<f32> {
    let largest = logits.iter().copied().fold(f32::NEG_INFINITY, f32::max);
    let total: f64 = logits.iter().map(|logit| f64::from(libm::expf(logit - largest))).sum();
    let log_total = libm::log(total) as f32;
    logits.iter().map(|logit| logit - largest - log_total).collect()
}

impl Scores {
    pub fn new(logits: &QTensor) -> Result<Self> {
        let [.., classes] = logits.shape()?;
        let values = logits.to_vec()?;
        let rows = values.par_chunks(classes).with_min_len(LOGITS_PER_TASK.div_ceil(classes));
        Ok(Self(rows.map(log_softmax).collect()))
    }

    /// Each row's loss.
    pub fn losses(&self, labels: &[u32]) -> Vec<f32> {
        self.0.iter().zip(labels).map(|(row, &label)| -row[label as usize]).collect()
    }
}

/// The sum of some rows' losses, in their order.
pub fn total_loss(losses: &[f32]) -> f64 {
    losses.iter().copied().map(f64::from).sum()
}

/// The mean loss of the batch that `ranks` divide, and `scale` times each row's own gradient p − t. Averaging is left to the
/// optimizer: here it would push float16 deltas toward underflow.
pub fn softmax_cross_entropy(
    ranks: &Ranks,
    logits: &QTensor,
    labels: &[u32],
    scale: f32,
) -> Result<(f64, Vec<f32>)> {
    let scores = Scores::new(logits)?;
    let [.., classes] = logits.shape()?;
    let mut gradient = vec![0.0; logits.len()];
    let rows = gradient.par_chunks_mut(classes).zip(&scores.0).zip(labels);
    rows.with_min_len(LOGITS_PER_TASK.div_ceil(classes)).for_each(
        |((gradient, log_probabilities), &label)| {
            for ((gradient, &log_probability), class) in gradient.iter_mut().zip(log_probabilities).zip(0..) {
                let target = f32::from(class == label);
                *gradient = (libm::expf(log_probability) - target) * scale;
            }
        },
    );
    let losses = ranks.gather(&scores.losses(labels))?;
    Ok((total_loss(&losses) / losses.len() as f64, gradient))
}
