//! The pre-activation bottleneck ResNet of depth 9n + 2.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::engine::Activation::Relu;
use crate::engine::Window;
use crate::nn::Architecture;
use crate::nn::Init::Kaiming;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// Of the first stage; each later one doubles it.
    pub width: usize,
    pub norm_epsilon: f64,
    /// The share of the training set from which batch norm's statistics are estimated before an evaluation.
    pub calibration_share: f64,
}

pub fn build(settings: &Settings, depth: usize, side: usize, classes: usize) -> Result<Architecture> {
    let epsilon = settings.norm_epsilon as f32;
    let mut net = Architecture::new([side, side, 3]);
    net.conv("stem.conv", Window::square(3, 1, 1), settings.width, Kaiming)?;
    net.batch_norm("stem.bn", epsilon).activation(Relu);
    for stage in 1..=3 {
        for block in 1..=depth / 9 {
            let name = |layer: &str| format!("stage{stage}.block{block}.{layer}");
            let width = settings.width << (stage - 1);
            let narrowing = Window::square(1, if stage > 1 && block == 1 { 2 } else { 1 }, 0);
            let mut shortcut = net.current();
            if (stage, block) != (1, 1) {
                net.batch_norm(&name("bn1"), epsilon).activation(Relu);
            }
            if block == 1 {
                let input = net.current();
                shortcut = net.conv(&name("projection"), narrowing, 4 * width, Kaiming)?.current();
                net.from(input);
            }
            net.conv(&name("conv1"), narrowing, width, Kaiming)?;
            net.batch_norm(&name("bn2"), epsilon).activation(Relu);
            net.conv(&name("conv2"), Window::square(3, 1, 1), width, Kaiming)?;
            net.batch_norm(&name("bn3"), epsilon).activation(Relu);
            net.conv(&name("conv3"), Window::POINT, 4 * width, Kaiming)?.plus(shortcut);
        }
    }
    net.batch_norm("head.bn", epsilon).activation(Relu).global_average("head.pool")?;
    net.linear("head.linear", classes, Kaiming).batch_norm("head.logits", epsilon);
    Ok(net)
}
