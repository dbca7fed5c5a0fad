//! What the training loop needs from a task.

use anyhow::Result;
use image::RgbImage;

use super::counters::Counters;
use super::data::{TaskBatch, TaskData};
use crate::engine::Engine;
use crate::nn::{Network, Pass};
use crate::support::events::{EvaluationMetrics, StepMetrics};

/// One step, for train.csv.
pub struct Step {
    /// The trainer fills in the step and the epoch.
    pub metrics: StepMetrics,
    /// A name and a value for the progress line.
    pub headline: (&'static str, f64),
}

/// One evaluation, for eval.csv.
pub struct Evaluation {
    /// The trainer fills in the epoch and the step.
    pub metrics: EvaluationMetrics,
    pub headline: String,
    pub samples: Option<RgbImage>,
}

pub trait Task: Send {
    /// The columns of train.csv and of eval.csv, after those of the step and the epoch.
    fn columns(&self) -> [&'static [&'static str]; 2];

    fn networks(&mut self) -> Vec<&mut Network>;

    /// Gets what evaluation needs beyond the data, and names it for a resume to compare.
    fn prepare_evaluation(&mut self, _data: &TaskData, _engine: &dyn Engine) -> Result<String> {
        Ok(String::new())
    }

    /// As `prepare_evaluation`, for a run that goes on and for which that returned `began_with`.
    fn resume_evaluation(
        &mut self,
        _began_with: &str,
        data: &TaskData,
        engine: &dyn Engine,
    ) -> Result<String> {
        self.prepare_evaluation(data, engine)
    }

    /// The batches that come between `made` steps and the next.
    fn batches_after(&self, _made: u64) -> u64 {
        1
    }

    /// Learns from one batch, which `counters` already counts. Returns the step if one was completed.
    fn train(&mut self, pass: &Pass, counters: &mut Counters, batch: &TaskBatch) -> Result<Option<Step>>;

    /// Scores the networks, on no more than so many batches if they have a loss.
    fn evaluate(
        &self,
        pass: &Pass,
        counters: &Counters,
        data: &TaskData,
        most_batches: usize,
    ) -> Result<Evaluation>;

    /// A sample for the run's folder, if the task writes text. It has sites of its own, so it never changes training.
    fn write_text(&self, _pass: &Pass, _data: &TaskData) -> Result<Option<String>> {
        Ok(None)
    }
}
