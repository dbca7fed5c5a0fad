//! The WGAN's critic step and generator step.
//!
//! As in the original WGAN's code, the critic learns to give fakes the higher score.

use candle_core::{Result, Tensor};

use super::layers::Bias;
use super::{Parameters, assert_close};
use crate::dump::Dump;

/// Large weights and a wide clip make the critic's layers matter more than ε, and bend the generator's tanh.
const RUN: &str = "wgan --format float32 --batch-size 3 --train-limit 12 --lr 0.002 --set fid.enabled=false \
                   --set wgan.width=2 --set wgan.extra_layers=1 --set wgan.noise_size=7 \
                   --set wgan.critic_steps=1 --set wgan.long_critic_steps=1 \
                   --set wgan.weight_deviation=0.3 --set wgan.clip=0.5";
const LEAK: f64 = 0.2;

/// The batch norm and leaky ReLU that follow `layer`.
fn activate(net: &Parameters, layer: &str, x: &Tensor) -> Result<Tensor> {
    candle_nn::ops::leaky_relu(&net.batch_norm(&format!("{layer}.bn"), x, 1e-5)?, LEAK)
}

fn generate(net: &Parameters, noise: &Tensor) -> Result<Tensor> {
    let mut x = activate(net, "deconv1", &net.deconv("deconv1", noise, [4, 1, 0])?)?;
    for layer in ["deconv2", "deconv3", "deconv4"] {
        x = activate(net, layer, &net.deconv(layer, &x, [4, 2, 1])?)?;
    }
    x = activate(net, "extra1", &net.conv("extra1", &x, [3, 1, 1], Bias::Without)?)?;
    net.deconv("deconv5", &x, [4, 2, 1])?.tanh()
}

/// The sum of the critic's scores for these images.
fn total_score(net: &Parameters, images: &Tensor) -> Result<Tensor> {
    let conv = |layer: &str, x: &Tensor, window| net.conv(layer, x, window, Bias::Without);
    let mut x = candle_nn::ops::leaky_relu(&conv("conv1", images, [4, 2, 1])?, LEAK)?;
    x = activate(net, "extra1", &conv("extra1", &x, [3, 1, 1])?)?;
    for layer in ["conv2", "conv3", "conv4"] {
        x = activate(net, layer, &conv(layer, &x, [4, 2, 1])?)?;
    }
    conv("conv5", &x, [4, 1, 0])?.sum_all()
}

#[test]
fn the_critics_gradients_are_autograds_after_the_fake_batch_and_after_both() -> Result<()> {
    let dump = Dump::of_step(RUN, 3);
    let generator = Parameters::new(&dump, "generator.", ".before");
    let critic = Parameters::new(&dump, "critic.", ".clipped");
    let fakes = generate(&generator, &dump.tensor("noise.output.earlier")?)?.detach();
    let of_fakes = total_score(&critic, &fakes)?;
    let of_real = total_score(&critic, &dump.tensor("input.output")?)?;
    let estimate = Tensor::new(dump.logged["wasserstein"], fakes.device())?;
    assert_close("the estimate", &estimate, &((&of_fakes - &of_real)? / fakes.dim(0)? as f64)?)?;
    critic.check_gradients(&of_fakes.neg()?, ".gradient@fake")?;
    critic.check_gradients(&(of_real - of_fakes)?, ".gradient@real")
}

#[test]
fn the_generators_gradients_are_autograds() -> Result<()> {
    let dump = Dump::of_step(RUN, 3);
    let generator = Parameters::new(&dump, "generator.", ".before");
    // The generator meets the critic as its update left it, not clipped again.
    let critic = Parameters::new(&dump, "critic.", "");
    let fakes = generate(&generator, &dump.tensor("noise.output")?)?;
    generator.check_gradients(&total_score(&critic, &fakes)?, ".gradient")
}
