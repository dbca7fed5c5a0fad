//! Layer normalization's operands and gradients.

use anyhow::{Result, ensure};

use super::QTensor;

/// gain · (x − mean) / √(variance + ε) + offset, with the mean and the variance of each token's channels.
#[derive(Clone, Copy)]
pub struct LayerNorm<'a> {
    pub x: &'a QTensor,
    /// One for each channel, as is the offset.
    pub gain: &'a QTensor,
    pub offset: Option<&'a QTensor>,
    pub epsilon: f32,
}

/// One number for each channel, summed over all tokens.
#[derive(Clone, Debug, PartialEq)]
pub struct LayerNormGradients {
    pub gain: Vec<f32>,
    pub offset: Vec<f32>,
}

impl LayerNorm<'_> {
    /// The shape of the input and the result. It is an error if the parameters do not fit it.
    pub fn shape(&self) -> Result<[usize; 4]> {
        let shape @ [.., channels] = self.x.shape();
        ensure!(self.x.len() > 0, "a tensor of shape {shape:?} is empty");
        ensure!(
            self.gain.len() == channels && self.offset.is_none_or(|offset| offset.len() == channels),
            "a layer norm's parameters are not one for each of its {channels} channels"
        );
        Ok(shape)
    }

    /// As [`Self::shape`], which `delta` must have too.
    pub(super) fn shape_with(&self, delta: &QTensor) -> Result<[usize; 4]> {
        let shape = self.shape()?;
        ensure!(delta.shape() == shape, "a layer norm's delta is not of shape {shape:?}");
        Ok(shape)
    }
}
