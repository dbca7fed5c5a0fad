//! The tuned engine: threads, vector instructions chosen at run time, 16-bit storage, and integer
//! multiplies when both operands are int16 mantissas.
//!
//! Every kernel has the same skeleton, and is generic over the instruction set (`simd`):
//!
//! 1. It locks its operands and reads their codes as vectors (`source.rs`).
//! 2. It divides its output among tasks, by shape alone (`partition.rs`).
//! 3. Each task computes float32 results and sends them to its sink (`sink.rs`).
//! 4. The sink applies the epilogue (`stages.rs`), which rounds (`round.rs`), takes the channel sums
//!    (`channel_sums.rs`) and writes the codes (`output.rs`).

mod accumulators;
mod activation;
mod attention;
mod blocks;
mod channel_sums;
mod concat;
mod conv;
mod elementwise;
mod epilogue;
mod grouped;
mod layer_norm;
mod memory;
mod output;
mod partition;
mod pool;
mod prefetch;
mod round;
mod rows;
mod simd;
mod sink;
mod source;
mod squares;
mod stages;

use std::ops::Range;

use anyhow::Result;
use candle_core::Device;

pub use self::simd::Isa;
use self::simd::{Portable, Simd};
use super::{
    Attention, BlockCast, CastOutput, Elementwise, Engine, Epilogue, KernelOutput, LayerNorm,
    LayerNormGradients, MatMul, MatMulOutput, Pooling, QTensor, SummedAxis, Window,
};
use crate::support::name_of;

/// The tuned engine for the instruction set `S`.
struct Cpu<S>(S);

/// The tuned engine, if this processor has the instructions.
pub fn engine(isa: Isa) -> Option<Box<dyn Engine>> {
    memory::keep_freed_pages();
    match isa {
        Isa::Auto => Isa::ALL.into_iter().find_map(engine),
        #[cfg(target_arch = "x86_64")]
        Isa::Avx512 => Some(Box::new(Cpu(simd::Avx512::detect()?))),
        #[cfg(target_arch = "x86_64")]
        Isa::Avx2 => Some(Box::new(Cpu(simd::Avx2::detect()?))),
        #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
        Isa::Neon => Some(Box::new(Cpu(simd::Neon::detect()?))),
        Isa::Portable => Some(Box::new(Cpu(Portable))),
        _ => None,
    }
}

impl<S: Simd> Engine for Cpu<S> {
    fn describe(&self) -> String {
        format!("cpu ({})", name_of(&S::ISA))
    }

    fn device(&self) -> &Device {
        &Device::Cpu
    }

    fn peak(&self, integer: bool) -> Option<f64> {
        Some(rayon::broadcast(|_| conv::peak(self.0, integer)).into_iter().sum())
    }

    fn conv(
        &self,
        x: &QTensor,
        filter: &QTensor,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        if window.groups > 1 {
            return grouped::forward(self.0, x, filter, window, epilogue);
        }
        conv::forward(self.0, x, filter, window, epilogue)
    }

    fn conv_input_gradient(
        &self,
        delta: &QTensor,
        filter: &QTensor,
        window: Window,
        size: [usize; 2],
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        if window.groups > 1 {
            return grouped::input_gradient(self.0, delta, filter, window, size, epilogue);
        }
        conv::input_gradient(self.0, delta, filter, window, size, epilogue)
    }

    fn conv_filter_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        if window.groups > 1 {
            return grouped::filter_gradient(self.0, x, delta, window, epilogue);
        }
        conv::filter_gradient(self.0, x, delta, window, epilogue)
    }

    fn conv_filter_gradient_sums(&self, x: &QTensor, delta: &QTensor, window: Window) -> Result<Vec<i64>> {
        if window.groups > 1 {
            return grouped::filter_gradient_sums(self.0, x, delta, window);
        }
        conv::filter_gradient_sums(self.0, x, delta, window)
    }

    fn pool(
        &self,
        x: &QTensor,
        pooling: Pooling,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        pool::forward(self.0, x, pooling, window, epilogue)
    }

    fn pool_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        pooling: Pooling,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        pool::gradient(self.0, x, delta, pooling, window, epilogue)
    }

    fn elementwise(&self, map: Elementwise, epilogue: &Epilogue) -> Result<KernelOutput> {
        elementwise::map(self.0, map, epilogue)
    }

    fn concat(&self, parts: &[&QTensor], epilogue: &Epilogue) -> Result<KernelOutput> {
        concat::concat(self.0, parts, epilogue)
    }

    fn slice(&self, x: &QTensor, channels: Range<usize>, epilogue: &Epilogue) -> Result<KernelOutput> {
        concat::slice(self.0, x, channels, epilogue)
    }

    fn attention(&self, kernel: Attention, epilogue: &Epilogue) -> Result<KernelOutput> {
        attention::run(self.0, kernel, epilogue)
    }

    fn layer_norm(&self, norm: LayerNorm, epilogue: &Epilogue) -> Result<KernelOutput> {
        layer_norm::forward(self.0, norm, epilogue)
    }

    fn layer_norm_input_gradient(
        &self,
        norm: LayerNorm,
        delta: &QTensor,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        layer_norm::input_gradient(self.0, norm, delta, epilogue)
    }

    fn layer_norm_parameter_gradients(&self, norm: LayerNorm, delta: &QTensor) -> Result<LayerNormGradients> {
        layer_norm::parameter_gradients(self.0, norm, delta)
    }

    fn cast(&self, cast: BlockCast) -> Result<CastOutput> {
        blocks::cast(self.0, cast)
    }

    fn hadamard(&self, x: &QTensor, axis: SummedAxis, epilogue: &Epilogue) -> Result<KernelOutput> {
        blocks::hadamard(self.0, x, axis, epilogue)
    }

    fn matmul(&self, matmul: MatMul) -> Result<MatMulOutput> {
        accumulators::matmul(self.0, matmul)
    }

    fn sum_of_squares(&self, x: &QTensor) -> Result<f64> {
        squares::sum_of_squares(self.0, x)
    }

    fn count_equal(&self, a: &QTensor, b: &QTensor) -> Result<u64> {
        elementwise::count_equal(self.0, a, b)
    }
}
