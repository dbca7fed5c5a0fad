//! Softmax with cross-entropy.

use anyhow::Result;

use crate::engine::QTensor;

/// The log-probabilities of a batch, a row for each image.
pub struct Scores(pub Vec<Vec<f32>>);

/// The logarithms of one image's softmax. `libm` is compiled in, so it gives the same bits everywhere.
fn log_softmax(logits: &[f32]) -> Vec<f32> {
    let largest = logits.iter().copied().fold(f32::NEG_INFINITY, f32::max);
    let total: f64 = logits.iter().map(|logit| f64::from(libm::expf(logit - largest))).sum();
    let log_total = libm::log(total) as f32;
    logits.iter().map(|logit| logit - largest - log_total).collect()
}

impl Scores {
    pub fn new(logits: &QTensor) -> Result<Self> {
        let classes = logits.len() / logits.shape()?[0];
        Ok(Self(logits.to_vec()?.chunks(classes).map(log_softmax).collect()))
    }

    /// The sum of the images' losses.
    pub fn loss(&self, labels: &[u32]) -> f64 {
        self.0.iter().zip(labels).map(|(row, &label)| -f64::from(row[label as usize])).sum()
    }
}

/// The mean loss, and `scale` times each image's own gradient p − t. Averaging is left to the
/// optimizer: here it would push float16 deltas toward underflow.
pub fn softmax_cross_entropy(logits: &QTensor, labels: &[u32], scale: f32) -> Result<(f64, Vec<f32>)> {
    let scores = Scores::new(logits)?;
    let mut gradient = Vec::with_capacity(logits.len());
    for (row, &label) in scores.0.iter().zip(labels) {
        for (log_probability, class) in row.iter().zip(0..) {
            let target = f32::from(class == label);
            gradient.push((libm::expf(*log_probability) - target) * scale);
        }
    }
    Ok((scores.loss(labels) / labels.len() as f64, gradient))
}
