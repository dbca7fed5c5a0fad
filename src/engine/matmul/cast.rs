//! A product's operand, and what is done to a stored tensor to make one.

use super::SummedAxis;
use crate::engine::QTensor;
use crate::format::{AnyFormat, BlockFormat, Rounding, Summation};
use crate::quant::CastReport;

/// The Hadamard transform mixes runs of this many values.
pub const HADAMARD_LENGTH: usize = 16;

/// The signs that a run's values get before they are mixed. They are Transformer Engine's.
pub const HADAMARD_SIGNS: [f64; HADAMARD_LENGTH] =
    [1.0, 1.0, 1.0, -1.0, 1.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0, 1.0, -1.0, 1.0, -1.0, -1.0];

/// How a cast gives its result.
#[derive(Clone, Copy, PartialEq)]
pub enum CastForm {
    /// The values, in float32.
    Values,
    /// The same, or in bfloat16 if the engine finds that this holds them exactly.
    Narrowest,
    /// The values and their [`Blocks`], which a model of an accumulator needs.
    WithBlocks,
}

/// A request to round `x` to a block format.
#[derive(Clone, Copy)]
pub struct BlockCast<'a> {
    pub x: &'a QTensor,
    pub axis: SummedAxis,
    pub format: BlockFormat,
    pub rounding: Rounding,
    /// Stochastic rounding's noise depends on this and on a value's row-major position.
    pub noise_key: u64,
    pub form: CastForm,
    /// The largest magnitude in the whole tensor, if `x` is only a part of one.
    pub whole_maximum: Option<f32>,
}

/// The two factors of each value of a tensor in a block format. Both are float32, in the tensor's shape.
#[derive(Clone, Debug)]
pub struct Blocks {
    pub format: BlockFormat,
    pub elements: QTensor,
    pub scales: QTensor,
}

#[derive(Clone, Debug)]
pub struct Operand {
    /// In the [`CastForm`] of a cast to a block format, and otherwise as they were cast or stored.
    pub values: QTensor,
    pub blocks: Option<Blocks>,
}

impl From<QTensor> for Operand {
    fn from(values: QTensor) -> Self {
        Self { values, blocks: None }
    }
}

impl Operand {
    pub fn format(&self) -> AnyFormat {
        self.blocks
            .as_ref()
            .map_or(AnyFormat::Tensor(self.values.format), |blocks| AnyFormat::Block(blocks.format))
    }

    /// What its codes or elements are divided by to make integers, if this `summation` needs that.
    pub fn step_under(&self, summation: Summation) -> Option<f64> {
        let (format, unit) = self
            .blocks
            .as_ref()
            .map_or((self.values.format, 1.0), |blocks| blocks.format.element.code_format());
        let is_whole = format.is_flex() && self.blocks.is_none();
        (matches!(summation, Summation::Integer { .. }) && !is_whole).then(|| format.step() * unit)
    }

    /// The values, and then any elements and scales.
    pub fn tensors(&self) -> Vec<&QTensor> {
        let of_blocks = self.blocks.iter().flat_map(|blocks| [&blocks.elements, &blocks.scales]);
        std::iter::once(&self.values).chain(of_blocks).collect()
    }
}

pub struct CastOutput {
    pub operand: Operand,
    pub report: CastReport,
}
