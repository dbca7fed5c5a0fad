//! The two-layer perceptron of the paper's Autoflex figure.

use serde::{Deserialize, Serialize};

use crate::engine::Activation::Relu;
use crate::nn::{Architecture, Init};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub hidden: usize,
    /// Weights start uniform in ± this.
    pub weight_range: f64,
}

pub fn build(settings: &Settings, side: usize, classes: usize) -> Architecture {
    let init = Init::Uniform(settings.weight_range as f32);
    let mut net = Architecture::new([side, side, 3]);
    net.linear("fc1", settings.hidden, init).activation(Relu).linear("fc2", classes, init);
    net
}
