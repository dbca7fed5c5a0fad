//! The kernels from candle's tensor operations: the oracle for the tuned engine, and the way to a GPU.
//!
//! Everything is computed and held in float32, with codes rounded to the format. The exception is a
//! product of flex mantissas, which is summed in float64 so that it is exact.

mod activation;
mod attention;
mod conv;
mod elementwise;
mod epilogue;
mod layer_norm;
mod patches;
mod pool;
mod products;
mod round;

use std::ops::Range;

use anyhow::Result;
use candle_core::{DType, Device, Tensor};

use self::epilogue::finish;
use super::products::HostMatMul;
use super::{
    Attention, BlockCast, CastOutput, Elementwise, Engine, Epilogue, KernelOutput, LayerNorm,
    LayerNormGradients, MatMul, MatMulOutput, Pooling, QTensor, SummedAxis, Window, concat_shape,
    slice_shape,
};
use crate::format::{Format, noise};

/// Tensors are `[images, height, width, channels]`.
const CHANNEL_AXIS: usize = 3;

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

/// The noise of `key` at each position, in the shape of `like`.
fn noise_like(key: u64, like: &Tensor) -> Result<Tensor> {
    let values = (0..like.elem_count()).map(|position| noise(key, position)).collect();
    Ok(Tensor::from_vec(values, like.shape(), like.device())?)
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

    fn conv(
        &self,
        x: &QTensor,
        filter: &QTensor,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        finish(conv::forward(x, filter, window)?, epilogue)
    }

    fn conv_input_gradient(
        &self,
        delta: &QTensor,
        filter: &QTensor,
        window: Window,
        size: [usize; 2],
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        finish(conv::input_gradient(delta, filter, window, size)?, epilogue)
    }

    fn conv_filter_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        finish(conv::filter_gradient(x, delta, window)?, epilogue)
    }

    fn conv_filter_gradient_sums(&self, x: &QTensor, delta: &QTensor, window: Window) -> Result<Vec<i64>> {
        let sums = conv::filter_gradient(x, delta, window)?.flatten_all()?.to_device(&Device::Cpu)?;
        let scale = x.scale() * delta.scale();
        Ok(sums.to_dtype(DType::F64)?.to_vec1()?.into_iter().map(|sum: f64| (sum / scale) as i64).collect())
    }

    fn pool(
        &self,
        x: &QTensor,
        pooling: Pooling,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        finish(pool::forward(x, pooling, window)?, epilogue)
    }

    fn pool_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        pooling: Pooling,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        finish(pool::gradient(x, delta, pooling, window)?, epilogue)
    }

    fn elementwise(&self, map: Elementwise, epilogue: &Epilogue) -> Result<KernelOutput> {
        finish(elementwise::map(map)?, epilogue)
    }

    fn concat(&self, parts: &[&QTensor], epilogue: &Epilogue) -> Result<KernelOutput> {
        concat_shape(parts)?;
        let values: Vec<Tensor> = parts.iter().map(|part| part.values()).collect::<Result<_>>()?;
        finish(Tensor::cat(&values, CHANNEL_AXIS)?.contiguous()?, epilogue)
    }

    fn slice(&self, x: &QTensor, channels: Range<usize>, epilogue: &Epilogue) -> Result<KernelOutput> {
        slice_shape(x, &channels)?;
        finish(x.values()?.narrow(CHANNEL_AXIS, channels.start, channels.len())?.contiguous()?, epilogue)
    }

    fn attention(&self, kernel: Attention, epilogue: &Epilogue) -> Result<KernelOutput> {
        finish(attention::run(kernel)?, epilogue)
    }

    fn layer_norm(&self, norm: LayerNorm, epilogue: &Epilogue) -> Result<KernelOutput> {
        finish(layer_norm::forward(norm)?, epilogue)
    }

    fn layer_norm_input_gradient(
        &self,
        norm: LayerNorm,
        delta: &QTensor,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        finish(layer_norm::input_gradient(norm, delta)?, epilogue)
    }

    fn layer_norm_parameter_gradients(&self, norm: LayerNorm, delta: &QTensor) -> Result<LayerNormGradients> {
        layer_norm::parameter_gradients(norm, delta)
    }

    fn cast(&self, cast: BlockCast) -> Result<CastOutput> {
        products::cast(cast)
    }

    fn hadamard(&self, x: &QTensor, axis: SummedAxis, epilogue: &Epilogue) -> Result<KernelOutput> {
        finish(products::hadamard(x, axis)?, epilogue)
    }

    fn matmul(&self, matmul: MatMul) -> Result<MatMulOutput> {
        HostMatMul::new(matmul)?.run_plainly(&self.device)
    }

    fn sum_of_squares(&self, x: &QTensor) -> Result<f64> {
        // The sum is taken on the host, because no device has 128-bit integers and Metal has no float64.
        let codes = x.codes_to_vec()?;
        let sum = match x.format {
            Format::Flex(_) => codes.iter().map(|&code| (code as i128).pow(2)).sum::<i128>() as f64,
            Format::Float(_) => codes.iter().map(|&code| f64::from(code) * f64::from(code)).sum(),
        };
        Ok(sum * x.scale() * x.scale())
    }

    fn count_equal(&self, a: &QTensor, b: &QTensor) -> Result<u64> {
        round::count(&a.values()?.eq(&b.values()?)?)
    }
}
