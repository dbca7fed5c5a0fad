//! The data, the tensors, the sites and the counters that are inherited.

use anyhow::{Result, ensure};

use super::parent::{changes_format, check_same_network};
use crate::config::Config;
use crate::engine::Engine;
use crate::nn::{Network, Parameter, Pass};
use crate::quant::Role;
use crate::support::error::usage;
use crate::train::checkpoint::Checkpoint;
use crate::train::tasks::Opening;
use crate::train::trainer::Trainer;

impl Checkpoint {
    /// How to open the data for training that goes on from here.
    pub fn opening(&self) -> Opening {
        let run = Some((self.config.clone(), self.state.data_fingerprint.clone()));
        Opening { for_evaluation: false, vocabulary: self.state.vocabulary.clone(), run }
    }

    /// How to open the data for an evaluation with these settings.
    ///
    /// The run's own data is split as it was in training. A text, which is known as the run's own by its fingerprint,
    /// needs no training split, and nor do other images for a network that was made elsewhere.
    pub fn opening_for_evaluation(&self, config: &Config) -> Opening {
        let is_text = self.state.vocabulary.is_some();
        let for_evaluation = is_text || config.data != self.config.data && config.model.file().is_some();
        Opening { for_evaluation, ..self.opening() }
    }
}

/// Gives each parameter a float32 master copy of its most exact values.
fn make_masters(network: &mut Network, pass: &Pass) -> Result<()> {
    let readings =
        pass.read(network.parameters().map(|parameter| parameter.most_exact().into()).collect())?;
    for (parameter, reading) in network.parameters_mut().zip(readings) {
        parameter.master = Some(pass.engine.upload_values(reading.tensor()?.values(), parameter.spec.shape)?);
    }
    Ok(())
}

/// Brings a parameter that holds the `earlier` run's tensors into this run's formats and optimizer.
fn convert(parameter: &mut Parameter, pass: &Pass, config: &Config, earlier: &Config) -> Result<()> {
    let spec = parameter.spec.clone();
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

/// Each of these moves the tensors out of its checkpoint.
impl Trainer {
    /// Takes over everything, to go on as if the run had never stopped.
    pub fn resume_from(&mut self, checkpoint: &mut Checkpoint, engine: &dyn Engine) -> Result<()> {
        checkpoint.restore(self.task.networks(), engine)?;
        self.sites.restore(std::mem::take(&mut checkpoint.state.sites));
        *self.sites.product_tallies() = std::mem::take(&mut checkpoint.state.products);
        self.counters = checkpoint.state.counters.clone();
        Ok(())
    }

    /// Refuses a parent whose step would mean something else here.
    pub fn check_parent(&self, Checkpoint { config: earlier, state, .. }: &Checkpoint) -> Result<()> {
        let config = &self.config;
        check_same_network(config, earlier)?;
        ensure!(
            config.batch_size == earlier.batch_size && state.data_fingerprint == self.data.fingerprint(),
            usage(
                "a run that goes on from another keeps its place in the data, so it needs the same data, limits and \
                 batch size"
            )
        );
        Ok(())
    }

    /// Takes over all that `parent` has learnt. Whatever has not changed goes on exactly as it would have there.
    pub fn branch_from(&mut self, parent: &mut Checkpoint, engine: &dyn Engine) -> Result<()> {
        parent.restore(self.task.networks(), engine)?;
        let Checkpoint { config: earlier, state, .. } = parent;
        self.sites.restore_unchanged(std::mem::take(&mut state.sites), &earlier.rules());
        let pass = Pass::new(engine, &self.sites);
        for network in self.task.networks() {
            if self.config.master_weights {
                make_masters(network, &pass)?;
            }
            network
                .parameters_mut()
                .try_for_each(|parameter| convert(parameter, &pass, &self.config, earlier))?;
        }
        pass.flush()?;
        self.counters = state.counters.clone().for_branch(&self.config, earlier);
        Ok(())
    }

    /// Takes over the weights, in this trainer's formats, to evaluate them.
    pub fn take_weights_from(&mut self, checkpoint: &mut Checkpoint, engine: &dyn Engine) -> Result<()> {
        checkpoint.restore(self.task.networks(), engine)?;
        // Making the networks has written the parameters' sites, whose scales suit the first weights.
        self.sites.restore(Vec::new());
        let pass = Pass::new(engine, &self.sites);
        for parameter in self.task.networks().into_iter().flat_map(|network| network.parameters_mut()) {
            if changes_format(&self.config, &checkpoint.config, &parameter.spec.layer, parameter.spec.role) {
                parameter.adopt(&pass)?;
            }
        }
        pass.flush()?;
        self.counters = checkpoint.state.counters.clone();
        Ok(())
    }
}
