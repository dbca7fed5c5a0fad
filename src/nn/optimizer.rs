//! SGD with momentum, and RMSProp. Each stores its state, then the weight from the stored state.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::parameter::Parameter;
use super::pass::Pass;
use crate::engine::{Elementwise, Epilogue, QTensor};
use crate::quant::Role;
use crate::support::error::Stop;

/// The slot of SGD's velocity, and of RMSProp's running square.
const STATE: &str = "state";
/// The names of all slots that any method keeps for a parameter.
pub const SLOTS: [&str; 1] = [STATE];

/// Where in a run an update falls, which is all that a schedule may depend on.
#[derive(Clone, Copy)]
pub struct SchedulePosition {
    /// The number of the batch, from 0.
    pub batch: u64,
    pub batches_per_epoch: u64,
}

impl SchedulePosition {
    /// Counted from 0.
    fn epoch(self) -> u64 {
        self.batch / self.batches_per_epoch
    }

    fn previous(self) -> Self {
        Self { batch: self.batch.saturating_sub(1), ..self }
    }
}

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
    /// Whether a change of SGD's rate also scales the velocity that has built up, as it does in PyTorch.
    pub rescale_momentum: Option<bool>,
    /// RMSProp's ρ and ε.
    pub rho: Option<f64>,
    pub epsilon: Option<f64>,
    /// The epochs, counted from 0, from which the rate is multiplied by `drop_factor` once more.
    #[serde(default)]
    pub drops: Vec<u64>,
    pub drop_factor: Option<f64>,
}

/// A setting that the method does not use counts as 0.
fn or_zero(setting: Option<f64>) -> f32 {
    setting.unwrap_or(0.0) as f32
}

impl Optimizer {
    pub fn rate(&self, position: SchedulePosition) -> f64 {
        let drops_so_far = self.drops.iter().filter(|&&drop| drop <= position.epoch());
        drops_so_far.fold(self.learning_rate, |rate, _| rate * self.drop_factor.unwrap_or(1.0))
    }

    /// Uses up the parameter's gradient, which `divisor` turns from a scaled sum into a mean.
    pub fn step(
        &self,
        pass: &Pass,
        parameter: &mut Parameter,
        position: SchedulePosition,
        divisor: f64,
    ) -> Result<()> {
        let Some(gradient) = parameter.gradient.take() else { return Ok(()) };
        match self.method {
            Method::Sgd => self.sgd_step(pass, parameter, &gradient, position, divisor),
            Method::Rmsprop => self.rmsprop_step(pass, parameter, &gradient, position, divisor),
        }
    }

    /// velocity = μ · velocity − rate · (gradient + λ · weight), and then weight = weight + velocity.
    fn sgd_step(
        &self,
        pass: &Pass,
        parameter: &mut Parameter,
        gradient: &QTensor,
        position: SchedulePosition,
        divisor: f64,
    ) -> Result<()> {
        let rate = self.rate(position);
        let previous = parameter.slots.remove(STATE);
        let mut terms = vec![((-rate / divisor) as f32, gradient)];
        if let Some(decay) = self.weight_decay.filter(|&decay| decay != 0.0) {
            terms.push(((-rate * decay) as f32, parameter.master.as_ref().unwrap_or(&parameter.value)));
        }
        if let Some(previous) = &previous {
            terms.push((self.momentum_at(position), previous));
        }
        let velocity = store_slot(pass, parameter, STATE, Elementwise::Sum(&terms))?;
        drop(previous);
        parameter.update(pass, |weight, epilogue| {
            pass.engine.elementwise(Elementwise::Sum(&[(1.0, weight), (1.0, &velocity)]), epilogue)
        })?;
        parameter.slots.insert(STATE, velocity);
        Ok(())
    }

    /// The velocity has the rate in it, so following PyTorch means trading the last rate for this one.
    fn momentum_at(&self, position: SchedulePosition) -> f32 {
        let previous_rate = self.rate(position.previous());
        let is_rescaled = self.rescale_momentum == Some(true) && previous_rate > 0.0;
        let change = if is_rescaled { self.rate(position) / previous_rate } else { 1.0 };
        or_zero(self.momentum.map(|momentum| momentum * change))
    }

    fn rmsprop_step(
        &self,
        pass: &Pass,
        parameter: &mut Parameter,
        gradient: &QTensor,
        position: SchedulePosition,
        divisor: f64,
    ) -> Result<()> {
        let previous = parameter.slots.remove(STATE);
        let decay = or_zero(self.rho);
        let average = Elementwise::MeanSquare {
            state: previous.as_ref(),
            decay,
            gradient,
            factor: divisor.recip() as f32,
        };
        let mean_square = store_slot(pass, parameter, STATE, average)?;
        drop(previous);
        let factor = (-self.rate(position) / divisor) as f32;
        let epsilon = or_zero(self.epsilon);
        parameter.update(pass, |weight, epilogue| {
            pass.engine.elementwise(
                Elementwise::RmsStep { weight, gradient, factor, state: &mean_square, epsilon },
                epilogue,
            )
        })?;
        parameter.slots.insert(STATE, mean_square);
        Ok(())
    }
}

/// Stores a slot's new value at its site.
fn store_slot(pass: &Pass, parameter: &Parameter, slot: &str, value: Elementwise) -> Result<QTensor> {
    let kernel = |epilogue: &Epilogue| pass.engine.elementwise(value, epilogue);
    let stored = parameter.store(pass, slot, Role::State, Epilogue::default(), kernel)?;
    // An infinite running square would make every later step zero, and the weights would look sound.
    if !stored.max_mantissa.is_finite() {
        return Err(Stop::Diverged(format!("{}.{slot} is not finite", parameter.name())).into());
    }
    Ok(stored)
}
