//! A few steps of training and one evaluation, with nothing written to disk.

use std::collections::BTreeMap;

use anyhow::Result;
use candle_core::Tensor;
use image::RgbImage;

use super::checkpoint::{Learnt, learnt_tensors, to_pytorch};
use super::tasks::{self, Counters, Opening, TaskData};
use crate::config::Config;
use crate::engine::Engine;
use crate::nn::Pass;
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
    let (mut task, sites) = tasks::build(config, engine, data.classes())?;
    let pass = Pass::new(engine, &sites).among(ranks);
    let mut counters = Counters::default();
    let mut losses = Vec::new();
    for batch in data.training_batches(config, ranks, 0).take(batches) {
        counters.begin_batch(u64::MAX);
        let step = task.train(&pass, &mut counters, &batch?)?;
        losses.extend(step.map(|step| step.headline.1));
    }

    let mut tensors = BTreeMap::new();
    for Learnt { name, tensor, rank, .. } in learnt_tensors(engine, &task.networks())? {
        tensors.insert(name, (to_pytorch(&tensor, rank)?, tensor.shift()));
    }
    let evaluation = task.evaluate(&pass, &counters, &data)?;
    let [_, columns] = task.columns();
    let cells = columns.iter().copied().zip(evaluation.cells).collect();
    Ok(ShortRun { losses, tensors, evaluation: cells, samples: evaluation.samples })
}
