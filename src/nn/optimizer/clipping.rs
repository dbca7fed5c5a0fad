//! Clipping by global norm. It changes no stored gradient: the update divides by more instead.

use anyhow::Result;
use rayon::prelude::*;

use super::settings::Optimizer;
use crate::engine::Engine;
use crate::nn::network::Network;

/// PyTorch's `clip_grad_norm_` adds this to the norm.
const NORM_EPSILON: f64 = 1e-6;

/// The Euclidean norm of all the network's stored gradients together.
pub fn gradient_norm(engine: &dyn Engine, network: &Network) -> Result<f64> {
    let gradients = Vec::from_iter(network.parameters().flat_map(|parameter| &parameter.gradient));
    let squares: Vec<f64> =
        gradients.par_iter().map(|gradient| engine.sum_of_squares(gradient)).collect::<Result<_>>()?;
    // Adding them in the parameters' order keeps the result the same with any number of threads.
    Ok(squares.iter().sum::<f64>().sqrt())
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
