//! Softmax with cross-entropy.

use anyhow::Result;
use candle_core::D;

use crate::engine::Stored;

/// The log-probabilities of a batch, a row for each image.
pub struct Scores(pub Vec<Vec<f32>>);

impl Scores {
    pub fn new(logits: &Stored) -> Result<Self> {
        Ok(Self(candle_nn::ops::log_softmax(&logits.values()?.flatten_from(1)?, D::Minus1)?.to_vec2()?))
    }

    /// The sum of the images' losses.
    pub fn loss(&self, labels: &[u32]) -> f64 {
        self.0.iter().zip(labels).map(|(row, &label)| -f64::from(row[label as usize])).sum()
    }
}

/// The mean loss, and `scale` times each image's own gradient p − t. Averaging is left to the
/// optimizer: here it would push float16 deltas toward underflow.
pub fn softmax_cross_entropy(logits: &Stored, labels: &[u32], scale: f32) -> Result<(f64, Vec<f32>)> {
    let scores = Scores::new(logits)?;
    let gradient = scores.0.iter().zip(labels).flat_map(|(row, &label)| {
        row.iter().zip(0..).map(move |(score, class)| (score.exp() - f32::from(class == label)) * scale)
    });
    Ok((scores.loss(labels) / labels.len() as f64, gradient.collect()))
}
