//! How many batches a run takes, and what must happen within them.

use anyhow::{Result, ensure};

use super::tasks::Task;
use crate::config::Config;
use crate::support::error::usage;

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

/// Refuses a step to dump that is not among those that come after `steps_made`.
pub(super) fn check_dump_step(
    config: &Config,
    task: &dyn Task,
    batches_per_epoch: u64,
    steps_made: u64,
) -> Result<()> {
    let Some(step) = config.log.dump_step else { return Ok(()) };
    ensure!(
        step > steps_made,
        usage(format!(
            "step {step} is over, so nothing would be dumped; give a --dump-step after {steps_made}, or repeat the \
             run in another folder"
        ))
    );
    ensure!(
        batches_for(task, step) <= length(config, task, batches_per_epoch),
        usage(format!(
            "the run ends before step {step}, so nothing would be dumped; give an earlier --dump-step"
        ))
    );
    Ok(())
}

/// Refuses a new run that ends before it has done what its settings ask for.
pub(super) fn check_new_run(
    config: &Config,
    task: &dyn Task,
    batches_per_epoch: u64,
    steps_made: u64,
) -> Result<()> {
    let length = length(config, task, batches_per_epoch);
    let first_step = task.batches_after(0);
    ensure!(
        length >= first_step || length == 0,
        usage(format!(
            "this run ends after {length} critic steps, and the first generator step comes after {first_step}, so \
             the generator would not train. Raise --epochs, or lower wgan.long_critic_steps"
        ))
    );
    check_dump_step(config, task, batches_per_epoch, steps_made)
}
