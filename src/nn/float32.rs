//! A network that only ever runs forward in float32, as the ones that measure image quality do.

use anyhow::Result;

use super::architecture::Architecture;
use super::forward::Mode;
use super::graph::Graph;
use super::network::Network;
use super::pass::Pass;
use super::sites::Sites;
use crate::engine::{Engine, QTensor};
use crate::format::Format;
use crate::quant::{LogOptions, QuantRules, Quantizer};

/// It has sites of its own, so a run's format never reaches it.
pub struct Float32Network {
    network: Network,
    sites: Sites,
}

impl Float32Network {
    pub fn new(graph: Graph, engine: &dyn Engine) -> Result<Self> {
        let sites = Quantizer::new(QuantRules::uniform(Format::FLOAT32), 0, LogOptions::default()).into();
        let network = Network::new(Architecture::new(graph), &Pass::new(engine, &sites), 0, false)?;
        Ok(Self { network, sites })
    }

    pub fn output_channels(&self) -> usize {
        self.network.architecture.output().channels
    }

    pub fn forward(&self, engine: &dyn Engine, input: &QTensor) -> Result<QTensor> {
        let pass = Pass::new(engine, &self.sites);
        let output = self.network.forward(&pass, input.clone(), Mode::Evaluate(&[]))?.output;
        pass.flush()?;
        Ok(output)
    }
}
