//! The tuned engine: threads, vector instructions chosen at run time, 16-bit storage, and integer
//! multiplies when both operands are int16 mantissas.

mod activation;
mod channel_sums;
mod conv;
mod map;
mod memory;
mod partition;
mod pool;
mod prefetch;
mod round;
mod simd;
mod sink;
mod source;
pub mod tasks;

use anyhow::Result;
use candle_core::Device;

pub use self::simd::Isa;
use self::simd::{Portable, Simd};
use super::{Engine, Finish, Map, Pooling, Stored, Window, Written};
use crate::support::name_of;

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

    fn conv(&self, x: &Stored, filter: &Stored, window: Window, finish: &Finish) -> Result<Written> {
        conv::forward(self.0, x, filter, window, finish)
    }

    fn conv_input_gradient(
        &self,
        delta: &Stored,
        filter: &Stored,
        window: Window,
        size: [usize; 2],
        finish: &Finish,
    ) -> Result<Written> {
        conv::input_gradient(self.0, delta, filter, window, size, finish)
    }

    fn conv_filter_gradient(
        &self,
        x: &Stored,
        delta: &Stored,
        window: Window,
        finish: &Finish,
    ) -> Result<Written> {
        conv::filter_gradient(self.0, x, delta, window, finish)
    }

    fn pool(&self, x: &Stored, pooling: Pooling, window: Window, finish: &Finish) -> Result<Written> {
        pool::forward(self.0, x, pooling, window, finish)
    }

    fn pool_gradient(
        &self,
        x: &Stored,
        delta: &Stored,
        pooling: Pooling,
        window: Window,
        finish: &Finish,
    ) -> Result<Written> {
        pool::gradient(self.0, x, delta, pooling, window, finish)
    }

    fn map(&self, map: Map, finish: &Finish) -> Result<Written> {
        map::map(self.0, map, finish)
    }

    fn count_equal(&self, a: &Stored, b: &Stored) -> Result<u64> {
        map::count_equal(self.0, a, b)
    }
}
