//! SGD with momentum, and RMSProp. Each stores its state, then the weight from the stored state.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Parameter, Pass};
use crate::engine::{Finish, Map, Stored, Written};
use crate::quant::Role;
use crate::support::error::Stop;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Method {
    Sgd,
    Rmsprop,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Optimizer {
    pub method: Method,
    pub learning_rate: f64,
    /// SGD's μ and λ.
    pub momentum: Option<f64>,
    pub weight_decay: Option<f64>,
    /// RMSProp's ρ and ε.
    pub rho: Option<f64>,
    pub epsilon: Option<f64>,
    /// The epochs, counted from 0, from which the rate is multiplied by `drop_factor` once more.
    #[serde(default)]
    pub drops: Vec<u64>,
    pub drop_factor: Option<f64>,
}

impl Optimizer {
    /// In the epoch with this index.
    pub fn rate(&self, epoch: u64) -> f64 {
        self.drops
            .iter()
            .filter(|&&drop| drop <= epoch)
            .fold(self.learning_rate, |rate, _| rate * self.drop_factor.unwrap_or(1.0))
    }

    /// Uses up the parameter's gradient, which `divisor` turns from a scaled sum into a mean.
    pub fn step(&self, pass: &Pass, parameter: &mut Parameter, epoch: u64, divisor: f64) -> Result<()> {
        let Some(gradient) = &parameter.gradient.take() else { return Ok(()) };
        let (engine, rate, previous) = (pass.engine, self.rate(epoch), parameter.state.take());
        let setting = |value: Option<f64>| value.unwrap_or(0.0) as f32;
        let (descent, epsilon) = ((-rate / divisor) as f32, setting(self.epsilon));
        let state =
            parameter.store(pass, "state", Role::State, Finish::default(), |finish| match self.method {
                Method::Sgd => {
                    let weight = parameter.master.as_ref().unwrap_or(&parameter.value);
                    let decay = self
                        .weight_decay
                        .filter(|&decay| decay != 0.0)
                        .map(|decay| ((-rate * decay) as f32, weight));
                    let momentum = previous.as_ref().map(|previous| (setting(self.momentum), previous));
                    engine.map(
                        Map::Sum(&Vec::from_iter(
                            [(descent, gradient)].into_iter().chain(decay).chain(momentum),
                        )),
                        finish,
                    )
                }
                Method::Rmsprop => {
                    let (decay, factor) = (setting(self.rho), divisor.recip() as f32);
                    engine.map(Map::MeanSquare { state: previous.as_ref(), decay, gradient, factor }, finish)
                }
            })?;
        drop(previous);
        // An infinite running square would make every later step zero, and the weights would look sound.
        if !state.max_mantissa.is_finite() {
            return Err(Stop::Diverged(format!("{}.state is not finite", parameter.name())).into());
        }
        let descend = |weight: &Stored, finish: &Finish| -> Result<Written> {
            match self.method {
                Method::Sgd => engine.map(Map::Sum(&[(1.0, weight), (1.0, &state)]), finish),
                Method::Rmsprop => engine
                    .map(Map::RmsStep { weight, gradient, factor: descent, state: &state, epsilon }, finish),
            }
        };
        parameter.update(pass, descend)?;
        parameter.state = Some(state);
        Ok(())
    }
}
