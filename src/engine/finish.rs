//! What happens to a kernel's result on its way into memory.

use anyhow::{Context, Result};

use super::{ChannelSums, Gather, Stored};
use crate::quant::{Seen, Store};

/// NaN passes through all of these.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Activation {
    #[default]
    Identity,
    Relu,
    /// With this slope below zero.
    LeakyRelu(f32),
    Tanh,
    /// To ± this.
    Clip(f32),
}

/// In order: add the bias, apply the gate, add a tensor, apply the activation, store, gather.
#[derive(Clone, Copy)]
pub struct Finish<'a> {
    /// One for each channel.
    pub bias: Option<&'a [f32]>,
    /// Multiply by the derivative of this activation, where its output was this tensor.
    pub gate: Option<(Activation, &'a Stored)>,
    pub add: Option<&'a Stored>,
    pub activation: Activation,
    pub store: Store,
    pub gather: Option<Gather<'a>>,
}

impl Finish<'_> {
    pub fn only(store: Store) -> Self {
        Self { bias: None, gate: None, add: None, activation: Activation::Identity, store, gather: None }
    }
}

impl Default for Finish<'_> {
    fn default() -> Self {
        Self::only(Store::EXACT)
    }
}

/// A kernel's answer.
pub struct Written {
    /// Absent after a measuring pass.
    pub stored: Option<Stored>,
    pub seen: Seen,
    pub sums: Option<ChannelSums>,
}

impl Written {
    pub fn tensor(self) -> Result<Stored> {
        self.stored.context("a measuring pass stores nothing")
    }
}
