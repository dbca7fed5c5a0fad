//! Starting from another run's weights, state and step.

use anyhow::{Result, bail, ensure};

use super::Run;
use crate::config::Config;
use crate::nn::{Parameter, Pass};
use crate::quant::Role;
use crate::support::error::usage;
use crate::train::checkpoint::Checkpoint;
use crate::train::length::length;
use crate::train::parent::{changes_format, check_same_network, checkpoint_path};
use crate::train::provenance::Provenance;

/// Brings a parameter that holds the `earlier` run's tensors into this run's formats and optimizer.
fn convert(parameter: &mut Parameter, pass: &Pass, config: &Config, earlier: &Config) -> Result<()> {
    let spec = parameter.spec.clone();
    if config.master_weights {
        parameter.master =
            Some(pass.engine.upload_values(pass.read_values(parameter.most_exact())?, spec.shape)?);
    }
    if changes_format(config, earlier, &spec.layer, spec.role) {
        parameter.adopt(pass)?;
    }
    parameter.master.take_if(|_| !config.master_weights);

    let optimizer = config.optimizer_of(&spec);
    let earlier_optimizer = earlier.optimizer_of(&spec);
    let is_rounded_again = changes_format(config, earlier, &spec.layer, spec.role_of_part(Role::State))
        || optimizer.second_moment != earlier_optimizer.second_moment;
    for (slot, tensor) in std::mem::take(&mut parameter.slots) {
        match optimizer.inherit_slot(pass.engine, earlier_optimizer, slot, tensor)? {
            Some(tensor) if is_rounded_again => parameter.adopt_slot(pass, slot, &tensor)?,
            Some(tensor) => drop(parameter.slots.insert(slot, tensor)),
            None => {}
        }
    }
    Ok(())
}

impl Run<'_> {
    /// Refuses a parent whose step would mean something else here.
    fn check_parent(&self, Checkpoint { config: earlier, state, .. }: &Checkpoint) -> Result<()> {
        let config = self.job.config;
        check_same_network(config, earlier)?;
        ensure!(
            config.batch_size == earlier.batch_size && state.data_fingerprint == self.data.fingerprint(),
            usage(
                "a run that goes on from another keeps its place in the data, so it needs the same data, limits and \
                 batch size"
            )
        );
        ensure!(
            length(config, &*self.task, self.batches_per_epoch) > state.counters.batches,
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

    /// Takes over all that `parent` has learnt. Whatever has not changed goes on exactly as it would have there.
    pub(super) fn branch_from(&mut self, mut parent: Checkpoint) -> Result<()> {
        self.check_parent(&parent)?;
        let config = self.job.config;
        self.record.provenance = Provenance::of_branch_from(&parent);
        parent.restore(self.task.networks(), &*self.engine)?;
        let Checkpoint { config: earlier, state, .. } = parent;
        self.sites.restore_unchanged(state.sites, &earlier.plan());
        let pass = Pass::new(&*self.engine, &self.sites);
        for network in self.task.networks() {
            network.parameters_mut().try_for_each(|parameter| convert(parameter, &pass, config, &earlier))?;
        }
        self.counters = state.counters.for_branch(config, &earlier);
        self.record.arithmetic = state.arithmetic.resumed(self.counters.step);
        self.say(format_args!("going on from {} after step {}", earlier.title(), self.counters.step));
        Ok(())
    }
}
