//! Going on from a checkpoint, unless that would change the run's result.

use std::collections::BTreeMap;

use anyhow::Result;

use super::{Job, Run};
use crate::engine::ARITHMETIC_VERSION;
use crate::train::checkpoint::Checkpoint;
use crate::train::dump;
use crate::train::folder::refuse_conflicts;
use crate::train::length::check_dump_step;
use crate::train::logs::{LogPosition, Logs};
use crate::train::record::{Record, Status};
use crate::train::tasks::{Counters, Opening};

/// What a resumed run needs from its checkpoint before it can open its data and make its task.
#[derive(Default)]
pub(super) struct Earlier {
    /// What it has scored its samples with, if it has scored any.
    pub feature_network: Option<String>,
    pub opening: Opening,
}

impl Earlier {
    /// A checkpoint that cannot be read is left for the resume itself to explain.
    pub fn read(job: &Job) -> Self {
        let Ok(checkpoint) = Checkpoint::load(job.folder) else { return Self::default() };
        let opening = checkpoint.opening();
        Self {
            feature_network: Some(checkpoint.state.feature_network)
                .filter(|feature_network| !feature_network.is_empty()),
            opening,
        }
    }
}

impl Run<'_> {
    fn check_resumption(&self, Checkpoint { config: earlier, state, .. }: &Checkpoint) -> Result<()> {
        let mut conflicts = self.job.config.conflicts(earlier)?;
        if conflicts.is_empty() && state.data_fingerprint != self.trainer.data.fingerprint() {
            let examples = self.job.config.model.examples().plural();
            conflicts.push(format!(
                "data ({}) holds other {examples} than the run began with",
                self.job.config.data
            ));
        }
        if conflicts.is_empty() && state.feature_network != self.feature_network {
            conflicts.push(
                "FID would be measured with other Inception weights or statistics than the run began with, if it \
                 had any (`flextrain eval --inception FILE` scores a run with any weights)"
                    .into(),
            );
        }
        let Counters { batches, step, since_step, epoch, .. } = state.counters;
        if self
            .job
            .config
            .epochs
            .is_some_and(|epochs| batches > epochs.saturating_mul(self.trainer.batches_per_epoch()))
        {
            conflicts.push(format!("epochs is less than the {} that the run has begun", epoch + 1));
        }
        if self.job.config.max_steps.is_some_and(|limit| (step, since_step) > (limit, 0)) {
            conflicts.push(format!(
                "max_steps ends before the run's checkpoint, which is at or after step {step}"
            ));
        }
        refuse_conflicts(self.job.folder, &conflicts)?;
        let dump_step = self.job.config.log.dump_step;
        let is_dumped = dump_step.is_some_and(|step| self.job.folder.join(dump::file_name(step)).exists());
        if dump_step != earlier.log.dump_step && !is_dumped {
            check_dump_step(self.job.config, &*self.trainer.task, self.trainer.batches_per_epoch(), step)?;
        }
        Ok(())
    }

    /// Changes nothing on disk until all has been checked.
    pub(super) fn resume(&mut self) -> Result<BTreeMap<String, LogPosition>> {
        let mut checkpoint = Checkpoint::load(self.job.folder)?;
        let state = &checkpoint.state;
        let step = checkpoint.state.counters.step;
        if self.folder.is_some() {
            self.check_resumption(&checkpoint)?;
            Logs::verify(self.job.folder, &state.logs)?;
        }
        self.trainer.resume_from(&mut checkpoint, &*self.engine)?;
        if let Some(version) = checkpoint.state.arithmetic.other_version() {
            self.warn(format_args!(
                "the run's arithmetic changes here, from version {version} to {ARITHMETIC_VERSION} after step {step}, so \
                 it will not have the bytes of an unbroken run in either"
            ));
        }
        let [earlier_device, device] = [checkpoint.config.device, self.job.config.device];
        if device != earlier_device {
            self.say(format_args!("note: the run moves from {earlier_device} to {device}; --device chooses"));
        }
        self.record = Record {
            status: Status::Running,
            message: None,
            divergence: None,
            provenance: checkpoint.state.provenance,
            arithmetic: checkpoint.state.arithmetic.resumed(step),
            ..Record::read(self.job.folder).unwrap_or_default()
        };
        self.record.diverged_evaluations.retain(|&step| Some(step) <= self.trainer.counters.evaluated_step);
        // The record first: one that says "finished" must never stand beside a longer config.
        self.write_record()?;
        self.folder.iter().try_for_each(|folder| folder.go_on(self.job.config))?;
        self.say(format_args!("resuming after step {step}"));
        Ok(checkpoint.state.logs)
    }
}
