//! What a language model keeps of earlier tokens, so that the next one costs a pass over itself alone: a KV cache.

use std::cell::{Cell, RefCell};

use anyhow::Result;

use super::forward::Mode;
use super::network::Network;
use super::operation::Multiplies;
use super::pass::Pass;
use crate::engine::{Op, QTensor};
use crate::quant::ProductKind;

/// One layer's part of it.
#[derive(Default)]
pub struct Past {
    tokens: Cell<usize>,
    /// A row for each token, in float32, which holds every format's values as they were stored.
    rows: RefCell<Option<QTensor>>,
}

impl Past {
    /// How many tokens came before this one.
    pub fn tokens(&self) -> usize {
        self.tokens.get()
    }

    /// Keeps this token's `row`, and returns all so far as `[1, 1, tokens, channels]`.
    pub fn push(&self, pass: &Pass, row: &QTensor) -> Result<QTensor> {
        let earlier = self.rows.take();
        let parts = Vec::from_iter(earlier.iter().chain([row]));
        let rows = pass.engine.run_exact(Op::Concat(&parts))?.tensor()?;
        self.rows.replace(Some(rows.clone()));
        rows.reshaped([1, 1, rows.len() / row.len(), row.len()])
    }
}

impl Network {
    /// An empty past for each layer. There is none if a rule speaks of attention's products, since a cast's blocks and an
    /// accumulator's terms are laid out over whole windows.
    pub fn begin_text(&self, pass: &Pass) -> Option<Vec<Past>> {
        let layers = &self.architecture.layers;
        let mut attention = layers.iter().filter(|layer| layer.operation.multiplies() == Multiplies::Inputs);
        let is_plain = attention.all(|layer| layer.multiplier(pass).is_plain(ProductKind::Forward));
        is_plain.then(|| layers.iter().map(|_| Past::default()).collect())
    }

    /// The output for one more token, whose `id` is a tensor of one value.
    pub fn continue_text(&self, pass: &Pass, id: QTensor, pasts: &[Past]) -> Result<QTensor> {
        let output = self.forward(pass, id, Mode::Continue(pasts))?.output;
        pasts.iter().for_each(|past| past.tokens.update(|tokens| tokens + 1));
        Ok(output)
    }
}
