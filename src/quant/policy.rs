//! Scaling policies: how a site chooses its next scale.

use serde::{Deserialize, Serialize};

use super::autoflex::{Autoflex, maximum, push_to_window};
use super::exchange::{Counts, StoreReport, StoreRequest};
use super::log2::ceil_log2;
use crate::format::power_of_two;

/// The name of a policy, as a config gives it. A [`Policy`] also holds the policy's constants.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scaling {
    /// Autoflex for flex, and no scale for floats.
    #[default]
    Auto,
    None,
    Autoflex,
    Dfxp,
    CurrentMax,
    Delayed,
    Fixed,
}

/// Dynamic fixed point, which moves the scale by one bit at a time, by how many values overflow.
///
/// The defaults are those of Courbariaux, Bengio and David's CIFAR-10 example.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dfxp {
    /// The number of writes between two decisions.
    pub interval: u64,
    /// The share of values that may overflow.
    pub max_overflow: f64,
}

impl Default for Dfxp {
    fn default() -> Self {
        Self { interval: 100, max_overflow: 1e-4 }
    }
}

/// Delayed scaling, as in FP8 training: the scale makes room for the largest value of the recent writes, as it
/// was before saturation.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Delayed {
    /// The number of recent maxima that are kept.
    pub window: usize,
    /// The headroom above the largest of them, in bits.
    pub margin: u8,
}

impl Default for Delayed {
    fn default() -> Self {
        Self { window: 16, margin: 1 }
    }
}

/// A policy with its constants.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Policy {
    Autoflex(Autoflex),
    Dfxp(Dfxp),
    /// Measures each tensor before storing it, and takes the smallest scale that holds it.
    CurrentMax,
    Delayed(Delayed),
    /// Keeps the first scale for the whole run.
    Fixed,
}

/// What a policy keeps between the writes of one site. Checkpoints hold it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PolicyState {
    /// The maxima of recent writes, oldest first.
    pub history: Vec<f64>,
    #[serde(rename = "polled")]
    dfxp: DfxpTotals,
}

/// The totals since dynamic fixed point last decided on the scale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct DfxpTotals {
    writes: u64,
    values: u64,
    overflowed: u64,
    #[serde(rename = "if_doubled")]
    overflowed_if_doubled: u64,
}

/// A policy's choice for the next write.
pub struct NextScale {
    /// The site still has to limit this to the shifts that its format has.
    pub shift: i32,
    /// χ, if the policy predicts a maximum.
    pub prediction: Option<f64>,
}

impl NextScale {
    fn without_prediction(shift: i32) -> Self {
        Self { shift, prediction: None }
    }
}

impl Policy {
    pub fn name(&self) -> Scaling {
        match self {
            Self::Autoflex(_) => Scaling::Autoflex,
            Self::Dfxp(_) => Scaling::Dfxp,
            Self::CurrentMax => Scaling::CurrentMax,
            Self::Delayed(_) => Scaling::Delayed,
            Self::Fixed => Scaling::Fixed,
        }
    }

    /// Whether every report has to include [`Counts`].
    pub fn needs_counts(&self) -> bool {
        matches!(self, Self::Dfxp(_))
    }

    /// Updates `state` with a finished write, and chooses the scale of the next one.
    pub fn advance(
        &self,
        state: &mut PolicyState,
        request: &StoreRequest,
        report: &StoreReport,
    ) -> NextScale {
        match self {
            Self::Autoflex(autoflex) => {
                let prediction = autoflex.predict(&mut state.history, request, report);
                let full_scale = request.format.grid().full_scale();
                NextScale { shift: ceil_log2(prediction / full_scale), prediction: Some(prediction) }
            }
            Self::Delayed(delayed) => delayed.next_scale(&mut state.history, request, report),
            Self::Dfxp(dfxp) => {
                let change = dfxp.shift_change(&mut state.dfxp, report.counts.unwrap_or_default());
                NextScale::without_prediction(request.shift + change)
            }
            Self::CurrentMax | Self::Fixed => NextScale::without_prediction(request.shift),
        }
    }
}

impl Delayed {
    fn next_scale(&self, history: &mut Vec<f64>, request: &StoreRequest, report: &StoreReport) -> NextScale {
        // An infinity or a NaN says nothing about the range of later writes.
        if !report.finite() {
            return NextScale::without_prediction(request.shift);
        }
        push_to_window(history, report.largest(), self.window);
        let prediction = maximum(history) * power_of_two(self.margin.into());
        let highest_code = request.format.grid().largest();
        let shift = if prediction > 0.0 { ceil_log2(prediction / highest_code) } else { request.shift };
        NextScale { shift, prediction: Some(prediction) }
    }
}

impl Dfxp {
    /// Adds one write to the totals. Returns 1 to double the range, −1 to halve it, or 0 to keep it.
    fn shift_change(&self, totals: &mut DfxpTotals, counts: Counts) -> i32 {
        totals.writes += 1;
        totals.values += counts.values;
        totals.overflowed += counts.clipped;
        totals.overflowed_if_doubled += counts.in_top_bit;
        if totals.writes < self.interval {
            return 0;
        }
        let totals = std::mem::take(totals);
        let allowed_overflows = self.max_overflow * totals.values as f64;
        if totals.overflowed as f64 > allowed_overflows {
            1
        } else if totals.overflowed_if_doubled as f64 > allowed_overflows {
            0
        } else {
            -1
        }
    }
}
