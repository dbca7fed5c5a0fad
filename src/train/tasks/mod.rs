//! What is trained for. A task owns its networks, its use of a batch, its loss and its metrics.

mod classifier;
mod counters;
mod gan;
mod task;

use anyhow::Result;

pub use counters::Counters;
pub use task::{Step, Task};

use crate::config::Config;
use crate::engine::Engine;
use crate::models::Objective;
use crate::nn::{Network, Pass};
use crate::quant::Quantizer;
use classifier::Classifier;
use gan::Gan;

/// A config's task with freshly initialised networks, and the sites that store their tensors.
pub fn build(config: &Config, engine: &dyn Engine, classes: usize) -> Result<(Box<dyn Task>, Quantizer)> {
    config.check_memory(classes)?;
    let architectures = config.architectures(classes)?;
    let quantizer = Quantizer::new(config.plan(), config.seed, config.watch(&architectures));
    let pass = Pass::new(engine, &quantizer);
    let create = |architecture| Network::new(architecture, &pass, config.seed, config.master_weights);
    let mut networks = architectures.into_iter().map(create).collect::<Result<Vec<_>>>()?;
    let config = config.clone();
    let task: Box<dyn Task> = match config.model.objective() {
        Objective::Classify { calibration_share } => {
            Box::new(Classifier { config, calibration_share, network: networks.remove(0) })
        }
        Objective::Generate(settings) => {
            let generator = networks.remove(0);
            let critic = networks.remove(0);
            Box::new(Gan { config, settings, generator, critic, evaluator: None })
        }
    };
    Ok((task, quantizer))
}
