//! The writes that may explain a divergence: those that went far out of range, or met NaN or infinity.

use super::exchange::{StoreReport, StoreRequest};
use super::rules::Role;
use super::site::Site;
use crate::format::AnyFormat;

/// A format that saturates is in trouble only when a value is this many times its limit. Policies let smaller
/// overflows happen in healthy runs.
const SERIOUS_OVERFLOW: f64 = 2.0;
/// Only the first incidents matter, and an evaluation could make new ones without end.
const MOST_INCIDENTS: usize = 1 << 14;

#[derive(Clone, Debug)]
pub struct Incident {
    pub site: String,
    pub role: Role,
    pub format: AnyFormat,
    /// Whether a policy chose the site's scale.
    pub is_scaled: bool,
    /// The largest magnitude before rounding, which may be NaN or infinite.
    pub value: f64,
    /// The largest magnitude that the site could hold in that write.
    pub limit: f64,
    /// Whether NaN or infinity was met or stored, as opposed to a value being clipped.
    pub is_non_finite: bool,
}

impl Incident {
    /// What went wrong in this write, if anything did.
    pub fn of(site: &Site, request: &StoreRequest, report: &StoreReport) -> Option<Self> {
        let limit = request.format.grid().largest() * request.scale();
        let value = if report.extremes[0].is_nan() { f64::NAN } else { report.largest() };
        let is_non_finite = !value.is_finite() || !report.max_mantissa.is_finite();
        (is_non_finite || value > SERIOUS_OVERFLOW * limit).then(|| Self {
            site: site.name.clone(),
            role: site.role,
            format: site.choice.named_format(),
            is_scaled: site.choice.policy.is_some(),
            value,
            limit,
            is_non_finite,
        })
    }

    /// Parameters are written side by side, in no fixed order. This is where one of their sites stands among them.
    fn rank_among_parameters(&self) -> Option<(usize, &str)> {
        let parts = [".gradient", ".state", "_moment"];
        let rank = parts.iter().position(|part| self.site.contains(part)).unwrap_or(parts.len());
        (!matches!(self.role, Role::Activation | Role::Delta | Role::Operand)).then_some((rank, &self.site))
    }
}

/// In the order in which they happened.
#[derive(Default)]
pub struct Incidents {
    non_finite: Vec<Incident>,
    clipped: Vec<Incident>,
}

impl Incidents {
    pub fn push(&mut self, incident: Incident) {
        let list = if incident.is_non_finite { &mut self.non_finite } else { &mut self.clipped };
        if list.len() < MOST_INCIDENTS {
            list.push(incident);
        }
    }

    /// The first NaN or infinity, or else the first value that was clipped. Threads do not change the answer.
    pub fn into_first(self) -> Option<Incident> {
        let list = if self.non_finite.is_empty() { self.clipped } else { self.non_finite };
        let of_parameters = list.iter().take_while(|incident| incident.rank_among_parameters().is_some());
        of_parameters.min_by_key(|incident| incident.rank_among_parameters()).or(list.first()).cloned()
    }
}
