//! Each trial's result, and the noise that it is compared with.

use anyhow::{Context, Result};

use crate::config::diagnosis::{Diagnosis, Trial};
use crate::report::runs::{Metric, Run, Spread, Status, check_comparable};

pub struct TrialResult<'a> {
    pub trial: &'a Trial,
    /// Those with the seeds that all trials share.
    pub runs: Vec<&'a Run>,
    /// The worst of theirs.
    pub status: Status,
    pub spread: Option<Spread>,
}

impl TrialResult<'_> {
    /// The mean over the seeds, if they all finished with a result.
    pub fn value(&self) -> Option<f64> {
        self.spread
            .filter(|spread| spread.count == self.runs.len() && spread.mean.is_finite())
            .map(|spread| spread.mean)
    }
}

pub struct Results<'a> {
    /// Lower is better.
    pub metric: Metric,
    pub seeds: usize,
    /// In the order of the diagnosis.
    pub trials: Vec<TrialResult<'a>>,
    /// Over all of the baseline's seeds.
    pub baseline_spread: Option<Spread>,
    /// The largest difference between two trials that chance could well make.
    pub noise: f64,
}

impl<'a> Results<'a> {
    pub fn new(diagnosis: &'a Diagnosis, runs: &'a [Run]) -> Result<Self> {
        check_comparable(runs)?;
        let runs_of = |trial: &Trial| {
            let find = |folder: &str| runs.iter().find(|run| run.folder.ends_with(folder));
            trial
                .runs
                .iter()
                .map(|member| find(&member.folder).context("a trial's folder holds no run"))
                .collect::<Result<Vec<_>>>()
        };
        let of_baseline = runs_of(&diagnosis.trials[0])?;
        let metric = Metric::deciding(runs);
        let mut trials = Vec::new();
        for trial in &diagnosis.trials {
            let mut runs = runs_of(trial)?;
            runs.truncate(diagnosis.seeds);
            let status = runs.iter().map(|run| run.status()).max().unwrap_or_default();
            trials.push(TrialResult { trial, status, spread: metric.spread(&runs), runs });
        }

        let baseline_spread = metric.spread(&of_baseline);
        let noise = metric.noise(&of_baseline, diagnosis.seeds);
        Ok(Self { metric, seeds: diagnosis.seeds, trials, baseline_spread, noise })
    }

    pub fn baseline(&self) -> &TrialResult<'a> {
        &self.trials[0]
    }

    pub fn baseline_name(&self) -> &'a str {
        &self.baseline().trial.name
    }

    pub fn given(&self) -> &TrialResult<'a> {
        &self.trials[1]
    }

    /// The result of a network that has learnt nothing.
    pub fn untrained(&self) -> f64 {
        let worst = self.trials.iter().filter_map(TrialResult::value).fold(0.0, f64::max);
        // For a distance the worst trial stands for it, unless all are close to the baseline.
        self.metric
            .untrained(self.baseline().runs[0])
            .unwrap_or(worst.max(2.0 * self.baseline().value().unwrap_or(0.0)))
    }

    /// How far a trial ends ahead of an untrained network. That is 0 if it ends behind one, or diverged.
    pub fn progress(&self, result: &TrialResult) -> Option<f64> {
        let progress = result.value().map(|value| (self.untrained() - value).max(0.0));
        progress.or((result.status != Status::Failed).then_some(0.0))
    }

    /// How far a trial ends ahead of the settings as given, in what it has learnt.
    fn gain(&self, result: &TrialResult) -> Option<f64> {
        Some(self.progress(result)? - self.progress(self.given())?)
    }

    /// How far the settings as given end behind the baseline, if both have a result.
    pub fn gap(&self) -> Option<f64> {
        Some(self.given().value()? - self.baseline().value()?)
    }

    /// Whether the settings as given diverge, or end behind the baseline by more than noise.
    pub fn has_gap(&self) -> bool {
        self.gap().is_none_or(|gap| gap > self.noise)
    }

    /// The share of the gap to the baseline that a trial closes, if there is a gap.
    pub fn recovered(&self, result: &TrialResult) -> Option<f64> {
        let gap = self.gain(self.baseline()).filter(|&gap| gap > 0.0 && self.has_gap())?;
        Some(self.gain(result)? / gap)
    }

    /// Whether a trial has learnt more than the settings as given: by more than noise, or about as much as the baseline.
    pub fn helps(&self, result: &TrialResult) -> bool {
        let has_learnt_nothing = self.progress(self.given()) == Some(0.0);
        let least_gain = if has_learnt_nothing && self.matches_baseline(result) { 0.0 } else { self.noise };
        self.gain(result).is_some_and(|gain| gain > least_gain)
    }

    /// Whether a trial is within noise of the baseline, or ahead of it.
    pub fn matches_baseline(&self, result: &TrialResult) -> bool {
        result
            .value()
            .zip(self.baseline().value())
            .is_some_and(|(value, baseline)| value - baseline <= self.noise)
    }

    /// The best first.
    pub fn ranked(&self) -> Vec<&TrialResult<'a>> {
        let mut ranked = Vec::from_iter(&self.trials);
        let key = |result: &TrialResult| result.value().unwrap_or(f64::INFINITY);
        ranked.sort_by(|a, b| key(a).total_cmp(&key(b)));
        ranked
    }

    /// That of a usual result, which decides the digits of all.
    pub fn size(&self) -> f64 {
        self.baseline().value().unwrap_or(1.0)
    }

    /// A trial's result, or else how it ended.
    pub fn figure_of(&self, result: &TrialResult) -> String {
        let ending = if result.status == Status::Finished { "no result" } else { result.status.name() };
        result.value().map_or(ending.to_owned(), |value| self.metric.digits(value, self.size()))
    }
}
