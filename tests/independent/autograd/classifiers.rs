//! The ResNet, AlexNet and the perceptron.
//!
//! Each is checked at its third step, when γ, β and the biases have left their first values.

use candle_core::{DType, Result, Tensor};

use super::Parameters;
use super::layers::{Bias, max_pool};
use crate::dump::Dump;

const RUN: &str = "--format float32 --batch-size 3 --train-limit 12 --eval-limit 3";

fn resnet(net: &Parameters, images: &Tensor, blocks_in_stage: usize) -> Result<Tensor> {
    let conv = |layer: &str, x: &Tensor, window| net.conv(layer, x, window, Bias::Without);
    let activate = |layer: &str, x: &Tensor| net.batch_norm(layer, x, 1e-3)?.relu();

    let mut x = activate("stem.bn", &conv("stem.conv", images, [3, 1, 1])?)?;
    for stage in 1..=3 {
        for block in 1..=blocks_in_stage {
            let name = |layer| format!("stage{stage}.block{block}.{layer}");
            let entry = if stage > 1 && block == 1 { [1, 2, 0] } else { [1, 1, 0] };
            let activated = if (stage, block) == (1, 1) { x.clone() } else { activate(&name("bn1"), &x)? };
            let shortcut = if block == 1 { conv(&name("projection"), &activated, entry)? } else { x };
            let branch = activate(&name("bn2"), &conv(&name("conv1"), &activated, entry)?)?;
            let branch = activate(&name("bn3"), &conv(&name("conv2"), &branch, [3, 1, 1])?)?;
            x = (shortcut + conv(&name("conv3"), &branch, [1, 1, 0])?)?;
        }
    }
    let features = activate("head.bn", &x)?.mean((2, 3))?;
    net.batch_norm("head.logits", &net.linear("head.linear", &features, Bias::Without)?, 1e-3)
}

#[test]
fn the_resnets_gradients_are_autograds() -> Result<()> {
    let dump = Dump::of_step(&format!("resnet --depth 20 --set resnet.width=3 {RUN}"), 3);
    let net = Parameters::new(&dump, "", ".before");
    net.check_cross_entropy(&resnet(&net, &dump.tensor("input.output")?, 2)?)
}

fn alexnet(net: &Parameters, images: &Tensor) -> Result<Tensor> {
    let conv = |layer: &str, x: &Tensor, window| net.conv(layer, x, window, Bias::With)?.relu();
    let x = max_pool(&conv("conv1", images, [11, 4, 3])?)?;
    let x = max_pool(&conv("conv2", &x, [5, 1, 2])?)?;
    let x = conv("conv3", &x, [3, 1, 1])?;
    let x = conv("conv4", &x, [3, 1, 1])?;
    let mut x = max_pool(&conv("conv5", &x, [3, 1, 1])?)?.flatten_from(1)?;
    for number in [6, 7] {
        // The mask is random, so it is read from the dump. Where ReLU gave zero, either mask has the same effect.
        let kept = net.dump.tensor(&format!("dropout{number}.output"))?.flatten_from(1)?.ne(0.0)?;
        x = (net.linear(&format!("fc{number}"), &x, Bias::With)?.relu()? * kept.to_dtype(DType::F64)?)?;
    }
    net.linear("fc8", &x, Bias::With)
}

#[test]
fn alexnets_gradients_are_autograds() -> Result<()> {
    // With the recipe's small weights, the biases would keep every ReLU of so narrow a network open.
    let sizes = "--set alexnet.outputs=[3,4,5,6,4,24,17] --lr 0.001 \
                 --set alexnet.weight_deviations=[0.002,0.15,0.2,0.2,0.2,0.05,0.2,0.1]";
    let dump = Dump::of_step(&format!("alexnet {sizes} {RUN}"), 3);
    let net = Parameters::new(&dump, "", ".before");
    net.check_cross_entropy(&alexnet(&net, &dump.tensor("input.output")?)?)
}

#[test]
fn the_perceptrons_gradients_are_autograds() -> Result<()> {
    let dump = Dump::of_step(&format!("mlp --set mlp.hidden=19 {RUN}"), 3);
    let net = Parameters::new(&dump, "", ".before");
    let pixels = dump.tensor("input.output")?.flatten_from(1)?;
    let hidden = net.linear("fc1", &pixels, Bias::Without)?.relu()?;
    net.check_cross_entropy(&net.linear("fc2", &hidden, Bias::Without)?)
}
