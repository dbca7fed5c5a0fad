//! Scaling policies: how a site chooses its next scale.

use serde::{Deserialize, Serialize};

use super::autoflex::{Autoflex, ceil_log2, remember};
use super::{Counts, StoreReport, StoreRequest};
use crate::format::power_of_two;

/// A policy by name, as in a config.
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

/// Dynamic fixed point. The defaults are those of Courbariaux, Bengio and David's CIFAR-10 example.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dfxp {
    /// Writes between two decisions.
    pub interval: u64,
    /// The share of values that may overflow.
    pub max_overflow: f64,
}

impl Default for Dfxp {
    fn default() -> Self {
        Self { interval: 100, max_overflow: 1e-4 }
    }
}

/// The maximum of recent writes, before saturation, with a margin.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Delayed {
    pub window: usize,
    /// Bits of headroom.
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
    CurrentMax,
    Delayed(Delayed),
    Fixed,
}

/// What a policy remembers between writes. Checkpoints hold it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Memory {
    /// Recent maxima, oldest first.
    pub history: Vec<f64>,
    polled: Polled,
}

/// Totals since DFXP's last decision.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
struct Polled {
    writes: u64,
    values: u64,
    overflowed: u64,
    if_doubled: u64,
}

impl Policy {
    pub fn needs_counts(&self) -> bool {
        matches!(self, Self::Dfxp(_))
    }

    /// After a write: the next shift, not yet clamped, and the maximum that the policy expects.
    pub fn advance(
        &self,
        memory: &mut Memory,
        store: &StoreRequest,
        seen: &StoreReport,
    ) -> (i32, Option<f64>) {
        let grid = store.format.grid();
        match self {
            Self::Autoflex(autoflex) => {
                let expected = autoflex.predict(&mut memory.history, store, seen);
                (ceil_log2(expected / -grid.lowest), Some(expected))
            }
            // Infinity says nothing about the range to come.
            Self::Delayed(_) if !seen.finite() => (store.shift, None),
            Self::Delayed(Delayed { window, margin }) => {
                let expected =
                    remember(&mut memory.history, seen.largest(), *window) * power_of_two((*margin).into());
                (
                    if expected > 0.0 { ceil_log2(expected / grid.highest) } else { store.shift },
                    Some(expected),
                )
            }
            Self::Dfxp(dfxp) => {
                (store.shift + dfxp.poll(&mut memory.polled, seen.counts.unwrap_or_default()), None)
            }
            Self::CurrentMax | Self::Fixed => (store.shift, None),
        }
    }
}

impl Dfxp {
    /// The bits by which the range widens after this write.
    fn poll(&self, polled: &mut Polled, counts: Counts) -> i32 {
        polled.writes += 1;
        polled.values += counts.values;
        polled.overflowed += counts.overflowed;
        polled.if_doubled += counts.in_top_bit;
        if polled.writes < self.interval {
            return 0;
        }
        let Polled { values, overflowed, if_doubled, .. } = std::mem::take(polled);
        let too_many = |count: u64| count as f64 > self.max_overflow * values as f64;
        if too_many(overflowed) { 1 } else { -i32::from(!too_many(if_doubled)) }
    }
}
