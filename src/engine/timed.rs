//! An engine that times another's kernels.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use anyhow::Result;
use candle_core::{DType, Device};

use super::cpu::tasks;
use super::{Engine, Finish, Gather, Map, Pooling, Stored, Window, Written};

/// The totals of one kind of kernel.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub seconds: f64,
    /// The part of that which was cut into tasks for several threads.
    pub shared_seconds: f64,
    /// Multiply-adds in float32, and on int16 mantissas.
    pub multiply_adds: [f64; 2],
    /// Of the operands and the result.
    pub bytes: f64,
}

pub struct Timed<'a> {
    inner: &'a dyn Engine,
    costs: Mutex<BTreeMap<String, Cost>>,
}

impl<'a> Timed<'a> {
    pub fn new(inner: &'a dyn Engine) -> Self {
        Self { inner, costs: Mutex::default() }
    }

    /// The totals since the last call.
    pub fn take(&self) -> BTreeMap<String, Cost> {
        std::mem::take(&mut self.costs.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn time(
        &self,
        name: String,
        operands: &[&Stored],
        multiply_adds: usize,
        finish: &Finish,
        kernel: impl FnOnce() -> Result<Written>,
    ) -> Result<Written> {
        let (shared, started) = (tasks::shared_time(), Instant::now());
        let written = kernel()?;
        let seconds = started.elapsed().as_secs_f64();
        let gathered = if let Some(Gather::Products { x, .. }) = finish.gather { Some(x) } else { None };
        let touched =
            operands.iter().copied().chain(finish.add).chain(finish.gate.map(|gate| gate.1)).chain(gathered);
        let bytes: usize =
            touched.chain(&written.stored).map(|x| x.len() * x.codes.dtype().size_in_bytes()).sum();
        let integer = operands.iter().all(|operand| operand.codes.dtype() == DType::I16);
        let mut costs = self.costs.lock().unwrap_or_else(PoisonError::into_inner);
        let cost = costs.entry(name).or_default();
        cost.seconds += seconds;
        cost.shared_seconds += (tasks::shared_time() - shared).as_secs_f64();
        cost.multiply_adds[usize::from(integer)] += multiply_adds as f64;
        cost.bytes += bytes as f64;
        Ok(written)
    }
}

fn conv_name(kernel: &str, window: Window) -> String {
    format!("conv {}x{} {kernel}", window.size[0], window.size[1])
}

impl Engine for Timed<'_> {
    fn describe(&self) -> String {
        self.inner.describe()
    }

    fn device(&self) -> &Device {
        self.inner.device()
    }

    fn conv(&self, x: &Stored, filter: &Stored, window: Window, finish: &Finish) -> Result<Written> {
        let [images, height, width, _] = x.shape()?;
        let work = images * window.output([height, width])?.iter().product::<usize>() * filter.len();
        self.time(conv_name("forward", window), &[x, filter], work, finish, || {
            self.inner.conv(x, filter, window, finish)
        })
    }

    fn conv_input_gradient(
        &self,
        delta: &Stored,
        filter: &Stored,
        window: Window,
        size: [usize; 2],
        finish: &Finish,
    ) -> Result<Written> {
        let work = delta.len() / delta.shape()?[3] * filter.len();
        let kernel = || self.inner.conv_input_gradient(delta, filter, window, size, finish);
        self.time(conv_name("input gradient", window), &[delta, filter], work, finish, kernel)
    }

    fn conv_filter_gradient(
        &self,
        x: &Stored,
        delta: &Stored,
        window: Window,
        finish: &Finish,
    ) -> Result<Written> {
        let kernel = || self.inner.conv_filter_gradient(x, delta, window, finish);
        self.time(
            conv_name("filter gradient", window),
            &[x, delta],
            delta.len() * window.taps() * x.shape()?[3],
            finish,
            kernel,
        )
    }

    fn pool(&self, x: &Stored, pooling: Pooling, window: Window, finish: &Finish) -> Result<Written> {
        self.time("pool".into(), &[x], 0, finish, || self.inner.pool(x, pooling, window, finish))
    }

    fn pool_gradient(
        &self,
        x: &Stored,
        delta: &Stored,
        pooling: Pooling,
        window: Window,
        finish: &Finish,
    ) -> Result<Written> {
        self.time("pool gradient".into(), &[x, delta], 0, finish, || {
            self.inner.pool_gradient(x, delta, pooling, window, finish)
        })
    }

    fn map(&self, map: Map, finish: &Finish) -> Result<Written> {
        // These run side by side, one parameter to a thread, so their times would not add up.
        if matches!(map, Map::Sum(_) | Map::MeanSquare { .. } | Map::RmsStep { .. }) {
            return self.inner.map(map, finish);
        }
        self.time(map.name().into(), &map.operands(), 0, finish, || self.inner.map(map, finish))
    }

    fn count_equal(&self, a: &Stored, b: &Stored) -> Result<u64> {
        self.inner.count_equal(a, b)
    }
}
