//! The ops that treat each position alone.

use anyhow::{Context, Result, ensure};

use super::activation::Activation;
use super::tensor::QTensor;

/// An affine function for each channel: gain · (x − centre) + offset.
#[derive(Clone, Debug)]
pub struct Affine {
    pub centre: QTensor,
    pub gain: QTensor,
    pub offset: QTensor,
}

/// A kernel that treats each position alone. Its operands have one shape.
#[derive(Clone, Copy)]
pub enum Elementwise<'a> {
    /// Σ factor · tensor, added from left to right.
    Sum(&'a [(f32, &'a QTensor)]),
    /// An affine function of x, such as the scaling of the input.
    Normalize { x: &'a QTensor, affine: &'a Affine },
    /// gain · delta + affine(x), with a gain for each channel: batch norm's input gradient.
    NormalizeBackward { delta: &'a QTensor, gain: &'a QTensor, x: &'a QTensor, affine: &'a Affine },
    /// decay · state + (1 − decay) · (factor · gradient)². No state counts as zero.
    MeanSquare { state: Option<&'a QTensor>, decay: f32, gradient: &'a QTensor, factor: f32 },
    /// weight + factor · gradient / (√(state + ε) + ε).
    RmsStep { weight: &'a QTensor, gradient: &'a QTensor, factor: f32, state: &'a QTensor, epsilon: f32 },
    /// √(decay · state² + (1 − decay) · (factor · gradient)²). No state counts as zero.
    RootMeanSquare { state: Option<&'a QTensor>, decay: f32, gradient: &'a QTensor, factor: f32 },
    /// weight_factor · weight + factor · first_moment / (root_factor · r + ε), where r is the second moment if
    /// that `is_root`, and otherwise its square root.
    AdamStep {
        weight: &'a QTensor,
        weight_factor: f32,
        first_moment: &'a QTensor,
        factor: f32,
        second_moment: &'a QTensor,
        is_root: bool,
        root_factor: f32,
        epsilon: f32,
    },
    /// gain · x where the noise of `key` is under `keep`, and 0 elsewhere.
    Dropout { x: &'a QTensor, keep: f32, gain: f32, key: u64 },
    /// a · b.
    Product { a: &'a QTensor, b: &'a QTensor },
    /// function(x).
    Activate { x: &'a QTensor, function: Activation },
    /// delta · function′(x), where x is the function's input.
    ActivateBackward { delta: &'a QTensor, x: &'a QTensor, function: Activation },
}

impl<'a> Elementwise<'a> {
    /// What timings and comparisons call this kernel.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Sum(_) => "weighted sum",
            Self::Normalize { .. } => "normalize",
            Self::NormalizeBackward { .. } => "normalize gradient",
            Self::MeanSquare { .. } => "mean square",
            Self::RmsStep { .. } => "RMSProp step",
            Self::RootMeanSquare { .. } => "root mean square",
            Self::AdamStep { .. } => "Adam step",
            Self::Dropout { .. } => "dropout",
            Self::Product { .. } => "product",
            Self::Activate { .. } => "activation",
            Self::ActivateBackward { .. } => "activation gradient",
        }
    }

    /// The shape of the operands and the result.
    pub fn shape(&self) -> Result<[usize; 4]> {
        let operands = self.operands();
        let shape = operands.first().context("a sum needs at least one term")?.shape();
        ensure!(
            operands.iter().all(|operand| operand.shape() == shape),
            "an operand is not of shape {shape:?}"
        );
        Ok(shape)
    }

    /// The tensors that the kernel reads. The tuned engine relies on this order.
    pub fn operands(&self) -> Vec<&'a QTensor> {
        match *self {
            Self::Sum(terms) => terms.iter().map(|&(_, term)| term).collect(),
            Self::Normalize { x, .. } | Self::Dropout { x, .. } | Self::Activate { x, .. } => vec![x],
            Self::Product { a, b } => vec![a, b],
            Self::NormalizeBackward { delta, x, .. } | Self::ActivateBackward { delta, x, .. } => {
                vec![delta, x]
            }
            Self::MeanSquare { state, gradient, .. } | Self::RootMeanSquare { state, gradient, .. } => {
                std::iter::once(gradient).chain(state).collect()
            }
            Self::RmsStep { weight, gradient, state, .. } => vec![weight, gradient, state],
            Self::AdamStep { weight, first_moment, second_moment, .. } => {
                vec![weight, first_moment, second_moment]
            }
        }
    }
}
