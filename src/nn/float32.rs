//! A network that only ever runs forward in float32, as the ones that measure image quality do.

use anyhow::Result;

use super::architecture::Architecture;
use super::forward::Mode;
use super::graph::Graph;
use super::network::Network;
use super::pass::Pass;
use crate::engine::{Engine, QTensor};
use crate::format::Format;
use crate::quant::{LogOptions, QuantRules, Quantizer};

/// It has sites of its own, so a run's format never reaches it.
pub struct Float32Network {
    network: Network,
    quantizer: Quantizer,
}

impl Float32Network {
    pub fn new(graph: Graph, engine: &dyn Engine) -> Result<Self> {
        let quantizer = Quantizer::new(QuantRules::uniform(Format::FLOAT32), 0, LogOptions::default());
        let network = Network::new(Architecture::new(graph), &Pass::new(engine, &quantizer), 0, false)?;
        Ok(Self { network, quantizer })
    }

    pub fn output_channels(&self) -> usize {
        self.network.architecture.output().channels
    }

    pub fn forward(&self, engine: &dyn Engine, input: &QTensor) -> Result<QTensor> {
        let pass = Pass::new(engine, &self.quantizer);
        Ok(self.network.forward(&pass, input.clone(), Mode::Evaluate(&[]))?.output)
    }
}
