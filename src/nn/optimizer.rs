//! SGD with momentum, and RMSProp. Each stores its state, then the weight from the stored state.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Parameter, Pass};
use crate::engine::{Elementwise, Epilogue, KernelOutput, QTensor};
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
            parameter.store(pass, "state", Role::State, Epilogue::default(), |epilogue| {
                match self.method {
                    Method::Sgd => {
                        let weight = parameter.master.as_ref().unwrap_or(&parameter.value);
                        let decay = self
                            .weight_decay
                            .filter(|&decay| decay != 0.0)
                            .map(|decay| ((-rate * decay) as f32, weight));
                        let momentum = previous.as_ref().map(|previous| (setting(self.momentum), previous));
                        engine.elementwise(
                            Elementwise::Sum(&Vec::from_iter(
                                [(descent, gradient)].into_iter().chain(decay).chain(momentum),
                            )),
                            epilogue,
                        )
                    }
                    Method::Rmsprop => {
                        let (decay, factor) = (setting(self.rho), divisor.recip() as f32);
                        engine.elementwise(
                            Elementwise::MeanSquare { state: previous.as_ref(), decay, gradient, factor },
                            epilogue,
                        )
                    }
                }
            })?;
        drop(previous);
        // An infinite running square would make every later step zero, and the weights would look sound.
        if !state.max_mantissa.is_finite() {
            return Err(Stop::Diverged(format!("{}.state is not finite", parameter.name())).into());
        }
        let descend = |weight: &QTensor, epilogue: &Epilogue| -> Result<KernelOutput> {
            match self.method {
                Method::Sgd => {
                    engine.elementwise(Elementwise::Sum(&[(1.0, weight), (1.0, &state)]), epilogue)
                }
                Method::Rmsprop => engine.elementwise(
                    Elementwise::RmsStep { weight, gradient, factor: descent, state: &state, epsilon },
                    epilogue,
                ),
            }
        };
        parameter.update(pass, descend)?;
        parameter.state = Some(state);
        Ok(())
    }
}
