//! Telling that a run or an evaluation diverged, where it went wrong, and what to try.

use std::fmt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::logs;
use crate::config::Config;
use crate::format::{Adder, AnyFormat, Format, power_of_two};
use crate::nn::{LossScalingMode, SecondMoment};
use crate::quant::{Incident, Role};
use crate::support::{median, name_of};

/// No healthy network has values this large, so a wider format would only put off the end.
const RUNAWAY_VALUE: f64 = 1e15;

/// The last so many losses say where training ended. Their median passes over a spike.
const LAST_LOSSES: usize = 10;
/// A loss this many times that of an untrained network is no noise.
const BLOWN_UP: f64 = 2.0;

/// Where training ended, by its losses in order.
pub fn last_loss(losses: &[f64]) -> f64 {
    median(losses[losses.len().saturating_sub(LAST_LOSSES)..].to_vec())
}

/// Whether training blew up, by its losses in order: it ends at twice the loss with which it began.
pub fn blew_up(losses: &[f64]) -> bool {
    losses.first().is_some_and(|first| last_loss(losses) > BLOWN_UP * first)
}

/// The loss of a network that gives all classes the same probability. A GAN has no such loss.
pub fn untrained_loss(config: &Config, classes: usize) -> Option<f64> {
    (!config.model.objective().is_adversarial()).then(|| libm::log(classes as f64))
}

/// How the run in `folder` blew up, if it did. Formats that saturate blow up without ever meeting NaN.
pub fn blow_up_of(folder: &Path, untrained_loss: f64) -> Option<String> {
    let mut losses = logs::column::<f64>(&folder.join(logs::TRAIN), "loss");
    // Only a step that loss scaling skipped has a loss that is not finite.
    losses.retain(|loss| loss.is_finite());
    // A trained network begins far below an untrained one, and one that does not suit the data far above.
    losses.insert(0, untrained_loss.max(*losses.first()?));
    blew_up(&losses).then(|| {
        format!(
            "the loss blew up and ends at {}, where an untrained network has {}",
            brief(last_loss(&losses)),
            brief(untrained_loss)
        )
    })
}

/// What went wrong in an evaluation.
pub struct Trouble {
    /// Whether its figures say nothing of the network. Otherwise they are what the format makes of it.
    pub has_diverged: bool,
    /// What the evaluation did, as the rest of a sentence.
    pub deed: String,
}

impl Trouble {
    /// Checks an evaluation by its `loss` and by the first of its writes that went wrong.
    pub fn of(
        loss: Option<f64>,
        untrained_loss: Option<f64>,
        incident: Option<Incident>,
        config: &Config,
    ) -> Option<Self> {
        let is_non_finite = loss.is_some_and(|loss| !loss.is_finite())
            || incident.as_ref().is_some_and(|incident| incident.is_non_finite);
        let culprit = incident.map(|incident| format!(". {}", Culprit::new(&incident, config, false)));
        let is_worse_than_untrained =
            loss.zip(untrained_loss).is_some_and(|(loss, untrained)| loss > untrained);
        let (has_diverged, deed) = match culprit {
            _ if is_non_finite => (true, "met NaN or infinity"),
            None => return None,
            _ if is_worse_than_untrained => {
                (true, "clipped values far out of range, and is worse than an untrained network's")
            }
            _ => (false, "clipped values far out of range"),
        };
        Some(Self { has_diverged, deed: deed.to_owned() + &culprit.unwrap_or_default() })
    }
}

/// The first write that went wrong. run.json holds this.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Culprit {
    site: String,
    role: String,
    format: String,
    /// The largest magnitude before rounding. It is absent if the site was given NaN or infinity.
    value: Option<f64>,
    /// The largest magnitude that the site could hold.
    limit: f64,
    /// What to add to the command.
    flag: String,
}

/// The flag that is likeliest to fix `incident`.
fn remedy(incident: &Incident, config: &Config, is_training: bool) -> String {
    let Incident { role, format, value, is_scaled, .. } = *incident;
    let adder = config.products.accumulator.unwrap_or_default().adder;
    let is_runaway = !value.is_finite() || value > RUNAWAY_VALUE;
    let is_backward = matches!(role, Role::Delta | Role::Gradient) || incident.site.ends_with(".delta");
    let is_narrow_state = config.rules().choose("", Role::State).format.shifts().is_some();
    let can_be_scaled = matches!(format, AnyFormat::Tensor(format) if format.shifts().is_some());

    if is_training && is_narrow_state && config.optimizer.second_moment == Some(SecondMoment::Square) {
        "--set optimizer.second_moment=root".into()
    } else if is_runaway && matches!(adder, Adder::Float(float) if float.exponent_bits < 8) {
        "--accumulator auto".into()
    } else if is_runaway && is_training {
        format!("--lr {}", (config.optimizer.learning_rate / 10.0) as f32)
    } else if is_runaway {
        format!("--format {}", Format::FLOAT32)
    } else if is_backward && is_training && config.loss_scaling.mode == LossScalingMode::Constant {
        let fitting = config.loss_scaling.scale * incident.limit / value;
        format!("--set loss_scaling.scale={}", power_of_two(libm::ilogb(fitting) - 2))
    } else if role == Role::Operand {
        "--set products.scaling=current-max".into()
    } else if can_be_scaled && !is_scaled {
        format!("--set roles.{}.scaling=current-max", name_of(&role))
    } else {
        format!("--set roles.{}.format=float32", name_of(&role))
    }
}

impl Culprit {
    pub fn new(incident: &Incident, config: &Config, is_training: bool) -> Self {
        Self {
            site: incident.site.clone(),
            role: name_of(&incident.role),
            format: incident.format.to_string(),
            value: Some(incident.value).filter(|value| value.is_finite()),
            limit: incident.limit,
            flag: remedy(incident, config, is_training),
        }
    }
}

/// Two decimals, or four significant digits.
fn brief(number: f64) -> String {
    match number.abs() {
        1.0..1e6 => format!("{}", (number * 100.0).round() / 100.0),
        _ => format!("{number:.3e}"),
    }
}

impl fmt::Display for Culprit {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { site, format, flag, .. } = self;
        let limit = brief(self.limit);
        match self.value {
            Some(value) => write!(out, "The first site to overflow was {site}, which got {}", brief(value)),
            None => write!(out, "The first site to fail was {site}, whose kernel made NaN or infinity"),
        }?;
        write!(out, " where its {format} ends at {limit}. Try {flag}")
    }
}
