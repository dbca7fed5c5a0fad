//! How long a run is, in batches and in seconds.

use std::time::Duration;

use anyhow::Result;

use super::bench::bench;
use super::runtime;
use super::tasks::{self, Opening, Task, TaskData};
use crate::config::{Config, Settings};

/// An evaluation's pass has one product for each layer, where a training step has three.
const EVALUATION_SHARE: f64 = 1.0 / 3.0;

/// The batches that a run takes to make this many steps.
pub(super) fn batches_for(task: &dyn Task, steps: u64) -> u64 {
    // Past a schedule's first steps, the last rate is close enough for a progress bar.
    const EXACT_STEPS: u64 = 1_000_000;
    let exact = (0..steps.min(EXACT_STEPS)).map(|made| task.batches_after(made)).fold(0, u64::saturating_add);
    let later_steps = steps.saturating_sub(EXACT_STEPS);
    exact.saturating_add(later_steps.saturating_mul(task.batches_after(EXACT_STEPS + 1)))
}

/// The batches of the whole run.
pub(super) fn length(config: &Config, task: &dyn Task, batches_per_epoch: u64) -> u64 {
    let by_epochs = config.epochs.map(|epochs| epochs.saturating_mul(batches_per_epoch));
    let by_steps = config.max_steps.map(|steps| batches_for(task, steps));
    by_epochs.into_iter().chain(by_steps).min().unwrap_or(0)
}

/// About how long a run takes on this machine, from the speed of a few of its steps.
pub fn estimate(config: &Config) -> Result<Duration> {
    let images = runtime::on_threads(config, || {
        let data = TaskData::open(config, Opening::default())?;
        let (task, _) = tasks::build(config, &*runtime::engine(config)?, data.classes())?;
        let batches_per_epoch = data.training_count().div_ceil(config.batch_size) as u64;
        let made_by_parent = super::parent::load(config)?.map_or(0, |parent| parent.state.counters.batches);
        let batches = length(config, &*task, batches_per_epoch).saturating_sub(made_by_parent);
        let period = config.eval_every.map_or(batches_per_epoch, |steps| batches_for(&*task, steps));
        let evaluated = batches.div_ceil(period) as f64 * data.validation_count() as f64;
        Ok(batches as f64 * config.batch_size as f64 + EVALUATION_SHARE * evaluated)
    })?;
    let typical = Settings::of(config)?.under(Settings::parse(config.kind.benchmark_settings)?);
    let speed = bench(&typical.resolve()?, 1, 3, false)?.images_per_second;
    Ok(Duration::from_secs((images / speed) as u64))
}
