//! The rows of train.csv and eval.csv, as numbers.

use std::fmt;

/// One value of a row. It is displayed as the CSVs write it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Number {
    /// A whole number, such as a step.
    Count(u64),
    /// Any other. A CSV keeps the digits of a float32.
    Real(f64),
}

impl fmt::Display for Number {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Count(count) => count.fmt(out),
            Self::Real(value) => (value as f32).fmt(out),
        }
    }
}

/// What one step measured: a row of train.csv. A field is `None` if the model has no such figure.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct StepMetrics {
    /// The number of the step, from 1. A GAN counts its generator's steps.
    pub step: u64,
    /// The epoch of its last batch, from 1.
    pub epoch: u64,
    /// The rate that the schedule gave it.
    pub learning_rate: Option<f64>,
    /// The batch's mean cross-entropy, in nats.
    pub loss: Option<f64>,
    /// A language model's e^loss.
    pub perplexity: Option<f64>,
    /// The steps that a GAN's critic has taken so far.
    pub critic_steps: Option<u64>,
    /// The critic's last estimate of the Wasserstein distance.
    pub wasserstein: Option<f64>,
    /// The trailing median of that estimate.
    pub wasserstein_median: Option<f64>,
}

/// What one evaluation measured: a row of eval.csv. A field is `None` if the model has no such figure.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct EvaluationMetrics {
    /// The epoch of the last batch, from 1.
    pub epoch: u64,
    /// The steps taken so far.
    pub step: u64,
    /// The mean of this epoch's training losses. It is NaN before the first step.
    pub train_loss: Option<f64>,
    /// The mean cross-entropy on the validation split, in nats.
    pub val_loss: Option<f64>,
    /// The share of images or tokens, from 0 to 1, whose label did not score highest.
    pub top1_error: Option<f64>,
    /// The share whose label was not among the five highest scores.
    pub top5_error: Option<f64>,
    /// The validation images that could not be read.
    pub left_out: Option<u64>,
    /// A language model's e^val_loss.
    pub perplexity: Option<f64>,
    /// The Fréchet Inception distance of a GAN's samples from real images.
    pub fid: Option<f64>,
    /// The number of features that FID was taken on.
    pub fid_dims: Option<u64>,
    /// The same distance on the features of a random network, which needs no weights.
    pub random_feature_distance: Option<f64>,
    /// The steps that a GAN's critic has taken so far.
    pub critic_steps: Option<u64>,
    /// Whether the figures say nothing of the network, as after NaN. A warning says why. This is no column.
    pub has_diverged: bool,
}

type Columns = Vec<(&'static str, Number)>;

fn present(counts: &[(&'static str, Option<u64>)], reals: &[(&'static str, Option<f64>)]) -> Columns {
    let counts = counts.iter().filter_map(|&(name, count)| Some((name, Number::Count(count?))));
    let reals = reals.iter().filter_map(|&(name, real)| Some((name, Number::Real(real?))));
    counts.chain(reals).collect()
}

/// The cell of each of `names`, which is empty if `columns` has no such value.
fn cells(columns: Columns, names: &[&str]) -> Vec<String> {
    let value_of = |name: &&str| columns.iter().find(|column| column.0 == *name).map(|column| column.1);
    names.iter().map(|name| value_of(name).map_or(String::new(), |value| value.to_string())).collect()
}

impl StepMetrics {
    /// The values that it has, by their names in train.csv.
    pub fn columns(&self) -> Vec<(&'static str, Number)> {
        present(
            &[("step", Some(self.step)), ("epoch", Some(self.epoch)), ("critic_steps", self.critic_steps)],
            &[
                ("learning_rate", self.learning_rate),
                ("loss", self.loss),
                ("perplexity", self.perplexity),
                ("wasserstein", self.wasserstein),
                ("wasserstein_median", self.wasserstein_median),
            ],
        )
    }

    pub(crate) fn cells(&self, names: &[&str]) -> Vec<String> {
        cells(self.columns(), names)
    }
}

impl EvaluationMetrics {
    /// The values that it has, by their names in eval.csv.
    pub fn columns(&self) -> Vec<(&'static str, Number)> {
        present(
            &[
                ("epoch", Some(self.epoch)),
                ("step", Some(self.step)),
                ("left_out", self.left_out),
                ("fid_dims", self.fid_dims),
                ("critic_steps", self.critic_steps),
            ],
            &[
                ("train_loss", self.train_loss),
                ("val_loss", self.val_loss),
                ("top1_error", self.top1_error),
                ("top5_error", self.top5_error),
                ("perplexity", self.perplexity),
                ("fid", self.fid),
                ("random_feature_distance", self.random_feature_distance),
            ],
        )
    }

    pub(crate) fn cells(&self, names: &[&str]) -> Vec<String> {
        cells(self.columns(), names)
    }
}
