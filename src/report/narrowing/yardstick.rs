//! Whether a trial trains as well as the baseline.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::config::diagnosis::NOISE_SEEDS;
use crate::config::sweep::Member;
use crate::report::runs::{Metric, Run, Spread, check_comparable};
use crate::support::error::usage;

pub struct Yardstick {
    pub(super) metric: Metric,
    /// How far behind the baseline a trial may end.
    pub(super) tolerance: f64,
    pub(super) is_noise: bool,
    /// Of the baseline's results.
    pub(super) spread: Spread,
    /// The result of a network that has learnt nothing.
    untrained: Option<f64>,
    pub(super) steps: u64,
}

/// A trial beside the baseline's runs with the same seeds.
#[derive(Clone, Copy)]
pub struct Comparison {
    pub passes: bool,
    /// The mean result, unless a run diverged.
    pub(super) value: Option<f64>,
    pub(super) baseline: f64,
    pub(super) bits_moved: Option<u64>,
    pub(super) baseline_bits_moved: Option<u64>,
}

impl Comparison {
    pub(super) fn gap(&self) -> Option<f64> {
        Some(self.value? - self.baseline)
    }
}

fn read<'a>(out: &Path, members: impl IntoIterator<Item = &'a Member>) -> Result<Vec<Run>> {
    members.into_iter().map(|member| Run::read(&out.join(&member.folder), member.folder.clone())).collect()
}

/// It is `None` unless they all finished with a result.
fn spread_of_all(metric: Metric, runs: &[Run]) -> Option<Spread> {
    metric
        .spread(&Vec::from_iter(runs))
        .filter(|spread| spread.count == runs.len() && spread.mean.is_finite())
}

fn spread_of_baseline(metric: Metric, runs: &[Run]) -> Result<Spread> {
    spread_of_all(metric, runs).with_context(|| {
        let cause =
            runs.iter().find_map(|run| run.record.message.as_deref()).unwrap_or("it was never evaluated");
        format!("the baseline has no result to compare with: {cause}")
    })
}

impl Yardstick {
    pub fn new(out: &Path, baseline: &[Member], tolerance: Option<f64>) -> Result<Self> {
        let runs = read(out, baseline)?;
        let metric = Metric::deciding(&runs);
        let spread = spread_of_baseline(metric, &runs)?;
        Ok(Self {
            metric,
            tolerance: tolerance.unwrap_or_else(|| metric.noise(&Vec::from_iter(&runs), NOISE_SEEDS)),
            is_noise: tolerance.is_none(),
            spread,
            untrained: metric.untrained(&runs[0]),
            steps: runs[0].record.step.saturating_sub(runs[0].start_step() as u64),
        })
    }

    /// Refuses a search that could show nothing, since a network that has learnt nothing would pass.
    pub fn check_learning(&self, baseline: &str) -> Result<()> {
        ensure!(
            self.untrained.is_none_or(|untrained| untrained - self.spread.mean > self.tolerance),
            usage(format!(
                "{baseline} itself ends within the tolerance of an untrained network, so almost any width would pass. Train for \
                 longer, or give a smaller --tolerance"
            ))
        );
        Ok(())
    }

    pub fn compare(&self, out: &Path, trial: &[Member], baseline: &[Member]) -> Result<Comparison> {
        let runs = read(out, trial.iter().chain(baseline))?;
        check_comparable(&runs)?;
        let (trial, of_baseline) = runs.split_at(trial.len());
        let value = spread_of_all(self.metric, trial).map(|spread| spread.mean);
        let baseline = spread_of_baseline(self.metric, of_baseline)?.mean;
        Ok(Comparison {
            passes: value.is_some_and(|value| value - baseline <= self.tolerance),
            value,
            baseline,
            bits_moved: trial[0].record.bits_moved,
            baseline_bits_moved: of_baseline[0].record.bits_moved,
        })
    }
}
