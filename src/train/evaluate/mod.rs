//! Evaluating a trained network, in its own format or another.

mod blame;
mod folder;
mod network;
mod rounded;

use std::path::Path;

use anyhow::Result;

pub use self::folder::check_folder;
pub use self::network::TrainedNetwork;
use super::divergence::Trouble;
use super::record::{Record, Status};
use super::runtime;
use super::tasks::Evaluation;
use super::trainer::{Hardware, Trainer};
use crate::config::Config;
use crate::engine::Engine;
use crate::nn::Pass;
use crate::support::error::Stop;
use crate::support::events::EvaluationMetrics;
use crate::support::ranks::ALONE;
use crate::support::warnings::RunWarnings;
use crate::support::{name_of, note, warn};

pub struct Evaluated {
    /// The names and the values of `format`, of the columns of eval.csv, and of `status`.
    pub cells: Vec<(&'static str, String)>,
    /// How the evaluation, or the run that it is of, diverged.
    pub divergence: Option<String>,
}

/// Scores a network that will not train on, so that its own sites can keep the statistics.
fn score(trainer: &Trainer, engine: &dyn Engine, most_batches: usize) -> Result<Evaluation> {
    let scored = trainer.evaluate_at(&trainer.sites, Hardware { engine, ranks: &ALONE }, most_batches);
    match scored.and_then(|evaluation| Pass::new(engine, &trainer.sites).flush().map(|()| evaluation)) {
        // A format without NaN or infinity ends the evaluation when it meets one.
        Err(error) if matches!(error.downcast_ref(), Some(Stop::Diverged(_))) => {
            let metrics = EvaluationMetrics { val_loss: Some(f64::NAN), ..EvaluationMetrics::default() };
            Ok(Evaluation { metrics, headline: String::new(), samples: None })
        }
        outcome => outcome,
    }
}

impl TrainedNetwork {
    /// Evaluates it under `config`. A `folder` gets the result and each site's statistics, as a run's does.
    pub fn evaluate(&self, config: &Config, folder: Option<&Path>) -> Result<Evaluated> {
        runtime::on_threads(config, || {
            let warnings = RunWarnings::begin();
            let engine = &*runtime::engine(config)?;
            let data = self.open_data(config)?;
            let mut trainer = self.load(config, engine, &data)?;
            config.model.input_summary().iter().for_each(note);
            rounded::describe(config, data.classes())?.iter().for_each(note);
            trainer.task.prepare_evaluation(&data, engine)?;
            let mut evaluation = score(&trainer, engine, usize::MAX)?;
            let evaluated = self.conclude(&trainer, &mut evaluation);

            // The search for a site to blame loads the network again, so this one's memory goes first.
            let columns = trainer.task.columns();
            let Trainer { sites, task, .. } = trainer;
            drop(task);
            let loss = evaluation.metrics.val_loss.filter(|_| evaluated.divergence.is_none());
            if let Some(loss) = loss {
                blame::explain_collapse(self, config, engine, &data, &sites, loss)?.iter().for_each(warn);
            }
            if let Some(path) = folder {
                let record = Record {
                    status: if evaluated.divergence.is_some() { Status::Diverged } else { Status::Finished },
                    message: evaluated.divergence.clone(),
                    warnings: warnings.take(),
                    engine: engine.describe(),
                    ..Record::default()
                };
                let results = folder::Results { data: &data, columns, evaluation, sites: &sites, record };
                folder::write(path, self, config, results)?;
            }
            Ok(evaluated)
        })
    }

    /// Says how the evaluation went, and gives its row.
    fn conclude(&self, trainer: &Trainer, evaluation: &mut Evaluation) -> Evaluated {
        let Trainer { config, data, task, counters, .. } = trainer;
        let training = &self.training;
        let metrics = &mut evaluation.metrics;
        (metrics.epoch, metrics.step) = (training.epoch, counters.step);
        // A network that was trained elsewhere has had no epoch here.
        metrics.train_loss.take_if(|_| training.epoch == 0);
        let [_, columns] = task.columns();
        let mut figures = metrics.cells(columns);
        let mut divergence = training.divergence.clone();
        match trainer.take_trouble(metrics.val_loss) {
            Some(Trouble { has_diverged: true, deed }) => {
                figures.fill(String::new());
                divergence = Some(format!("the evaluation {deed}"));
            }
            trouble => {
                trouble.iter().for_each(|trouble| warn(format_args!("the evaluation {}", trouble.deed)));
                note(format_args!("{} on {}: {}", config.title(), data.description(), evaluation.headline));
            }
        }
        let status = if divergence.is_some() { Status::Diverged } else { training.status };
        let mut cells = vec![
            ("format", config.numerics_name()),
            ("epoch", training.epoch.to_string()),
            ("step", counters.step.to_string()),
        ];
        cells.extend(columns.iter().copied().zip(figures));
        cells.push(("status", name_of(&status)));
        Evaluated { cells, divergence }
    }
}
