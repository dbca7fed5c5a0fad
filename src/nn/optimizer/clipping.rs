//! Clipping by global norm. It changes no stored gradient: the update divides by more instead.

use anyhow::Result;

use super::settings::Optimizer;
use crate::engine::{Engine, Epilogue, Measure, Op, Pending, Reading};
use crate::nn::network::Network;

/// PyTorch's `clip_grad_norm_` adds this to the norm.
const NORM_EPSILON: f64 = 1e-6;

/// The sum of the squares of each stored gradient, for [`gradient_norm`].
pub fn queue_gradient_squares(engine: &dyn Engine, network: &Network) -> Result<Vec<Pending>> {
    let gradients = network.parameters().flat_map(|parameter| &parameter.gradient);
    let calls = gradients.map(|gradient| (Op::Measure(Measure::SumOfSquares(gradient)), Epilogue::default()));
    engine.launch(&Vec::from_iter(calls))?.iter_mut().map(|output| output.take_measured()).collect()
}

/// The Euclidean norm of all gradients together. Their squares are added in the parameters' order.
pub fn gradient_norm(squares: Vec<Reading>) -> Result<f64> {
    let squares = squares.into_iter().map(Reading::floats).collect::<Result<Vec<_>>>()?;
    Ok(squares.iter().flatten().sum::<f64>().sqrt())
}

impl Optimizer {
    /// The largest norm that gradients may have, if they are clipped.
    pub fn norm_limit(&self) -> Option<f64> {
        self.clip_norm.filter(|&limit| limit > 0.0)
    }

    /// What gradients of this norm must be divided by.
    pub fn clipping_divisor(&self, norm: f64) -> f64 {
        self.norm_limit().map_or(1.0, |limit| ((norm + NORM_EPSILON) / limit).max(1.0))
    }
}
