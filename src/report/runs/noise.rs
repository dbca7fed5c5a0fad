//! Telling a difference between two settings from what their seeds alone would make.

use anyhow::{Result, bail};

use super::{Metric, Run, Spread, Status, identities, obstacles, student_t};
use crate::report::table::number;

/// That a difference beyond the noise is real, on one side.
const CONFIDENCE: f64 = 0.95;
/// Three seeds can agree closely by chance. So the noise is never taken to be less than this share of a loss or a
/// distance.
const LEAST_RELATIVE_NOISE: f64 = 0.003;

/// Refuses trials that differ in more than their numerics, as when the data changed between two sittings.
pub fn check_comparable(runs: &[Run]) -> Result<()> {
    let mut begun = runs.iter().zip(identities(runs)).filter(|(run, _)| run.has_begun());
    let Some((first, first_identity)) = begun.next() else { return Ok(()) };
    for (run, identity) in begun {
        let keys = obstacles(&first_identity, &identity).join(", ");
        if !keys.is_empty() {
            bail!(
                "{} and {} differ in {keys}, so the trials cannot be compared; make them all again with --overwrite",
                first.name,
                run.name
            );
        }
    }
    Ok(())
}

impl Metric {
    /// The one by which these runs are judged.
    pub fn deciding(runs: &[Run]) -> Self {
        let metrics = Self::of_quality(&Vec::from_iter(runs));
        metrics.into_iter().find(|&metric| metric != Self::Top5).unwrap_or(Self::RandomFeatures)
    }

    pub fn is_error_rate(self) -> bool {
        matches!(self, Self::Top1 | Self::Top5)
    }

    /// Of the results of those runs that finished.
    pub fn spread(self, runs: &[&Run]) -> Option<Spread> {
        Spread::of(
            runs.iter().filter(|run| run.status() == Status::Finished).filter_map(|run| self.last(run)),
        )
    }

    /// The least standard deviation between runs. An error rate has about that of counting the validation images.
    fn least_deviation(self, mean: f64, run: &Run) -> f64 {
        let images = run.record.data.as_ref().and_then(|data| data.val_images).unwrap_or(u64::MAX) as f64;
        match self.is_error_rate() {
            true => 0.5 * (mean * (100.0 - mean) / images).sqrt().max(100.0 / images),
            false => LEAST_RELATIVE_NOISE * mean.abs() / student_t(CONFIDENCE, 2),
        }
    }

    /// The largest difference that chance could well make between two means over so many `seeds`, from the runs of a `baseline`.
    pub fn noise(self, baseline: &[&Run], seeds: usize) -> f64 {
        self.spread(baseline).map_or(0.0, |Spread { count, mean, deviation, .. }| {
            let deviation = deviation.unwrap_or(0.0).max(self.least_deviation(mean, baseline[0]));
            student_t(CONFIDENCE, (count - 1).max(1)) * deviation * (2.0 / seeds as f64).sqrt()
        })
    }

    /// The result of a network that has learnt nothing. A distance has no such bound.
    pub fn untrained(self, run: &Run) -> Option<f64> {
        match self.is_error_rate() {
            // That loss is ln of the classes, and a guess is right for one of them.
            true => Some(run.untrained_loss().map_or(100.0, |loss| 100.0 * (1.0 - (-loss).exp()))),
            false => run.untrained_loss(),
        }
    }

    /// A value, or a difference of two, without its unit, among results of about this `size`.
    pub fn digits(self, value: f64, size: f64) -> String {
        let decimals =
            if self.is_error_rate() { 1 } else { (3.0 - size.log10().floor()).clamp(1.0, 8.0) as usize };
        number(value, decimals, false)
    }

    pub fn value_in_words(self, value: f64, size: f64) -> String {
        self.digits(value, size) + if self.is_error_rate() { "%" } else { "" }
    }

    pub fn difference_in_words(self, difference: f64, size: f64) -> String {
        self.digits(difference, size) + if self.is_error_rate() { " points" } else { "" }
    }

    pub fn in_words(self) -> String {
        match self {
            Self::Fid(_) => self.name(),
            _ => self.name().replace(" (%)", "").to_lowercase(),
        }
    }

    /// As in every CSV, an error is a fraction.
    pub fn cell(self, value: Option<f64>) -> String {
        let unit = if self.is_error_rate() { 100.0 } else { 1.0 };
        value.map_or(String::new(), |value| ((value / unit) as f32 + 0.0).to_string())
    }
}
