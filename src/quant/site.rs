//! A site: one use of one tensor, with its own scale, history and statistics.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::autoflex::initial_shift;
use super::exchange::{CastReport, StoreReport, StoreRequest};
use super::log2::ceil_log2;
use super::operand::OperandId;
use super::policy::{Policy, PolicyState};
use super::rules::{Choice, Role};
use super::tally::{SiteStatistics, bits_used};
use crate::support::error::Stop;
use crate::support::seed;

/// Measuring a write's noise costs more than the write itself. At one write in 256, that is under 1% of a run.
const NOISE_RARITY: u64 = 8;

/// The part of a site that changes as it is written. Checkpoints hold it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SiteState {
    /// The shift for the next write. It is unset until a policy has seen a tensor that is not all zero.
    shift: Option<i32>,
    /// The writes of the whole run. The tally counts only those of this epoch.
    writes: u64,
    #[serde(rename = "memory")]
    policy: PolicyState,
    pub tally: SiteStatistics,
}

/// What a site must measure before it can choose the scale of a write.
#[derive(Clone, Copy, PartialEq)]
pub enum Measurement {
    /// The site knows its scale, or its format has none.
    Nothing,
    /// The site has no scale yet, and Algorithm 1 needs this tensor's extremes to find one.
    FirstExtremes,
    /// The site's policy takes the scale of every write from that tensor's own extremes.
    EveryExtremes,
}

/// The statistics that are taken of a write, beside its counts.
#[derive(Clone, Copy)]
pub struct Sampling {
    /// Its rounding error, which takes a second run of its kernel.
    pub noise: bool,
    pub histogram: bool,
}

/// What it takes to round a tensor again as one of a site's writes did.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PastWrite {
    pub shift: i32,
    /// How many writes came before it, which decides its noise.
    pub number: u64,
}

/// One write of a traced site.
pub struct TracedWrite {
    /// e, if the site has a policy.
    pub exponent: Option<i32>,
    /// κ.
    pub scale: f64,
    /// Γ.
    pub max_mantissa: f64,
    /// The largest value in the policy's history after this write, if it keeps one.
    pub window_max: Option<f64>,
    /// χ, if the policy predicts the next maximum.
    pub prediction: Option<f64>,
    pub overflow: bool,
}

pub struct Site {
    pub name: String,
    pub layer: String,
    pub role: Role,
    /// Which operand it is, if that is its role.
    pub(super) operand: Option<OperandId>,
    pub choice: Choice,
    pub state: SiteState,
    /// The writes that the log has not yet taken. It is `None` unless the site is traced.
    pub trace: Option<Vec<TracedWrite>>,
    pub keeps_histogram: bool,
    /// The last write that it began.
    pub last_write: PastWrite,
    /// Whether its last write has yet to be recorded. Until then, it knows neither its next scale nor its next noise.
    awaits_report: bool,
    noise_seed: u64,
    /// Values are counted for the statistics on one write in this many, or never if this is 0.
    count_every: u64,
}

impl Site {
    pub fn new(name: String, layer: String, role: Role, choice: Choice, seed: u64, count_every: u64) -> Self {
        let noise_seed = seed::key(seed, &name, 0);
        Self {
            name,
            layer,
            role,
            operand: None,
            choice,
            state: SiteState::default(),
            trace: None,
            keeps_histogram: false,
            last_write: PastWrite::default(),
            awaits_report: false,
            noise_seed,
            count_every,
        }
    }

    pub fn awaits_report(&self) -> bool {
        self.awaits_report
    }

    pub fn forget_report(&mut self) {
        self.awaits_report = false;
    }

    /// Whether its next write can begin without a report or a measurement.
    pub fn knows_its_scale(&self) -> bool {
        !self.awaits_report && self.measurement_needed() == Measurement::Nothing
    }

    pub fn measurement_needed(&self) -> Measurement {
        match self.choice.policy {
            Some(Policy::CurrentMax) => Measurement::EveryExtremes,
            Some(_) if self.state.shift.is_none() => Measurement::FirstExtremes,
            _ => Measurement::Nothing,
        }
    }

    /// Chooses the next write's scale from the report of a measuring pass, which [`Self::measurement_needed`] asked for.
    pub fn measure(&mut self, report: &StoreReport) -> Result<()> {
        self.check_finite(report)?;
        // No scale suits a tensor that is all zero or not finite, so the site keeps what it has.
        if !report.finite() || report.largest() == 0.0 {
            return Ok(());
        }
        let format = self.choice.format;
        let shift = match self.measurement_needed() {
            Measurement::EveryExtremes => {
                self.clamp_shift(ceil_log2(report.largest() / format.grid().largest()))
            }
            _ => initial_shift(format, report, |shift| self.clamp_shift(shift)),
        };
        self.state.shift = Some(shift);
        Ok(())
    }

    /// Whether the write with this number in its epoch is sampled for the statistics. The first always is. Sites agree
    /// in this, so that most steps sample nothing and can be replayed.
    fn samples(&self, write: u64) -> bool {
        self.count_every > 0 && write.is_multiple_of(self.count_every)
    }

    fn samples_next(&self) -> bool {
        self.samples(self.state.tally.writes)
    }

    /// Whether the next write's rounding error is measured. That is done on every [`NOISE_RARITY`]th sampled one.
    fn samples_noise(&self) -> bool {
        let period = self.count_every.saturating_mul(NOISE_RARITY);
        self.choice.is_rounded() && self.samples_next() && self.state.tally.writes.is_multiple_of(period)
    }

    /// Whether its policy needs the counts of every write.
    pub fn always_counts(&self) -> bool {
        self.choice.policy.is_some_and(|policy| policy.needs_counts())
    }

    /// Whether its next so many writes need nothing but their own kernels.
    pub fn has_ordinary_writes(&self, count: u64) -> bool {
        self.knows_its_scale() && !(0..count).any(|ahead| self.samples(self.state.tally.writes + ahead))
    }

    /// Whether a parameter's site follows its updates.
    pub fn follows_updates(&self) -> bool {
        self.count_every > 0
    }

    /// Whether a weight's next write is sampled as an update. A weight's first write only initialises it, so its
    /// second is sampled too.
    pub fn samples_next_update(&self) -> bool {
        let is_first_update = self.state.writes == 1;
        self.samples_next() || (self.count_every > 0 && is_first_update)
    }

    /// The request for the next write.
    pub fn next_request(&self) -> StoreRequest {
        let Choice { format, rounding, .. } = self.choice;
        StoreRequest {
            rounding,
            noise_key: seed::key(self.noise_seed, "", self.state.writes),
            count: self.samples_next() || self.always_counts(),
            ..StoreRequest::nearest(format, self.state.shift.unwrap_or(self.clamp_shift(0)))
        }
    }

    /// Gives that request, and awaits its report.
    pub fn begin_write(&mut self) -> (StoreRequest, Sampling) {
        self.awaits_report = true;
        let histogram = self.keeps_histogram && self.samples_next();
        let request = self.next_request();
        self.last_write = PastWrite { shift: request.shift, number: self.state.writes };
        (request, Sampling { noise: self.samples_noise(), histogram })
    }

    /// Adds a finished write to the statistics and the trace, and lets the policy choose the next scale.
    pub fn record(&mut self, request: &StoreRequest, report: &StoreReport) -> Result<()> {
        self.record_write(request, report, bits_used(report.max_mantissa, &request.format.grid()))
    }

    /// As [`Self::record`], for a cast to the site's block format.
    pub fn record_cast(&mut self, request: &StoreRequest, report: &CastReport) -> Result<()> {
        let grid = self.choice.block.map_or(request.format.grid(), |block| block.element.grid());
        self.record_write(request, &report.as_store(), bits_used(report.largest_element.into(), &grid))
    }

    /// Keeps the scale at 2^shift from now on, whatever the site's policy was.
    pub fn hold_shift(&mut self, shift: i32) {
        self.choice.policy = Some(Policy::Fixed);
        self.state.shift = Some(shift);
    }

    /// Makes the next write round as this one did.
    pub fn repeat(&mut self, PastWrite { shift, number }: PastWrite) {
        self.state.writes = number;
        if self.choice.policy.is_some() {
            self.hold_shift(self.clamp_shift(shift));
        }
    }

    /// Makes the next write find its own scale. With a `number`, it has the noise of that write.
    pub fn forget_history(&mut self, number: Option<u64>) {
        self.state.shift = None;
        self.state.policy = PolicyState::default();
        self.state.writes = number.unwrap_or(self.state.writes);
    }

    fn record_write(&mut self, request: &StoreRequest, report: &StoreReport, bits_used: u64) -> Result<()> {
        self.awaits_report = false;
        self.check_finite(report)?;
        // A policy starts only once the site has its first scale.
        let active_policy = self.choice.policy.filter(|_| self.state.shift.is_some());
        self.state.writes += 1;
        self.state.tally.record(request, report, active_policy.is_some(), bits_used);

        let next_scale = active_policy.map(|policy| policy.advance(&mut self.state.policy, request, report));
        if let Some(next_scale) = &next_scale {
            self.state.shift = Some(self.clamp_shift(next_scale.shift));
        }
        if let Some(trace) = &mut self.trace {
            trace.push(TracedWrite {
                exponent: self.choice.policy.map(|_| request.format.exponent(request.shift)),
                scale: request.scale(),
                max_mantissa: report.max_mantissa,
                window_max: self.state.policy.history.iter().copied().reduce(f64::max),
                prediction: next_scale.and_then(|next_scale| next_scale.prediction),
                overflow: report.overflow,
            });
        }
        Ok(())
    }

    /// The nearest shift that the site's format has. A format without a scale has only 0.
    fn clamp_shift(&self, shift: i32) -> i32 {
        self.choice.format.shifts().map_or(0, |shifts| shift.clamp(*shifts.start(), *shifts.end()))
    }

    /// Ends the run as diverged if the site meets a value for which it has no code. A float without infinity
    /// saturates instead, which an integer does not.
    fn check_finite(&self, report: &StoreReport) -> Result<()> {
        let format = self.choice.format;
        let (cannot_hold, what) = match format.is_flex() {
            true => (!report.finite(), "NaN or infinity"),
            false => (report.extremes[0].is_nan() && !format.has_nan(), "NaN"),
        };
        if cannot_hold {
            return Err(
                Stop::Diverged(format!("{} met {what}, which {format} cannot hold", self.name)).into()
            );
        }
        Ok(())
    }
}
