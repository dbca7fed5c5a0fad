//! candle-nn's layers, with the parameters of a dump.

use candle_core::{D, Module, Result, Tensor};
use candle_nn::{BatchNorm, Conv2d, Conv2dConfig, ConvTranspose2d, ConvTranspose2dConfig, Linear};

use super::Parameters;

#[derive(Clone, Copy, PartialEq)]
pub enum Bias {
    With,
    Without,
}

/// A kernel's side, its stride and the padding.
pub type Window = [usize; 3];

impl Parameters<'_> {
    fn bias(&self, layer: &str, bias: Bias) -> Result<Option<Tensor>> {
        (bias == Bias::With).then(|| self.get(layer, "bias")).transpose()
    }

    fn filters(&self, layer: &str, side: usize) -> Result<Tensor> {
        let filters = self.get(layer, "weight")?;
        assert_eq!(filters.dims()[2..], [side, side], "{layer}");
        Ok(filters)
    }

    pub fn linear(&self, layer: &str, x: &Tensor, bias: Bias) -> Result<Tensor> {
        Linear::new(self.get(layer, "weight")?, self.bias(layer, bias)?).forward(x)
    }

    pub fn conv(&self, layer: &str, x: &Tensor, window: Window, bias: Bias) -> Result<Tensor> {
        let [side, stride, padding] = window;
        let config = Conv2dConfig { stride, padding, ..Default::default() };
        Conv2d::new(self.filters(layer, side)?, self.bias(layer, bias)?, config).forward(x)
    }

    pub fn deconv(&self, layer: &str, x: &Tensor, window: Window) -> Result<Tensor> {
        let [side, stride, padding] = window;
        let config = ConvTranspose2dConfig { stride, padding, ..Default::default() };
        ConvTranspose2d::new(self.filters(layer, side)?, None, config).forward(x)
    }

    /// With the batch's own statistics.
    pub fn batch_norm(&self, layer: &str, x: &Tensor, epsilon: f64) -> Result<Tensor> {
        let gamma = self.get(layer, "gamma")?;
        let beta = self.get(layer, "beta")?;
        let running_mean = gamma.zeros_like()?;
        let running_variance = gamma.ones_like()?;
        BatchNorm::new(gamma.elem_count(), running_mean, running_variance, gamma, beta, epsilon)?
            .forward_train(x)
    }

    /// candle-nn's `LayerNorm` is a fused kernel with no backward pass, so this takes its plain twin.
    pub fn layer_norm(&self, layer: &str, x: &Tensor, epsilon: f32) -> Result<Tensor> {
        candle_nn::ops::layer_norm_slow(x, &self.get(layer, "gamma")?, &self.get(layer, "beta")?, epsilon)
    }
}

/// The maximum of 3×3 windows at a stride of 2.
///
/// candle's own pooling has no backward pass for windows that overlap, so this lays out each window along an axis.
pub fn max_pool(x: &Tensor) -> Result<Tensor> {
    let side = x.dim(3)? as u32;
    let pooled_side = (side - 3) / 2 + 1;
    let mut positions = Vec::new();
    for window in 0..pooled_side * pooled_side {
        let corner = 2 * (window / pooled_side * side + window % pooled_side);
        positions.extend((0..9).map(|tap| corner + tap / 3 * side + tap % 3));
    }
    let windows = x.flatten_from(2)?.index_select(&Tensor::new(positions, x.device())?, 2)?;
    let windows = windows.reshape((x.dim(0)?, x.dim(1)?, pooled_side as usize, pooled_side as usize, 9))?;
    // Of equal values only the first gets the gradient, as in PyTorch. candle's `max` would give it to each.
    windows.gather(&windows.argmax_keepdim(D::Minus1)?, D::Minus1)?.squeeze(D::Minus1)
}
