//! An architecture with its parameters. `forward.rs` and `backward.rs` run it.

use anyhow::Result;

use super::architecture::Architecture;
use super::parameter::{Parameter, ParameterStore};
use super::parameter_spec::Buffer;
use super::pass::Pass;
use crate::support::parallel;

pub struct Network {
    pub architecture: Architecture,
    pub(super) store: ParameterStore,
}

impl Network {
    pub fn new(architecture: Architecture, pass: &Pass, seed: u64, master_weights: bool) -> Result<Self> {
        let create = |spec| Parameter::new(pass, spec, seed, master_weights);
        let parameters = architecture.parameters.iter().map(create).collect::<Result<_>>()?;
        let store = ParameterStore { parameters, buffers: architecture.buffers.clone() };
        Ok(Self { architecture, store })
    }

    pub fn parameters(&self) -> impl Iterator<Item = &Parameter> {
        self.store.parameters.iter()
    }

    pub fn parameters_mut(&mut self) -> impl Iterator<Item = &mut Parameter> {
        self.store.parameters.iter_mut()
    }

    pub fn buffers(&self) -> &[Buffer] {
        &self.store.buffers
    }

    pub fn buffers_mut(&mut self) -> &mut [Buffer] {
        &mut self.store.buffers
    }

    /// Most parameters are too small to share among threads, so the threads take one each.
    pub fn each_parameter(&mut self, action: impl Fn(&mut Parameter) -> Result<()> + Sync) -> Result<()> {
        parallel::each(&mut self.store.parameters, &action).into_iter().collect()
    }
}
