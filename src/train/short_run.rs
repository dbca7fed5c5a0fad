//! A few steps of training and one evaluation, with nothing written to disk.

use std::collections::BTreeMap;

use anyhow::Result;
use candle_core::Tensor;
use image::RgbImage;

use super::checkpoint::{Learnt, learnt_tensors, to_pytorch};
use super::tasks::{Opening, TaskData};
use super::trainer::{FirstWeights, Hardware, Trainer};
use crate::config::Config;
use crate::engine::Engine;
use crate::support::ranks::Ranks;

/// What a short run computed.
pub struct ShortRun {
    /// Each step's loss or Wasserstein estimate.
    pub losses: Vec<f64>,
    /// What a checkpoint would hold: each tensor's codes in PyTorch's layout, and its shift.
    pub tensors: BTreeMap<String, (Tensor, i32)>,
    /// The cells of eval.csv, by column.
    pub evaluation: BTreeMap<&'static str, String>,
    pub samples: Option<RgbImage>,
}

/// Trains on this many batches, and evaluates.
pub fn short_run(config: &Config, engine: &dyn Engine, ranks: &Ranks, batches: usize) -> Result<ShortRun> {
    let data = TaskData::open(config, Opening::default())?;
    let classes = data.classes();
    let mut trainer = Trainer::new(config, engine, data, classes, FirstWeights::New)?;
    trainer.has_epochs = false;
    // Several short runs may share one pool.
    trainer.owns_threads = false;
    let hardware = Hardware { engine, ranks };
    let mut losses = Vec::new();
    for _ in 0..batches {
        let batch = trainer.next_batch(ranks)?;
        losses.extend(trainer.learn(hardware, &batch, None)?.map(|step| step.headline.1));
    }

    let mut tensors = BTreeMap::new();
    for Learnt { name, tensor, rank, .. } in learnt_tensors(engine, &trainer.task.networks())? {
        tensors.insert(name, (to_pytorch(&tensor, rank)?, tensor.shift()));
    }
    let evaluation = trainer.evaluate(hardware)?;
    let [_, columns] = trainer.task.columns();
    let cells = columns.iter().copied().zip(evaluation.metrics.cells(columns)).collect();
    Ok(ShortRun { losses, tensors, evaluation: cells, samples: evaluation.samples })
}

/// Takes so many steps, with one batch for all, and calls `after_step` after each.
#[cfg(all(test, feature = "cuda"))]
pub fn steps_on_one_batch(
    config: &Config,
    engine: &dyn Engine,
    ranks: &Ranks,
    steps: usize,
    after_step: &mut dyn FnMut(),
) -> Result<()> {
    let data = TaskData::open(config, Opening::default())?;
    let batches = data.training_batches(config, ranks, 0).take(1).collect::<Result<_>>()?;
    let mut trainer = Trainer::new(config, engine, data, config.model.usual_classes(), FirstWeights::New)?;
    trainer.has_epochs = false;
    trainer.cycle_through(batches);
    (0..steps).try_for_each(|_| trainer.step(Hardware { engine, ranks }).map(|_| after_step()))
}
