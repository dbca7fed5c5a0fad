//! How long a run takes.

use std::time::Duration;

use anyhow::Result;

use super::bench::bench;
use super::inheritance::parent;
use super::length::{batches_for, length};
use super::runtime;
use super::tasks::{self, Opening, TaskData};
use crate::config::{Config, Device, Settings};

/// An evaluation's pass has one product for each layer, where a training step has three.
const EVALUATION_SHARE: f64 = 1.0 / 3.0;

/// The warm-up steps and the timed ones of a benchmark. A GPU compiles its specialized kernels in its first steps.
pub fn usual_steps(device: Device) -> (usize, usize) {
    if let Device::Cuda(_) = device { (20, 200) } else { (2, 5) }
}

/// The classes, or the kinds of token, of a run's data.
pub fn classes_in_data(config: &Config) -> Result<usize> {
    Ok(TaskData::open(config, Opening::default())?.classes())
}

/// About how long a run takes on this machine, from the speed of a few of its steps.
pub fn estimate(config: &Config) -> Result<Duration> {
    let images = runtime::on_threads(config, || {
        let data = TaskData::open(config, Opening::default())?;
        let (task, _) = tasks::build(config, &*runtime::engine(config)?, data.classes())?;
        let batches_per_epoch = data.training_count().div_ceil(config.batch_size) as u64;
        let made_by_parent = parent::load(config, None)?.map_or(0, |parent| parent.state.counters.batches);
        let batches = length(config, &*task, batches_per_epoch).saturating_sub(made_by_parent);
        let period = config.eval_every.map_or(batches_per_epoch, |steps| batches_for(&*task, steps));
        let evaluated = batches.div_ceil(period) as f64 * data.validation_count() as f64;
        Ok(batches as f64 * config.batch_size as f64 + EVALUATION_SHARE * evaluated)
    })?;
    let typical = Settings::of(config)?.under(Settings::parse(config.kind.benchmark_settings)?);
    let (warmup, steps) = usual_steps(config.device);
    let speed = bench(&typical.resolve()?, warmup / 2, steps.div_ceil(2), false)?.images_per_second;
    Ok(Duration::try_from_secs_f64(images / speed).unwrap_or(Duration::from_secs(u32::MAX.into())))
}
