//! Where a GPT's first weights come from.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;

use crate::nn::Init;
use crate::pretrained::Gpt2;

/// A pretrained network, which is looked for only when something of it is needed.
pub struct Gpt2Source {
    /// A folder, or a name on the hub.
    name: String,
    opened: Mutex<Option<Arc<Gpt2>>>,
}

impl Gpt2Source {
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), opened: Mutex::default() }
    }

    pub fn open(&self) -> Result<Arc<Gpt2>> {
        let mut opened = self.opened.lock().unwrap_or_else(PoisonError::into_inner);
        let gpt2 = match opened.take() {
            Some(gpt2) => gpt2,
            None => Arc::new(Gpt2::open(&self.name)?),
        };
        Ok(opened.insert(gpt2).clone())
    }
}

/// Each method takes the tensor's name in GPT-2's files.
pub enum Weights {
    Random { deviation: f32 },
    Gpt2(Arc<Gpt2Source>),
}

/// Reads a tensor when the network is made, and puts it in PyTorch's order with `reorder`.
fn read(
    source: &Arc<Gpt2Source>,
    name: &str,
    shape: Vec<usize>,
    reorder: impl Fn(Vec<f32>) -> Vec<f32> + Send + Sync + 'static,
) -> Init {
    let source = source.clone();
    let name = name.to_owned();
    Init::Given(Arc::new(move || Ok(reorder(source.open()?.tensor(&name, &shape)?))))
}

impl Weights {
    pub fn table(&self, name: &str, entries: usize, width: usize) -> Init {
        match self {
            Self::Random { deviation } => Init::Normal(*deviation),
            Self::Gpt2(source) => read(source, name, vec![entries, width], |values| values),
        }
    }

    /// Random weights have `gain` times the usual deviation.
    pub fn matrix(&self, name: &str, inputs: usize, outputs: usize, gain: f32) -> Init {
        // GPT-2 stores inputs by outputs, and a linear layer is the other way round.
        let transpose = move |values: Vec<f32>| {
            let of_output = |output| values.iter().skip(output).step_by(outputs).copied();
            (0..outputs).flat_map(of_output).collect()
        };
        match self {
            Self::Random { deviation } => Init::Normal(gain * deviation),
            Self::Gpt2(source) => read(source, name, vec![inputs, outputs], transpose),
        }
    }

    /// Without pretrained weights, every value is `usual`.
    pub fn vector(&self, name: &str, length: usize, usual: f32) -> Init {
        match self {
            Self::Random { .. } => Init::Constant(usual),
            Self::Gpt2(source) => read(source, name, vec![length], |values| values),
        }
    }
}
