//! SGD with momentum, RMSProp and AdamW. Each stores its state, then the weight from the stored state.

use anyhow::Result;

use super::schedule::SchedulePosition;
use super::settings::{Method, Optimizer, SecondMoment};
use crate::engine::{Elementwise, Epilogue, QTensor};
use crate::nn::parameter::{Parameter, followed};
use crate::nn::pass::Pass;
use crate::quant::Role;
use crate::support::error::Stop;

/// The slot of SGD's velocity, and of RMSProp's running square.
const STATE: &str = "state";
const FIRST_MOMENT: &str = "first_moment";
const SECOND_MOMENT: &str = "second_moment";
/// The names of all slots that any method keeps for a parameter.
pub const SLOTS: [&str; 3] = [STATE, FIRST_MOMENT, SECOND_MOMENT];

/// PyTorch's defaults.
const ADAM_BETA1: f64 = 0.9;
const ADAM_BETA2: f64 = 0.999;
const ADAM_EPSILON: f64 = 1e-8;

/// What one update has in common for all of a network's parameters.
#[derive(Clone, Copy)]
pub struct Update {
    pub position: SchedulePosition,
    /// Turns a stored gradient, which is a scaled sum, into a clipped mean.
    pub divisor: f64,
    /// Of this update among the network's, from 1. Only AdamW reads it.
    pub number: u64,
}

/// A setting that the method does not use counts as 0.
fn or_zero(setting: Option<f64>) -> f32 {
    setting.unwrap_or(0.0) as f32
}

impl Optimizer {
    /// The slots that this method keeps for each parameter.
    pub fn slots(&self) -> &'static [&'static str] {
        if self.method == Method::Adamw { &[FIRST_MOMENT, SECOND_MOMENT] } else { &[STATE] }
    }

    /// What this optimizer makes of a slot that `earlier` has filled. It starts afresh after another method.
    pub fn inherit_slot(&self, earlier: &Self, slot: &str, tensor: QTensor) -> Result<Option<QTensor>> {
        let forms = [earlier, self].map(|optimizer| optimizer.second_moment.unwrap_or_default());
        Ok(match forms {
            _ if self.method != earlier.method => None,
            [SecondMoment::Root, SecondMoment::Square] if slot == SECOND_MOMENT => {
                Some(QTensor::exact(tensor.values()?.sqr()?)?)
            }
            [SecondMoment::Square, SecondMoment::Root] if slot == SECOND_MOMENT => {
                Some(QTensor::exact(tensor.values()?.sqrt()?)?)
            }
            _ => Some(tensor),
        })
    }

    /// Uses up the parameter's gradient.
    pub fn step(&self, pass: &Pass, parameter: &mut Parameter, update: Update) -> Result<()> {
        let Some(gradient) = parameter.gradient.take() else { return Ok(()) };
        match self.method {
            Method::Sgd => self.sgd_step(pass, parameter, &gradient, update),
            Method::Rmsprop => self.rmsprop_step(pass, parameter, &gradient, update),
            Method::Adamw => self.adamw_step(pass, parameter, &gradient, update),
        }
    }

    /// λ, if this parameter decays.
    fn decay_of(&self, parameter: &Parameter) -> Option<f64> {
        let decays = parameter.spec.rank > 1 || self.decay_vectors != Some(false);
        self.weight_decay.filter(|&decay| decays && decay != 0.0)
    }

    /// velocity = μ · velocity − rate · (gradient + λ · weight), and then weight = weight + velocity.
    fn sgd_step(
        &self,
        pass: &Pass,
        parameter: &mut Parameter,
        gradient: &QTensor,
        Update { position, divisor, .. }: Update,
    ) -> Result<()> {
        let rate = self.rate(position);
        let previous = parameter.slots.remove(STATE);
        let mut terms = vec![((-rate / divisor) as f32, gradient)];
        if let Some(decay) = self.decay_of(parameter) {
            terms.push(((-rate * decay) as f32, parameter.most_exact()));
        }
        if let Some(previous) = &previous {
            terms.push((self.momentum_at(position), previous));
        }
        let velocity = store_slot(pass, parameter, STATE, Elementwise::Sum(&terms))?;
        drop(previous);
        let intended = |_: &[f32]| followed(&velocity);
        parameter.update(pass, intended, |weight, epilogue| {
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
        Update { position, divisor, .. }: Update,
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
        let intended = |_: &[f32]| {
            let change =
                |(gradient, state): (f32, f32)| factor * gradient / ((state + epsilon).sqrt() + epsilon);
            Ok(followed(gradient)?.into_iter().zip(followed(&mean_square)?).map(change).collect())
        };
        parameter.update(pass, intended, |weight, epilogue| {
            pass.engine.elementwise(
                Elementwise::RmsStep { weight, gradient, factor, state: &mean_square, epsilon },
                epilogue,
            )
        })?;
        parameter.slots.insert(STATE, mean_square);
        Ok(())
    }

    /// As PyTorch's AdamW. With m and v the two moments, and each corrected for its start at zero,
    /// weight = (1 − rate · λ) · weight − rate · m / (√v + ε).
    fn adamw_step(
        &self,
        pass: &Pass,
        parameter: &mut Parameter,
        gradient: &QTensor,
        update: Update,
    ) -> Result<()> {
        let beta1 = self.beta1.or(self.momentum).unwrap_or(ADAM_BETA1);
        let beta2 = self.beta2.unwrap_or(ADAM_BETA2);
        let is_root = self.second_moment.unwrap_or_default() == SecondMoment::Root;

        let previous = parameter.slots.remove(FIRST_MOMENT);
        let mut terms = vec![(((1.0 - beta1) / update.divisor) as f32, gradient)];
        terms.extend(previous.iter().map(|previous| (beta1 as f32, previous)));
        let first_moment = store_slot(pass, parameter, FIRST_MOMENT, Elementwise::Sum(&terms))?;
        drop(previous);

        let previous = parameter.slots.remove(SECOND_MOMENT);
        let state = previous.as_ref();
        let decay = beta2 as f32;
        let factor = update.divisor.recip() as f32;
        let average = match is_root {
            true => Elementwise::RootMeanSquare { state, decay, gradient, factor },
            false => Elementwise::MeanSquare { state, decay, gradient, factor },
        };
        let second_moment = store_slot(pass, parameter, SECOND_MOMENT, average)?;
        drop(previous);

        let rate = self.rate(update.position);
        let correction = |beta: f64| 1.0 - libm::pow(beta, update.number as f64);
        let decay = rate * self.decay_of(parameter).unwrap_or(0.0);
        let factor = (-rate / correction(beta1)) as f32;
        let root_factor = correction(beta2).sqrt().recip() as f32;
        let epsilon = self.epsilon.unwrap_or(ADAM_EPSILON) as f32;
        let intended = |weights: &[f32]| {
            let moments = followed(&first_moment)?.into_iter().zip(followed(&second_moment)?);
            let change = |((first, second), weight): ((f32, f32), &f32)| {
                let root = if is_root { second } else { second.sqrt() };
                factor * first / (root * root_factor + epsilon) - decay as f32 * weight
            };
            Ok(moments.zip(weights).map(change).collect())
        };
        parameter.update(pass, intended, |weight, epilogue| {
            let step = Elementwise::AdamStep {
                weight,
                weight_factor: (1.0 - decay) as f32,
                first_moment: &first_moment,
                factor,
                second_moment: &second_moment,
                is_root,
                root_factor,
                epsilon,
            };
            pass.engine.elementwise(step, epilogue)
        })?;
        parameter.slots.insert(FIRST_MOMENT, first_moment);
        parameter.slots.insert(SECOND_MOMENT, second_moment);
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
