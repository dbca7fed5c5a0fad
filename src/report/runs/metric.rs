//! The quantities that runs are compared by.

use super::run::{Evaluation, Run};
use crate::config::FOREIGN_MODEL;
use crate::metrics::wasserstein::WINDOW;
use crate::report::chart::Point;
use crate::train::divergence::last_loss;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Metric {
    Top5,
    Top1,
    /// Over this many features (0 if not recorded). Different sizes cannot be compared.
    Fid(u64),
    RandomFeatures,
    Wasserstein,
    TrainingLoss,
    ValidationLoss,
    Perplexity,
}

impl Metric {
    pub fn name(self) -> String {
        match self {
            Self::Top1 => "Top-1 error (%)",
            Self::Top5 => "Top-5 error (%)",
            Self::Fid(0 | 2048) => "FID",
            Self::Fid(dims) => return format!("FID ({dims} features)"),
            Self::RandomFeatures => "Random-feature distance",
            Self::Wasserstein => "Wasserstein estimate",
            Self::TrainingLoss => "Training loss",
            Self::ValidationLoss => "Validation loss",
            Self::Perplexity => "Perplexity",
        }
        .to_owned()
    }

    /// The name in a figure's file name.
    pub fn slug(self) -> String {
        match self {
            Self::Top1 => "top1-error",
            Self::Top5 => "top5-error",
            Self::Fid(0 | 2048) => "fid",
            Self::Fid(dims) => return format!("fid{dims}"),
            Self::RandomFeatures => "random-feature-distance",
            Self::Wasserstein => "wasserstein",
            Self::TrainingLoss => "training-loss",
            Self::ValidationLoss => "validation-loss",
            Self::Perplexity => "perplexity",
        }
        .to_owned()
    }

    /// The measures of quality that these runs of one model have, the paper's first.
    pub fn of_quality(runs: &[&Run]) -> Vec<Self> {
        let rows = || runs.iter().flat_map(|run| &run.evaluations);
        let mut metrics = vec![Self::Top1];
        match runs.first().map(|run| run.setting("model")) {
            Some("wgan") => {
                metrics = rows().filter(|row| row.fid.is_some()).map(Self::fid_of).collect();
                if rows().any(|row| row.fid.is_none() && row.random_feature_distance.is_some()) {
                    metrics.push(Self::RandomFeatures);
                }
            }
            Some(FOREIGN_MODEL) => {
                metrics = vec![Self::Top1, Self::Top5, Self::ValidationLoss, Self::Perplexity];
                metrics.retain(|metric| rows().any(|row| metric.at(row).is_some()));
            }
            Some("gpt") => metrics = vec![Self::ValidationLoss, Self::Perplexity],
            Some("alexnet") if rows().any(|row| row.top5_error.is_some()) => metrics.push(Self::Top5),
            _ => {}
        }
        metrics.sort();
        metrics.dedup();
        metrics
    }

    fn fid_of(row: &Evaluation) -> Self {
        Self::Fid(row.fid_dims.unwrap_or(0.0) as u64)
    }

    fn at(self, row: &Evaluation) -> Option<f64> {
        let value = match self {
            Self::Top1 => row.top1_error.map(|error| 100.0 * error),
            Self::Top5 => row.top5_error.map(|error| 100.0 * error),
            Self::Fid(_) => row.fid.filter(|_| Self::fid_of(row) == self),
            Self::RandomFeatures => row.random_feature_distance,
            Self::ValidationLoss => row.val_loss,
            Self::Perplexity => row.perplexity,
            Self::TrainingLoss => row.train_loss,
            Self::Wasserstein => None,
        };
        value.filter(|_| !row.has_diverged)
    }

    /// The metric against [the run's progress](Run::progress_at), or against the generator step for the Wasserstein estimate.
    pub fn series(self, run: &Run) -> Vec<Point> {
        let steps = run.steps.iter();
        match self {
            // A trailing window belongs at its middle. It is shorter during the first steps.
            Self::Wasserstein => steps
                .filter_map(|row| {
                    Some((row.step - (row.step.min(WINDOW as f64) - 1.0) / 2.0, row.wasserstein_median?))
                })
                .collect(),
            Self::TrainingLoss => steps.filter_map(|row| Some((run.progress_at(row), row.loss?))).collect(),
            _ => run.evaluations.iter().filter_map(|row| Some((row.progress, self.at(row)?))).collect(),
        }
    }

    /// The latest value: never the best, which would flatter a noisy format.
    pub fn last(self, run: &Run) -> Option<f64> {
        match self {
            Self::Wasserstein => run.steps.last()?.wasserstein_median,
            Self::TrainingLoss if run.is_foreign() => {
                let losses = Vec::from_iter(run.steps.iter().filter_map(|step| step.loss));
                (!losses.is_empty()).then(|| last_loss(&losses))
            }
            _ => self.at(run.evaluations.last()?),
        }
    }
}

/// A summary of one value over seeds.
#[derive(Clone, Copy)]
pub struct Spread {
    pub count: usize,
    pub mean: f64,
    /// The sample standard deviation, which one value does not have.
    pub deviation: Option<f64>,
    pub least: f64,
    pub most: f64,
}

/// The value that Student's t stays under with this probability.
pub fn student_t(probability: f64, degrees_of_freedom: usize) -> f64 {
    distrs::StudentsT::ppf(probability, degrees_of_freedom as f64)
}

impl Spread {
    /// The ends of the mean's 95% confidence interval, which one value does not have.
    pub fn interval(self) -> Option<[f64; 2]> {
        let reach = self.deviation? * student_t(0.975, self.count - 1) / (self.count as f64).sqrt();
        Some([self.mean - reach, self.mean + reach])
    }

    /// Whether these differences could well be those of chance: their interval holds zero.
    pub fn is_within_noise(self) -> bool {
        self.interval().is_some_and(|[low, high]| low <= 0.0 && 0.0 <= high)
    }

    pub fn of(values: impl IntoIterator<Item = f64>) -> Option<Self> {
        let values: Vec<f64> = values.into_iter().collect();
        let least = values.iter().copied().reduce(f64::min)?;
        let most = values.iter().copied().reduce(f64::max)?;
        let count = values.len();
        let mean = values.iter().sum::<f64>() / count as f64;
        let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
        let deviation = (count > 1).then(|| (squares / (count - 1) as f64).sqrt());
        Some(Self { count, mean, deviation, least, most })
    }
}
