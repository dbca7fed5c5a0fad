//! What is trained for. A task owns its networks, its use of a batch, its loss and its metrics.

mod classifier;
mod counters;
mod data;
mod gan;
mod language;
mod task;

use anyhow::{Context, Result};

pub use counters::Counters;
pub use data::{Opening, TaskBatch, TaskData, TrainingBatches};
pub use task::{Evaluation, Step, Task};

use super::runtime;
use crate::config::Config;
use crate::engine::Engine;
use crate::models::Objective;
use crate::nn::{Architecture, Init, Network, Pass, Sites};
use crate::quant::Quantizer;
use classifier::Classifier;
use gan::Gan;
use language::LanguageModel;

/// A config's task with freshly initialised networks, and the sites that store their tensors.
pub fn build(config: &Config, engine: &dyn Engine, classes: usize) -> Result<(Box<dyn Task>, Sites)> {
    config.check_memory_to_evaluate(classes)?;
    runtime::check_room(config, engine, classes, false)?;
    assemble(config, engine, config.architectures(classes)?)
}

/// As [`build`], for networks that a checkpoint is about to fill. It reads no file of first weights.
pub fn build_for_checkpoint(
    config: &Config,
    engine: &dyn Engine,
    classes: usize,
) -> Result<(Box<dyn Task>, Sites)> {
    config.check_memory_to_evaluate(classes)?;
    runtime::check_room(config, engine, classes, false)?;
    let mut architectures = config.architectures(classes)?;
    architectures.iter_mut().for_each(Architecture::forget_given_values);
    assemble(config, engine, architectures)
}

/// As [`build`], for an engine whose tensors have no values.
pub fn build_without_values(
    config: &Config,
    engine: &dyn Engine,
    classes: usize,
) -> Result<(Box<dyn Task>, Sites)> {
    let mut architectures = config.architectures(classes)?;
    let parameters = architectures.iter_mut().flat_map(|architecture| &mut architecture.parameters);
    parameters.for_each(|parameter| parameter.init = Init::Constant(0.0));
    assemble(config, engine, architectures)
}

fn assemble(
    config: &Config,
    engine: &dyn Engine,
    architectures: Vec<Architecture>,
) -> Result<(Box<dyn Task>, Sites)> {
    let sites = Quantizer::new(config.rules(), config.seed, config.watch(&architectures)).into();
    let pass = Pass::new(engine, &sites);
    let create = |architecture| Network::new(architecture, &pass, config.seed, config.master_weights);
    let mut networks = architectures.into_iter().map(create).collect::<Result<Vec<_>>>()?;
    let input = config.input.clone().context("`[input]` is missing");
    let config = config.clone();
    let task: Box<dyn Task> = match config.model.objective() {
        Objective::Classify { calibration_share } => {
            Box::new(Classifier { config, input: input?, calibration_share, network: networks.remove(0) })
        }
        Objective::Generate(settings) => {
            let generator = networks.remove(0);
            let critic = networks.remove(0);
            Box::new(Gan { config, input: input?, settings, generator, critic, evaluator: None })
        }
        Objective::PredictTokens(sampling) => {
            Box::new(LanguageModel { config, sampling, network: networks.remove(0) })
        }
    };
    Ok((task, sites))
}
