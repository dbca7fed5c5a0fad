//! An architecture with its parameters. `forward.rs` and `backward.rs` run it.

use anyhow::Result;

use super::architecture::Architecture;
use super::parameter::{KeptTensor, Parameter, ParameterStore};
use super::parameter_spec::Buffer;
use super::pass::Pass;
use super::routine::Routines;
use crate::engine::HostTensor;

pub struct Network {
    pub architecture: Architecture,
    pub(super) store: ParameterStore,
    pub(super) routines: Routines,
}

impl Network {
    pub fn new(architecture: Architecture, pass: &Pass, seed: u64, master_weights: bool) -> Result<Self> {
        let create = |spec| Parameter::new(pass, spec, seed, master_weights);
        let parameters = architecture.parameters.iter().map(create).collect::<Result<_>>()?;
        pass.flush()?;
        let upload = |Buffer { name, values }: &Buffer| {
            Ok(KeptTensor {
                name: name.clone(),
                tensor: pass.engine.upload(HostTensor::vector(values.clone()))?,
            })
        };
        let buffers = architecture.buffers.iter().map(upload).collect::<Result<_>>()?;
        let store = ParameterStore { parameters, buffers, gradient_shares: Vec::new() };
        Ok(Self { architecture, store, routines: Routines::default() })
    }

    pub fn parameters(&self) -> impl Iterator<Item = &Parameter> {
        self.store.parameters.iter()
    }

    pub fn parameters_mut(&mut self) -> impl Iterator<Item = &mut Parameter> {
        self.store.parameters.iter_mut()
    }

    pub fn buffers(&self) -> &[KeptTensor] {
        &self.store.buffers
    }

    pub fn buffers_mut(&mut self) -> &mut [KeptTensor] {
        &mut self.store.buffers
    }
}
