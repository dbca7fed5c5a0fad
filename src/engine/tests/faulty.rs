//! Engines with a planted fault, to show that the checks find it.

use std::ops::Range;

use anyhow::Result;
use candle_core::Device;

use crate::engine::*;
use crate::format::Rounding;
use crate::quant::StoreRequest;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// Rounds toward zero, whatever was asked for.
    Truncates,
    /// Leaves out the tensor that an epilogue should add.
    DropsShortcuts,
    /// Leaves out the reduction.
    TakesNoSums,
}

/// An engine whose forward convolutions, concats, slices, attention, layer norms and elementwise kernels have a fault.
pub struct Faulty(pub Box<dyn Engine>, pub Fault);

impl Faulty {
    fn spoil<'a>(&self, epilogue: &Epilogue<'a>) -> Epilogue<'a> {
        match self.1 {
            Fault::Truncates => Epilogue {
                store: StoreRequest { rounding: Rounding::TowardZero, ..epilogue.store },
                ..*epilogue
            },
            Fault::DropsShortcuts => Epilogue { add: None, ..*epilogue },
            Fault::TakesNoSums => Epilogue { reduction: None, ..*epilogue },
        }
    }
}

impl Engine for Faulty {
    fn describe(&self) -> String {
        format!("{:?}", self.1)
    }

    fn device(&self) -> &Device {
        self.0.device()
    }

    fn conv(
        &self,
        x: &QTensor,
        filter: &QTensor,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.0.conv(x, filter, window, &self.spoil(epilogue))
    }

    fn conv_input_gradient(
        &self,
        delta: &QTensor,
        filter: &QTensor,
        window: Window,
        size: [usize; 2],
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.0.conv_input_gradient(delta, filter, window, size, epilogue)
    }

    fn conv_filter_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.0.conv_filter_gradient(x, delta, window, epilogue)
    }

    fn conv_filter_gradient_sums(&self, x: &QTensor, delta: &QTensor, window: Window) -> Result<Vec<i64>> {
        self.0.conv_filter_gradient_sums(x, delta, window)
    }

    fn pool(
        &self,
        x: &QTensor,
        pooling: Pooling,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.0.pool(x, pooling, window, epilogue)
    }

    fn pool_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        pooling: Pooling,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.0.pool_gradient(x, delta, pooling, window, epilogue)
    }

    fn elementwise(&self, map: Elementwise, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.0.elementwise(map, &self.spoil(epilogue))
    }

    fn concat(&self, parts: &[&QTensor], epilogue: &Epilogue) -> Result<KernelOutput> {
        self.0.concat(parts, &self.spoil(epilogue))
    }

    fn slice(&self, x: &QTensor, channels: Range<usize>, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.0.slice(x, channels, &self.spoil(epilogue))
    }

    fn attention(&self, kernel: Attention, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.0.attention(kernel, &self.spoil(epilogue))
    }

    fn layer_norm(&self, norm: LayerNorm, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.0.layer_norm(norm, &self.spoil(epilogue))
    }

    fn layer_norm_input_gradient(
        &self,
        norm: LayerNorm,
        delta: &QTensor,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.0.layer_norm_input_gradient(norm, delta, &self.spoil(epilogue))
    }

    fn layer_norm_parameter_gradients(&self, norm: LayerNorm, delta: &QTensor) -> Result<LayerNormGradients> {
        self.0.layer_norm_parameter_gradients(norm, delta)
    }

    fn cast(&self, cast: BlockCast) -> Result<CastOutput> {
        let rounding = if let Fault::Truncates = self.1 { Rounding::TowardZero } else { cast.rounding };
        self.0.cast(BlockCast { rounding, ..cast })
    }

    fn hadamard(&self, x: &QTensor, axis: SummedAxis, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.0.hadamard(x, axis, &self.spoil(epilogue))
    }

    fn matmul(&self, matmul: MatMul) -> Result<MatMulOutput> {
        self.0.matmul(matmul)
    }

    fn sum_of_squares(&self, x: &QTensor) -> Result<f64> {
        self.0.sum_of_squares(x)
    }

    fn count_equal(&self, a: &QTensor, b: &QTensor) -> Result<u64> {
        self.0.count_equal(a, b)
    }
}
