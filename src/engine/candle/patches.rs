//! The pixels under each window, laid side by side (im2col). Convolutions and pools both start from them.

use anyhow::Result;
use candle_core::{DType, Device, Tensor};

use super::tensors::full;
use crate::engine::{QTensor, Window};

/// Which input pixel lies under each tap of each output pixel. Padding is one more pixel at the end.
pub struct Patches {
    index: Tensor,
    /// The input's height and width.
    input: [usize; 2],
    /// The output's height and width.
    pub output: [usize; 2],
    taps: usize,
}

impl Patches {
    pub fn new(window: Window, input: [usize; 2]) -> Result<Self> {
        let [height, width] = input;
        let output @ [rows, columns] = window.output(input)?;
        let index = (0..rows * columns)
            .flat_map(|pixel| window.pixels(input, [pixel / columns, pixel % columns]))
            .map(|pixel| pixel.unwrap_or(height * width) as u32);
        Ok(Self { index: Tensor::from_iter(index, &Device::Cpu)?, input, output, taps: window.taps() })
    }

    /// The patches of an input with the height and width of `x`.
    pub fn of(x: &QTensor, window: Window) -> Result<Self> {
        let [_, height, width, _] = x.shape();
        Self::new(window, [height, width])
    }

    /// `[images, height, width, channels]` to `[images, rows, columns, taps, channels]`, with `padding`
    /// outside the image.
    pub fn gather(&self, x: &Tensor, padding: f64) -> Result<Tensor> {
        let (images, _, _, channels) = x.dims4()?;
        let [rows, columns] = self.output;
        let pixels = x.reshape((images, (), channels))?;
        let padding_pixel = full(padding, &pixels.narrow(1, 0, 1)?)?;
        let padded = Tensor::cat(&[&pixels, &padding_pixel], 1)?.contiguous()?;
        Ok(padded.index_select(&self.index, 1)?.reshape((images, rows, columns, self.taps, channels))?)
    }

    /// The transpose of [`Self::gather`]: adds each tap's value to the pixel under it.
    pub fn scatter(&self, patches: &Tensor, images: usize, channels: usize) -> Result<Tensor> {
        let [height, width] = self.input;
        let zeros = Tensor::zeros((images, height * width + 1, channels), patches.dtype(), patches.device())?;
        let taps = patches.reshape((images, (), channels))?.contiguous()?;
        let sums = zeros.index_add(&self.index, &taps, 1)?;
        Ok(sums.narrow(1, 0, height * width)?.reshape((images, height, width, channels))?)
    }

    /// 1 for each tap inside the image, and 0 for each over padding: `[1, rows, columns, taps, 1]`.
    pub fn inside(&self) -> Result<Tensor> {
        let [height, width] = self.input;
        self.gather(&Tensor::ones((1, height, width, 1), DType::F32, self.index.device())?, 0.0)
    }
}
