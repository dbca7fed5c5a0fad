//! The formulas of SGD with momentum, RMSProp and AdamW.

use anyhow::{Context, Result};

use super::rule::{Adam, UpdateRule};
use super::schedule::SchedulePosition;
use super::settings::{Method, Optimizer, SecondMoment};
use crate::engine::{Elementwise, Engine, Op, QTensor};
use crate::nn::parameter::Parameter;
use crate::nn::parameter_spec::ParameterSpec;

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
    pub fn inherit_slot(
        &self,
        engine: &dyn Engine,
        earlier: &Self,
        slot: &str,
        tensor: QTensor,
    ) -> Result<Option<QTensor>> {
        let forms = [earlier, self].map(|optimizer| optimizer.second_moment.unwrap_or_default());
        let convert: fn(f32) -> f32 = match forms {
            _ if self.method != earlier.method => return Ok(None),
            [SecondMoment::Root, SecondMoment::Square] if slot == SECOND_MOMENT => |root| root * root,
            [SecondMoment::Square, SecondMoment::Root] if slot == SECOND_MOMENT => f32::sqrt,
            _ => return Ok(Some(tensor)),
        };
        let values = engine.read_tensor(&tensor)?.values().into_iter().map(convert).collect();
        engine.upload_values(values, tensor.shape()).map(Some)
    }

    /// λ, if this parameter decays.
    fn decay_of(&self, parameter: &ParameterSpec) -> Option<f64> {
        let decays = parameter.rank > 1 || self.decay_vectors != Some(false);
        self.weight_decay.filter(|&decay| decays && decay != 0.0)
    }

    /// The velocity has the rate in it, so following PyTorch means trading the last rate for this one.
    fn momentum_at(&self, position: SchedulePosition) -> f32 {
        let previous_rate = self.rate(position.previous());
        let is_rescaled = self.rescale_momentum == Some(true) && previous_rate > 0.0;
        let change = if is_rescaled { self.rate(position) / previous_rate } else { 1.0 };
        or_zero(self.momentum.map(|momentum| momentum * change))
    }

    pub(super) fn rule(
        &self,
        parameter: &ParameterSpec,
        Update { position, divisor, number }: Update,
    ) -> UpdateRule {
        let rate = self.rate(position);
        let to_mean = divisor.recip() as f32;
        match self.method {
            Method::Sgd => UpdateRule::Sgd {
                gradient_factor: (-rate / divisor) as f32,
                weight_factor: self.decay_of(parameter).map(|decay| (-rate * decay) as f32),
                momentum: self.momentum_at(position),
            },
            Method::Rmsprop => UpdateRule::Rmsprop {
                rho: or_zero(self.rho),
                to_mean,
                factor: (-rate / divisor) as f32,
                epsilon: or_zero(self.epsilon),
            },
            Method::Adamw => {
                let beta1 = self.beta1.or(self.momentum).unwrap_or(ADAM_BETA1);
                let beta2 = self.beta2.unwrap_or(ADAM_BETA2);
                let correction = |beta: f64| 1.0 - libm::pow(beta, number as f64);
                UpdateRule::Adamw(Adam {
                    beta1: beta1 as f32,
                    gradient_share: ((1.0 - beta1) / divisor) as f32,
                    beta2: beta2 as f32,
                    to_mean,
                    is_root: self.second_moment.unwrap_or_default() == SecondMoment::Root,
                    decay: rate * self.decay_of(parameter).unwrap_or(0.0),
                    factor: (-rate / correction(beta1)) as f32,
                    root_factor: correction(beta2).sqrt().recip() as f32,
                    epsilon: self.epsilon.unwrap_or(ADAM_EPSILON) as f32,
                })
            }
        }
    }
}

/// An elementwise op that owns the list of its terms.
pub(super) enum Formula<'a> {
    Sum(Vec<(f32, &'a QTensor)>),
    Other(Elementwise<'a>),
}

impl Formula<'_> {
    pub fn op(&self) -> Op<'_> {
        Op::Elementwise(match self {
            Self::Sum(terms) => Elementwise::Sum(terms),
            Self::Other(map) => *map,
        })
    }
}

impl UpdateRule {
    /// The next value of `slot`, if this rule keeps one of that name.
    pub(super) fn next_slot<'a>(
        self,
        slot: &str,
        parameter: &'a Parameter,
        gradient: &'a QTensor,
    ) -> Option<Formula<'a>> {
        let state = parameter.slots.get(slot);
        let sum =
            |terms: [Option<(f32, &'a QTensor)>; 3]| Formula::Sum(terms.into_iter().flatten().collect());
        Some(match (self, slot) {
            (Self::Sgd { gradient_factor, weight_factor, momentum }, STATE) => sum([
                Some((gradient_factor, gradient)),
                weight_factor.map(|factor| (factor, parameter.most_exact())),
                state.map(|velocity| (momentum, velocity)),
            ]),
            (Self::Rmsprop { rho, to_mean, .. }, STATE) => {
                Formula::Other(Elementwise::MeanSquare { state, decay: rho, gradient, factor: to_mean })
            }
            (Self::Adamw(adam), FIRST_MOMENT) => {
                sum([Some((adam.gradient_share, gradient)), state.map(|moment| (adam.beta1, moment)), None])
            }
            (Self::Adamw(Adam { beta2: decay, to_mean: factor, is_root, .. }), SECOND_MOMENT) => {
                Formula::Other(match is_root {
                    true => Elementwise::RootMeanSquare { state, decay, gradient, factor },
                    false => Elementwise::MeanSquare { state, decay, gradient, factor },
                })
            }
            _ => return None,
        })
    }

    /// Whether the weight's step reads the gradient, and not only the slots.
    pub fn steps_by_gradient(self) -> bool {
        matches!(self, Self::Rmsprop { .. })
    }

    /// The tensors beside the weight that its step is made from, once the slots have been stored.
    pub fn inputs<'a>(
        self,
        parameter: &'a Parameter,
        gradient: Option<&'a QTensor>,
    ) -> impl Iterator<Item = &'a QTensor> {
        let slot = |name| parameter.slots.get(name);
        let inputs = match self {
            Self::Sgd { .. } => [slot(STATE), None],
            Self::Rmsprop { .. } => [gradient, slot(STATE)],
            Self::Adamw(_) => [slot(FIRST_MOMENT), slot(SECOND_MOMENT)],
        };
        inputs.into_iter().flatten()
    }

    pub(super) fn next_weight<'a>(
        self,
        parameter: &'a Parameter,
        gradient: Option<&'a QTensor>,
    ) -> Result<Formula<'a>> {
        let weight = parameter.most_exact();
        let mut inputs = self.inputs(parameter, gradient);
        let mut next = || inputs.next().context("an update lacks its state");
        Ok(match self {
            Self::Sgd { .. } => Formula::Sum(vec![(1.0, weight), (1.0, next()?)]),
            Self::Rmsprop { factor, epsilon, .. } => Formula::Other(Elementwise::RmsStep {
                weight,
                gradient: next()?,
                state: next()?,
                factor,
                epsilon,
            }),
            Self::Adamw(Adam { decay, factor, is_root, root_factor, epsilon, .. }) => {
                Formula::Other(Elementwise::AdamStep {
                    weight,
                    weight_factor: (1.0 - decay) as f32,
                    first_moment: next()?,
                    second_moment: next()?,
                    factor,
                    is_root,
                    root_factor,
                    epsilon,
                })
            }
        })
    }
}
