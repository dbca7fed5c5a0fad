//! A product by its sizes alone.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::engine::Window;

/// Which product a contraction is, as its constructor was told. A GPU finds its runs from this, and a dump holds it.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Factors {
    Conv { x: [usize; 4], outputs: usize, window: Window },
    InputGradient { x: [usize; 4], outputs: usize, window: Window },
    FilterGradient { x: [usize; 4], outputs: usize, window: Window },
    Scores { tokens: [usize; 4], heads: usize },
    WeightedSum { values: [usize; 4], heads: usize, is_transposed: bool },
}

impl Factors {
    /// The same product for a batch so many `times` as large.
    pub fn of_larger_batch(mut self, times: usize) -> Self {
        let (Self::Conv { x, .. }
        | Self::InputGradient { x, .. }
        | Self::FilterGradient { x, .. }
        | Self::Scores { tokens: x, .. }
        | Self::WeightedSum { values: x, .. }) = &mut self;
        x[0] *= times;
        self
    }

    /// Its multiply-adds as PyTorch counts them, and how many of those a causal mask leaves out.
    pub fn multiply_adds(self) -> Result<(u64, u64)> {
        let product =
            |sizes: &[usize]| sizes.iter().fold(1u64, |product, &size| product.saturating_mul(size as u64));
        match self {
            Self::Conv { x, outputs, window }
            | Self::InputGradient { x, outputs, window }
            | Self::FilterGradient { x, outputs, window } => {
                let [rows, columns] = window.output([x[1], x[2]])?;
                Ok((product(&[x[0], rows, columns, window.taps(), x[3] / window.groups, outputs]), 0))
            }
            Self::Scores { tokens: shape @ [_, _, tokens, _], .. }
            | Self::WeightedSum { values: shape @ [_, _, tokens, _], .. } => {
                Ok((product(&shape) * tokens as u64, product(&shape) * (tokens as u64 - 1) / 2))
            }
        }
    }
}
