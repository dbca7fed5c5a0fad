//! Keeping every tensor that one step stores, and every product that it takes.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::engine::{Activation, Blocks, Factors, QTensor, SummedAxis};
use crate::format::{Accumulator, AnyFormat};
use crate::quant::{Choice, OperandKind, ProductKind, Role, StoreRequest};

pub enum DumpLayout {
    /// That of an activation or a delta.
    Batch,
    /// That of the parameter with this name.
    Parameter(String),
    /// That of a parameter to which PyTorch gives so many dimensions.
    Rank(usize),
}

/// What a cast to a block format adds to its values.
pub struct DumpedBlocks {
    pub blocks: Blocks,
    /// In this rank's share.
    pub axis: SummedAxis,
    pub input: QTensor,
}

/// A tensor that a site stored.
pub struct DumpedWrite {
    pub site: String,
    pub layer: String,
    pub role: Role,
    pub choice: Choice,
    pub tensor: QTensor,
    pub layout: DumpLayout,
    pub blocks: Option<DumpedBlocks>,
}

pub struct DumpedOperand {
    pub kind: OperandKind,
    pub format: AnyFormat,
    pub tensor: QTensor,
    /// As the product takes it. A linear layer over an image takes that flat.
    pub shape: [usize; 4],
    pub filter_rank: Option<usize>,
    /// Its place among the writes, if it was cast.
    pub write: Option<usize>,
}

/// What happens to a product's sums on their way to a site, in this order.
#[derive(Default)]
pub struct Afterwards {
    pub bias: Option<QTensor>,
    pub add: Option<QTensor>,
    pub derivative: Option<(Activation, QTensor)>,
    pub activation: Activation,
}

pub struct DumpedProduct {
    pub layer: String,
    pub product: ProductKind,
    pub usage: String,
    pub factors: Factors,
    pub operands: [DumpedOperand; 2],
    pub accumulator: Accumulator,
    /// Attention multiplies its sums by this first.
    pub factor: f32,
    pub afterwards: Afterwards,
    /// The place among the writes at which its sums were stored, and how.
    pub result: Option<(usize, StoreRequest)>,
}

impl DumpedProduct {
    /// Its name within its layer.
    pub fn title(&self) -> String {
        format!("{}{}{}", self.product.name(), if self.usage.is_empty() { "" } else { "@" }, self.usage)
    }
}

/// Both are in the order of the step.
#[derive(Default)]
pub struct Dumped {
    pub writes: Vec<DumpedWrite>,
    pub products: Vec<DumpedProduct>,
}

impl Dumped {
    /// The products of the kernel that is under way.
    pub(super) fn unstored(&mut self) -> impl Iterator<Item = &mut DumpedProduct> {
        self.products.iter_mut().rev().take_while(|product| product.result.is_none())
    }
}

/// Tensors are never changed once stored, so keeping one copies nothing and changes no result.
#[derive(Default)]
pub struct Dump(Mutex<Dumped>);

impl Dump {
    pub(super) fn lock(&self) -> MutexGuard<'_, Dumped> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn into_contents(self) -> Dumped {
        self.0.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}
