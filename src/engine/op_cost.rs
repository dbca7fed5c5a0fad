//! What an op costs, by its shapes alone.

use anyhow::Result;

use super::epilogue::Epilogue;
use super::op::{Measure, Op};
use super::tensor::QTensor;

impl Op<'_> {
    /// Those of its products, with padding and without masked entries.
    pub fn multiply_adds(&self) -> Result<usize> {
        let results: usize = self.shape()?.map_or(0, |shape| shape.iter().product());
        let pixels = |x: &QTensor| x.len() / x.shape()[3];
        Ok(match *self {
            Self::Conv { filter, .. } => results * pixels(filter),
            Self::ConvInputGradient { delta, filter, .. } => pixels(delta) * filter.len(),
            Self::ConvFilterGradient { x, delta, window }
            | Self::Measure(Measure::FilterGradientSums { x, delta, window }) => {
                delta.len() * window.taps() * x.shape()[3] / window.groups
            }
            Self::Attention(kernel) => kernel.multiply_adds()?,
            Self::MatMul(matmul) => results * matmul.contraction.terms(),
            _ => 0,
        })
    }

    /// The bytes that it and its epilogue read and write, if each tensor is moved once.
    pub fn bytes(&self, epilogue: &Epilogue) -> Result<usize> {
        let results: usize = self.shape()?.map_or(0, |shape| shape.iter().product());
        let code_bytes = |x: &QTensor| x.format.carrier().bytes();
        let read = match *self {
            // These read only a part of their operands.
            Self::Slice { x, .. } => results * code_bytes(x),
            Self::Embedding { tokens, positions, .. } => {
                results * (code_bytes(tokens) + code_bytes(positions))
            }
            Self::CrossEntropy { labels, .. } => 2 * labels.bytes(),
            Self::Measure(Measure::Samples { tensors, count }) => {
                tensors.iter().map(|x| x.len().min(count) * code_bytes(x)).sum()
            }
            _ => self.operands().into_iter().map(QTensor::bytes).sum(),
        };
        let result_bytes = match *self {
            Self::Permute { x, .. } | Self::Repeat { x, .. } => code_bytes(x),
            _ if !self.has_epilogue() => size_of::<f32>(),
            _ if epilogue.store.measure_only => 0,
            _ => epilogue.store.format.carrier().bytes(),
        };
        let of_epilogue = [epilogue.add, epilogue.activated(), epilogue.reduction_factor()];
        Ok(read
            + results * result_bytes
            + of_epilogue.into_iter().flatten().map(QTensor::bytes).sum::<usize>())
    }
}
