//! One use of one tensor, with its own scale and history.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::autoflex::{ceil_log2, initial_shift};
use super::plan::{Choice, Role};
use super::policy::{Memory, Policy};
use super::tally::Tally;
use super::{StoreReport, StoreRequest};
use crate::support::error::Stop;
use crate::support::seed;

/// All that a site has learnt. Checkpoints hold it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SiteState {
    /// Unset until the first write that is not all zero.
    shift: Option<i32>,
    writes: u64,
    memory: Memory,
    pub tally: Tally,
}

/// What a site must know before it can choose the scale of a write.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Nothing,
    /// The extremes of this tensor, for Algorithm 1.
    FirstExtremes,
    /// The extremes of this tensor, as for every tensor that it will store.
    EveryExtremes,
}

pub struct Site {
    pub name: String,
    pub layer: String,
    pub role: Role,
    pub choice: Choice,
    pub state: SiteState,
    /// Per-step rows for trace.csv that nobody has collected yet, if the site is traced.
    pub trace: Option<Vec<[String; 7]>>,
    pub keeps_histogram: bool,
    noise_seed: u64,
    /// Values are counted on one write in so many, at a phase that spreads the cost over the steps.
    count_every: u64,
    count_phase: u64,
}

impl Site {
    /// The cells of a row of [`Self::trace`].
    pub const TRACE_COLUMNS: [&str; 7] =
        ["exponent", "scale", "gamma", "phi", "window_max", "prediction", "overflow"];

    pub fn new(name: String, layer: String, role: Role, choice: Choice, seed: u64, count_every: u64) -> Self {
        let (noise_seed, count_phase) =
            (seed::key(seed, &name, 0), seed::key(0, &name, 0) % count_every.max(1));
        let state = SiteState::default();
        Self {
            name,
            layer,
            role,
            choice,
            state,
            trace: None,
            keeps_histogram: false,
            noise_seed,
            count_every,
            count_phase,
        }
    }

    pub fn need(&self) -> Need {
        match self.choice.policy {
            Some(Policy::CurrentMax) => Need::EveryExtremes,
            Some(_) if self.state.shift.is_none() => Need::FirstExtremes,
            _ => Need::Nothing,
        }
    }

    fn clamp(&self, shift: i32) -> i32 {
        self.choice.format.shifts().map_or(0, |shifts| shift.clamp(*shifts.start(), *shifts.end()))
    }

    fn check_finite(&self, seen: &StoreReport) -> Result<()> {
        match self.choice.format {
            format if format.is_flex() && !seen.finite() => {
                Err(Stop::Diverged(format!("{} met NaN or infinity, which {format} cannot hold", self.name))
                    .into())
            }
            _ => Ok(()),
        }
    }

    /// Meets the site's [`Need`] with what a measuring pass saw.
    pub fn measure(&mut self, seen: &StoreReport) -> Result<()> {
        self.check_finite(seen)?;
        if seen.finite() && seen.largest() > 0.0 {
            self.state.shift = Some(match self.need() {
                Need::EveryExtremes => {
                    self.clamp(ceil_log2(seen.largest() / self.choice.format.grid().highest))
                }
                _ => initial_shift(self.choice.format, seen, |shift| self.clamp(shift)),
            });
        }
        Ok(())
    }

    /// Whether the next write is one whose values go into the statistics. An epoch's first always is.
    pub fn samples_next(&self) -> bool {
        let writes = self.state.tally.writes;
        self.count_every > 0 && (writes == 0 || writes % self.count_every == self.count_phase)
    }

    /// As [`Self::samples_next`] for a weight, whose very first write is not an update.
    pub fn samples_next_update(&self) -> bool {
        self.samples_next() || (self.count_every > 0 && self.state.writes == 1)
    }

    /// How to store the next write.
    pub fn store(&self) -> StoreRequest {
        let Choice { format, rounding, policy } = self.choice;
        StoreRequest {
            format,
            shift: self.state.shift.unwrap_or(self.clamp(0)),
            rounding,
            noise_key: seed::key(self.noise_seed, "", self.state.writes),
            measure_only: false,
            count: self.samples_next() || policy.is_some_and(|policy| policy.needs_counts()),
        }
    }

    /// Learns from a write.
    pub fn record(&mut self, store: &StoreRequest, seen: &StoreReport) -> Result<()> {
        self.check_finite(seen)?;
        let active = self.choice.policy.filter(|_| self.state.shift.is_some());
        self.state.writes += 1;
        self.state.tally.record(store, seen, active.is_some());
        let mut prediction = None;
        if let Some(policy) = active {
            let shift;
            (shift, prediction) = policy.advance(&mut self.state.memory, store, seen);
            self.state.shift = Some(self.clamp(shift));
        }
        if let Some(trace) = &mut self.trace {
            let cell = |value: Option<f64>| value.map_or(String::new(), |value| (value as f32).to_string());
            trace.push([
                cell(self.choice.policy.map(|_| store.format.exponent(store.shift).into())),
                store.scale().to_string(),
                cell(Some(seen.max_mantissa)),
                cell(Some(seen.max_mantissa * store.scale())),
                cell(self.state.memory.history.iter().copied().reduce(f64::max)),
                cell(prediction),
                u8::from(seen.overflow).to_string(),
            ]);
        }
        Ok(())
    }
}
