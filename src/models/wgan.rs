//! The Wasserstein GAN's generator and critic, for 64×64 images.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::engine::{Activation, Window};
use crate::nn::{Architecture, Init};

pub const SIDE: usize = 64;
const HALVING: Window = Window::square(4, 2, 1);
const WHOLE: Window = Window::square(4, 1, 0);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub width: usize,
    pub extra_layers: usize,
    pub noise_size: usize,
    pub weight_deviation: f64,
    pub leak: f64,
    pub norm_epsilon: f64,
    /// The critic's parameters are clipped to ± this.
    pub clip: f64,
    /// Critic steps before a generator step: usually `critic_steps`, but `long_critic_steps` for the
    /// first `long_first` generator steps and after every `long_every` of them.
    pub critic_steps: u64,
    pub long_critic_steps: u64,
    pub long_first: u64,
    pub long_every: u64,
}

impl Settings {
    /// The critic steps that come between `made` generator steps and the next one.
    pub fn critic_steps_after(&self, made: u64) -> u64 {
        let long = made < self.long_first || (self.long_every > 0 && made.is_multiple_of(self.long_every));
        if long { self.long_critic_steps } else { self.critic_steps }
    }

    fn init(&self) -> Init {
        Init::Normal(self.weight_deviation as f32)
    }

    fn leaky(&self) -> Activation {
        Activation::LeakyRelu(self.leak as f32)
    }

    /// Follows the last layer with batch norm and leaky ReLU.
    fn normalize(&self, net: &mut Architecture, name: &str) {
        net.batch_norm(&format!("{name}.bn"), self.norm_epsilon as f32).activation(self.leaky());
    }

    fn add_extra_layers(&self, net: &mut Architecture, owner: &str) -> Result<()> {
        for name in (1..=self.extra_layers).map(|number| format!("{owner}.extra{number}")) {
            self.normalize(net.conv(&name, Window::square(3, 1, 1), self.width, self.init())?, &name);
        }
        Ok(())
    }

    pub fn generator(&self) -> Result<Architecture> {
        let mut net = Architecture::new([1, 1, self.noise_size]);
        for (number, window, widths) in [(1, WHOLE, 8), (2, HALVING, 4), (3, HALVING, 2), (4, HALVING, 1)] {
            let name = format!("generator.deconv{number}");
            self.normalize(net.deconv(&name, window, widths * self.width, self.init()), &name);
        }
        self.add_extra_layers(&mut net, "generator")?;
        net.deconv("generator.deconv5", HALVING, 3, self.init()).activation(Activation::Tanh);
        Ok(net)
    }

    pub fn critic(&self) -> Result<Architecture> {
        let mut net = Architecture::new([SIDE, SIDE, 3]);
        net.conv("critic.conv1", HALVING, self.width, self.init())?.activation(self.leaky());
        self.add_extra_layers(&mut net, "critic")?;
        for (number, widths) in [(2, 2), (3, 4), (4, 8)] {
            let name = format!("critic.conv{number}");
            self.normalize(net.conv(&name, HALVING, widths * self.width, self.init())?, &name);
        }
        net.conv("critic.conv5", WHOLE, 1, self.init())?;
        Ok(net)
    }
}
