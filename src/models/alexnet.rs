//! AlexNet with one tower and no response normalization.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::engine::Activation::Relu;
use crate::engine::{Pooling, Window};
use crate::nn::{Architecture, Init};

/// Lists run from conv1 to fc8, whose outputs are the classes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub outputs: [usize; 7],
    pub weight_deviations: [f64; 8],
    pub biases: [f64; 8],
    /// The share of values that dropout keeps.
    pub keep: f64,
}

/// Each convolution's window, and whether a pool follows.
const CONVOLUTIONS: [(Window, bool); 5] = [
    (Window::square(11, 4, 3), true),
    (Window::square(5, 1, 2), true),
    (Window::square(3, 1, 1), false),
    (Window::square(3, 1, 1), false),
    (Window::square(3, 1, 1), true),
];

pub fn build(settings: &Settings, side: usize, classes: usize) -> Result<Architecture> {
    let init = |layer: usize| Init::Normal(settings.weight_deviations[layer - 1] as f32);
    let bias = |layer: usize| settings.biases[layer - 1] as f32;
    let mut net = Architecture::new([side, side, 3]);
    for (layer, (window, pooled)) in (1..).zip(CONVOLUTIONS) {
        net.conv(&format!("conv{layer}"), window, settings.outputs[layer - 1], init(layer))?;
        net.bias(bias(layer)).activation(Relu);
        if pooled {
            net.pool(&format!("pool{layer}"), Pooling::Max, Window::square(3, 2, 0))?;
        }
    }
    for layer in [6, 7] {
        net.linear(&format!("fc{layer}"), settings.outputs[layer - 1], init(layer));
        net.bias(bias(layer)).activation(Relu).dropout(&format!("dropout{layer}"), settings.keep as f32);
    }
    net.linear("fc8", classes, init(8)).bias(bias(8));
    Ok(net)
}
