//! Softmax with cross-entropy.

use anyhow::{Context, Result};

use super::backward::Wanted;
use super::forward::Mode;
use super::network::Network;
use super::pass::Pass;
use super::routine::Work;
use crate::engine::{Activation, Epilogue, Op, QTensor};
use crate::quant::Role;

/// The log-probabilities of a batch, a row for each image or token.
pub struct Scores {
    pub values: Vec<f32>,
    pub classes: usize,
}

impl Scores {
    /// Waits for them, as an evaluation may.
    pub fn read(pass: &Pass, logits: &QTensor) -> Result<Self> {
        let log_probabilities = pass.engine.run_exact(Op::LogSoftmax(logits))?.tensor()?;
        let values = pass.read(vec![log_probabilities.into()])?.remove(0).tensor()?.into_values();
        Ok(Self { values, classes: logits.shape()[3] })
    }

    /// Each row's loss.
    pub fn losses(&self, labels: &[u32]) -> Vec<f32> {
        self.values.chunks(self.classes).zip(labels).map(|(row, &label)| -row[label as usize]).collect()
    }
}

/// What the loss hands on.
pub struct Loss {
    /// One for each image or token.
    pub losses: QTensor,
    /// The logits' delta.
    pub delta: QTensor,
}

pub fn upload_labels(pass: &Pass, labels: &[u32]) -> Result<QTensor> {
    pass.engine.upload_values(labels.iter().map(|&label| label as f32).collect(), [labels.len(), 1, 1, 1])
}

/// Stores `scale` times each row's own gradient p − t, with the derivative of the `activation` that made the logits.
/// Averaging is left to the optimizer: here it would push float16 deltas toward underflow.
pub fn softmax_cross_entropy(
    pass: &Pass,
    logits: &QTensor,
    activation: Activation,
    labels: &QTensor,
    scale: f32,
) -> Result<Loss> {
    let engine = pass.engine;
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

impl Network {
    /// Passes `input` forward and the loss for `labels` back, and returns each row's loss. `noise` seeds the dropout.
    pub fn find_gradients(
        &mut self,
        pass: &Pass,
        input: &QTensor,
        labels: &QTensor,
        noise: u64,
        loss_scale: f32,
    ) -> Result<QTensor> {
        let is_random = self.architecture.layers.iter().any(|layer| layer.operation.is_random());
        let work = Work::Gradients { loss_scale, noise: is_random.then_some(noise) };
        let mut returned = self.repeat(pass, work, &[input, labels], |network| {
            let tape = network.forward(pass, input.clone(), Mode::Train { noise })?;
            let activation = network.architecture.output_activation();
            let Loss { losses, delta } =
                softmax_cross_entropy(pass, &tape.output, activation, labels, loss_scale)?;
            network.backward(pass, tape, delta, Wanted::Gradients)?;
            Ok(vec![losses])
        })?;
        returned.pop().context("a pass gave no losses")
    }
}
