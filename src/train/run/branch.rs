//! Starting from another run's weights, state and step.

use anyhow::{Result, bail, ensure};

use super::Run;
use crate::support::error::usage;
use crate::train::checkpoint::Checkpoint;
use crate::train::inheritance::parent::checkpoint_path;
use crate::train::length::length;

impl Run<'_> {
    /// Refuses a parent that this run cannot go on from, or would replace.
    fn check_parent(&self, parent: &Checkpoint) -> Result<()> {
        let state = &parent.state;
        let config = self.job.config;
        self.trainer.check_parent(parent)?;
        ensure!(
            length(config, &*self.trainer.task, self.trainer.batches_per_epoch()) > state.counters.batches,
            usage(format!(
                "the checkpoint is from after step {}, in epoch {}, which leaves nothing to train; --epochs and \
                 --max-steps count from the first run's start",
                state.counters.step,
                state.counters.epoch + 1
            ))
        );
        let folder_of_parent = config
            .from
            .as_deref()
            .and_then(|from| Some(checkpoint_path(from).canonicalize().ok()?.parent()?.to_owned()));
        if folder_of_parent.is_some() && folder_of_parent == self.job.folder.canonicalize().ok() {
            bail!(usage("this run would replace the one that it goes on from; give another --out"));
        }
        Ok(())
    }

    pub(super) fn branch_from(&mut self, mut parent: Checkpoint) -> Result<()> {
        self.check_parent(&parent)?;
        let step = parent.state.counters.step;
        self.record.provenance = parent.state.provenance.branched_at(parent.digest(), step);
        self.trainer.branch_from(&mut parent, &*self.engine)?;
        self.record.arithmetic = parent.state.arithmetic.resumed(step);
        self.say(format_args!("going on from {} after step {step}", parent.config.title()));
        Ok(())
    }
}
