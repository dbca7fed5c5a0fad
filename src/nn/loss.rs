//! Softmax with cross-entropy.

use anyhow::Result;

use super::pass::Pass;
use crate::engine::{Activation, Epilogue, Op, QTensor};
use crate::quant::Role;

/// The log-probabilities of a batch, a row for each image or token.
pub struct Scores(pub Vec<Vec<f32>>);

impl Scores {
    /// Waits for them, as an evaluation may.
    pub fn read(pass: &Pass, logits: &QTensor) -> Result<Self> {
        let values = pass.read_values(&pass.engine.run_exact(Op::LogSoftmax(logits))?.tensor()?)?;
        Ok(Self(values.chunks(logits.shape()[3]).map(<[f32]>::to_vec).collect()))
    }

    /// Each row's loss.
    pub fn losses(&self, labels: &[u32]) -> Vec<f32> {
        self.0.iter().zip(labels).map(|(row, &label)| -row[label as usize]).collect()
    }
}

/// What the loss hands on.
pub struct Loss {
    /// One for each image or token.
    pub losses: QTensor,
    /// The logits' delta.
    pub delta: QTensor,
}

/// Stores `scale` times each row's own gradient p − t, with the derivative of the `activation` that made the logits.
/// Averaging is left to the optimizer: here it would push float16 deltas toward underflow.
pub fn softmax_cross_entropy(
    pass: &Pass,
    logits: &QTensor,
    activation: Activation,
    labels: &[u32],
    scale: f32,
) -> Result<Loss> {
    let engine = pass.engine;
    let labels =
        &engine.upload_values(labels.iter().map(|&label| label as f32).collect(), [labels.len(), 1, 1, 1])?;
    let log_probabilities = &engine.run_exact(Op::LogSoftmax(logits))?.tensor()?;
    let losses = engine.run_exact(Op::CrossEntropy { log_probabilities, labels })?.tensor()?;

    let gradient = Op::CrossEntropyGradient { log_probabilities, labels, scale };
    let derivative = (activation != Activation::Identity).then_some((activation, logits));
    let site = pass.site("loss", "delta", Role::Delta);
    let delta = pass.store(site, Epilogue { derivative, ..Epilogue::default() }, |epilogue| {
        engine.run(gradient, epilogue)
    })?;
    Ok(Loss { losses, delta: delta.tensor })
}
