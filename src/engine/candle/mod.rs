//! The kernels from candle's tensor operations: the oracle for the tuned engine, and the way to a GPU.
//!
//! Everything is computed and held in float32, with codes rounded to the format. The exception is a
//! product of flex mantissas, which is summed in float64 so that it is exact.

mod epilogue;
mod round;

use anyhow::Result;
use candle_core::{DType, Device, Tensor};

use self::epilogue::epilogue;
use super::{Affine, Elementwise, Engine, Epilogue, KernelOutput, Pooling, QTensor, Window};
use crate::format::noise;

pub struct Candle {
    device: Device,
}

/// A constant with the shape and type of `like`.
fn full(value: f64, like: &Tensor) -> Result<Tensor> {
    Ok(Tensor::new(value as f32, like.device())?.to_dtype(like.dtype())?.broadcast_as(like.shape())?)
}

/// One number for each channel, in the shape of `like`.
fn per_channel(values: &[f32], like: &Tensor) -> Result<Tensor> {
    Ok(Tensor::new(values, like.device())?.broadcast_as(like.shape())?)
}

fn noise_like(key: u64, like: &Tensor) -> Result<Tensor> {
    let values = (0..like.elem_count()).map(|position| noise(key, position)).collect();
    Ok(Tensor::from_vec(values, like.shape(), like.device())?)
}

fn on_lines(x: &QTensor, lines: &Affine) -> Result<Tensor> {
    let x = x.values()?;
    let centred = (&x - per_channel(&lines.centre, &x)?)?;
    Ok(((centred * per_channel(&lines.gain, &x)?)? + per_channel(&lines.offset, &x)?)?)
}

/// Which input pixel lies under each tap of each output pixel. Padding is one more pixel at the end.
struct Patches {
    index: Tensor,
    input: [usize; 2],
    output: [usize; 2],
    taps: usize,
}

impl Patches {
    fn new(window: Window, input: [usize; 2], device: &Device) -> Result<Self> {
        let output = window.output(input)?;
        let index = (0..output[0] * output[1])
            .flat_map(|pixel| window.pixels(input, [pixel / output[1], pixel % output[1]]))
            .map(|pixel| pixel.unwrap_or(input[0] * input[1]) as u32);
        Ok(Self { index: Tensor::from_iter(index, device)?, input, output, taps: window.taps() })
    }

    fn of(x: &QTensor, window: Window) -> Result<Self> {
        let [_, height, width, _] = x.shape()?;
        Self::new(window, [height, width], x.codes.device())
    }

    /// `[images, rows, columns, taps, channels]`, with `padding` outside the image.
    fn gather(&self, x: &Tensor, padding: f64) -> Result<Tensor> {
        let (images, _, _, channels) = x.dims4()?;
        let pixels = x.reshape((images, (), channels))?;
        let padded = Tensor::cat(&[&pixels, &full(padding, &pixels.narrow(1, 0, 1)?)?], 1)?.contiguous()?;
        let shape = (images, self.output[0], self.output[1], self.taps, channels);
        Ok(padded.index_select(&self.index, 1)?.reshape(shape)?)
    }

    /// The transpose of [`Self::gather`]: adds each tap's value to the pixel under it.
    fn scatter(&self, patches: &Tensor, images: usize, channels: usize) -> Result<Tensor> {
        let [height, width] = self.input;
        let zeros = Tensor::zeros((images, height * width + 1, channels), patches.dtype(), patches.device())?;
        let sums =
            zeros.index_add(&self.index, &patches.reshape((images, (), channels))?.contiguous()?, 1)?;
        Ok(sums.narrow(1, 0, height * width)?.reshape((images, height, width, channels))?)
    }

    /// How many taps of each window lie inside the image: `[1, rows, columns, 1]`.
    fn inside(&self) -> Result<Tensor> {
        let ones = Tensor::ones((1, self.input[0], self.input[1], 1), DType::F32, self.index.device())?;
        Ok(self.gather(&ones, 0.0)?.sum(3)?)
    }
}

/// The values of a product's two operands, in the type that it is summed in. Float64 holds any sum of
/// 2^23 products of 16-bit mantissas exactly. Metal has no float64, so its sums are rounded.
fn operands(a: &QTensor, b: &QTensor) -> Result<(Tensor, Tensor)> {
    let is_exact = a.format.has_exact_sums() && b.format.has_exact_sums() && !a.codes.device().is_metal();
    let kind = if is_exact { DType::F64 } else { DType::F32 };
    Ok((a.values()?.to_dtype(kind)?, b.values()?.to_dtype(kind)?))
}

/// A tensor as a matrix with one column for each channel.
fn matrix(x: &Tensor) -> Result<Tensor> {
    Ok(x.flatten_to(2)?)
}

impl Candle {
    pub fn new(device: Device) -> Self {
        Self { device }
    }
}

impl Engine for Candle {
    fn describe(&self) -> String {
        let device = if self.device.is_cuda() {
            "cuda"
        } else if self.device.is_metal() {
            "metal"
        } else {
            "cpu"
        };
        format!("candle ({device})")
    }

    fn device(&self) -> &Device {
        &self.device
    }

    fn conv(&self, x: &QTensor, filter: &QTensor, window: Window, how: &Epilogue) -> Result<KernelOutput> {
        let patches = Patches::of(x, window)?;
        let [rows, columns] = patches.output;
        let (x, filter) = operands(x, filter)?;
        let filter = matrix(&filter)?;
        let inputs = patches.gather(&x, 0.0)?.reshape(((), filter.dim(0)?))?;
        epilogue(inputs.matmul(&filter)?.reshape((x.dim(0)?, rows, columns, ()))?, how)
    }

    fn conv_input_gradient(
        &self,
        delta: &QTensor,
        filter: &QTensor,
        window: Window,
        size: [usize; 2],
        how: &Epilogue,
    ) -> Result<KernelOutput> {
        let patches = Patches::new(window, size, &self.device)?;
        let (delta, filter) = operands(delta, filter)?;
        let rows = matrix(&delta)?.matmul(&matrix(&filter)?.t()?)?;
        epilogue(patches.scatter(&rows, delta.dim(0)?, filter.dim(2)?)?, how)
    }

    fn conv_filter_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        window: Window,
        how: &Epilogue,
    ) -> Result<KernelOutput> {
        let patches = Patches::of(x, window)?;
        let (x, delta) = operands(x, delta)?;
        let delta = matrix(&delta)?;
        let rows = patches.gather(&x, 0.0)?.reshape((delta.dim(0)?, ()))?;
        epilogue(rows.t()?.matmul(&delta)?.reshape((window.size[0], window.size[1], (), delta.dim(1)?))?, how)
    }

    fn pool(&self, x: &QTensor, pooling: Pooling, window: Window, how: &Epilogue) -> Result<KernelOutput> {
        let (patches, x) = (Patches::of(x, window)?, x.values()?);
        let pooled = match pooling {
            Pooling::Average | Pooling::AverageWithPadding => {
                patches.gather(&x, 0.0)?.sum(3)?.broadcast_div(&patches.inside()?)?
            }
            Pooling::Max => {
                // candle's maximum drops NaN.
                let taps = patches.gather(&x, f64::NEG_INFINITY)?;
                let max = taps.max(3)?;
                taps.ne(&taps)?.max(3)?.where_cond(&full(f64::NAN, &max)?, &max)?
            }
        };
        epilogue(pooled, how)
    }

    fn pool_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        pooling: Pooling,
        window: Window,
        how: &Epilogue,
    ) -> Result<KernelOutput> {
        let (patches, [images, _, _, channels]) = (Patches::of(x, window)?, x.shape()?);
        let taps = patches.gather(&x.values()?, f64::NEG_INFINITY)?;
        let spread = |delta: Tensor| delta.unsqueeze(3)?.broadcast_as(taps.shape());
        let shares = match pooling {
            Pooling::Average | Pooling::AverageWithPadding => {
                spread(delta.values()?.broadcast_div(&patches.inside()?)?)?
            }
            Pooling::Max => {
                let order = Tensor::arange(0u32, patches.taps as u32, &self.device)?.unsqueeze(1)?;
                let order = order.to_dtype(DType::F32)?.broadcast_as(taps.shape())?;
                let ties = taps
                    .broadcast_eq(&taps.max_keepdim(3)?)?
                    .where_cond(&order, &full(f64::INFINITY, &taps)?)?;
                let first = order.broadcast_eq(&ties.min_keepdim(3)?)?;
                first.where_cond(&spread(delta.values()?)?, &full(0.0, &taps)?)?
            }
        };
        epilogue(patches.scatter(&shares, images, channels)?, how)
    }

    fn elementwise(&self, map: Elementwise, how: &Epilogue) -> Result<KernelOutput> {
        map.shape()?;
        let times = |factor: f32, x: &QTensor| -> Result<Tensor> {
            let x = x.values()?;
            Ok((full(factor.into(), &x)? * x)?)
        };
        let result = match map {
            Elementwise::Sum(terms) => {
                terms[1..].iter().try_fold(times(terms[0].0, terms[0].1)?, |sum, term| {
                    anyhow::Ok((sum + times(term.0, term.1)?)?)
                })?
            }
            Elementwise::Normalize { x, lines } => on_lines(x, lines)?,
            Elementwise::NormalizeBackward { delta, gain, x, lines } => {
                let delta = delta.values()?;
                ((per_channel(gain, &delta)? * delta)? + on_lines(x, lines)?)?
            }
            Elementwise::MeanSquare { state, decay, gradient, factor } => {
                let fresh = (times(factor, gradient)?.sqr()? * f64::from(1.0 - decay))?;
                match state {
                    Some(state) => (times(decay, state)? + fresh)?,
                    None => fresh,
                }
            }
            Elementwise::RmsStep { weight, gradient, factor, state, epsilon } => {
                let root = ((state.values()? + f64::from(epsilon))?.sqrt()? + f64::from(epsilon))?;
                (weight.values()? + (times(factor, gradient)? / root)?)?
            }
            Elementwise::Product { .. }
            | Elementwise::Activate { .. }
            | Elementwise::ActivateBackward { .. } => anyhow::bail!("TODO"),
            Elementwise::Dropout { x, keep, gain, key } => {
                let x = times(gain, x)?;
                noise_like(key, &x)?.lt(keep)?.where_cond(&x, &full(0.0, &x)?)?
            }
        };
        epilogue(result, how)
    }

    fn count_equal(&self, a: &QTensor, b: &QTensor) -> Result<u64> {
        round::count(&a.values()?.eq(&b.values()?)?)
    }
}
