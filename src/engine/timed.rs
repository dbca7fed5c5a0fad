//! An engine that times another's kernels.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use anyhow::Result;
use candle_core::{DType, Device};

use super::{
    Attention, BlockCast, CastOutput, Elementwise, Engine, Epilogue, KernelOutput, LayerNorm,
    LayerNormGradients, MatMul, MatMulOutput, Pooling, QTensor, SummedAxis, Window,
};
use crate::support::parallel;

/// The totals of one kind of kernel.
#[derive(Clone, Copy, Default)]
pub struct Cost {
    pub seconds: f64,
    /// The part of `seconds` that was cut into tasks for several threads.
    pub shared_seconds: f64,
    /// Multiply-adds in float32, and on int16 mantissas.
    pub multiply_adds: [f64; 2],
    /// The bytes of the operands and the result.
    pub bytes: f64,
}

/// Passes each kernel on to another engine, and keeps its cost.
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

    /// Runs `kernel`, and adds its cost to the totals under `name`.
    fn time(
        &self,
        name: String,
        operands: &[&QTensor],
        multiply_adds: usize,
        epilogue: &Epilogue,
        kernel: impl FnOnce() -> Result<KernelOutput>,
    ) -> Result<KernelOutput> {
        let (output, duration) = measure(kernel)?;
        let others =
            [epilogue.add, epilogue.activated(), epilogue.reduction_factor(), output.stored.as_ref()];
        let touched = operands.iter().copied().chain(others.into_iter().flatten());
        let is_integer = operands.iter().all(|operand| operand.codes.dtype() == DType::I16);
        let mut cost = Cost { bytes: bytes(touched), ..duration };
        cost.multiply_adds[usize::from(is_integer)] = multiply_adds as f64;
        self.add(name, cost);
        Ok(output)
    }

    fn add(&self, name: String, cost: Cost) {
        let mut costs = self.costs.lock().unwrap_or_else(PoisonError::into_inner);
        let total = costs.entry(name).or_default();
        total.seconds += cost.seconds;
        total.shared_seconds += cost.shared_seconds;
        total.multiply_adds.iter_mut().zip(cost.multiply_adds).for_each(|(total, more)| *total += more);
        total.bytes += cost.bytes;
    }
}

/// Runs `kernel`. The cost holds only its times.
fn measure<T>(kernel: impl FnOnce() -> Result<T>) -> Result<(T, Cost)> {
    let shared_before = parallel::shared_time();
    let started = Instant::now();
    let output = kernel()?;
    let seconds = started.elapsed().as_secs_f64();
    let shared_seconds = (parallel::shared_time() - shared_before).as_secs_f64();
    Ok((output, Cost { seconds, shared_seconds, ..Cost::default() }))
}

fn bytes<'a>(tensors: impl IntoIterator<Item = &'a QTensor>) -> f64 {
    tensors.into_iter().map(|x| (x.len() * x.codes.dtype().size_in_bytes()) as f64).sum()
}

fn conv_name(kernel: &str, window: Window) -> String {
    let [height, width] = window.size;
    let kind = if window.groups > 1 { "grouped conv" } else { "conv" };
    format!("{kind} {height}x{width} {kernel}")
}

impl Engine for Timed<'_> {
    fn describe(&self) -> String {
        self.inner.describe()
    }

    fn device(&self) -> &Device {
        self.inner.device()
    }

    fn conv(
        &self,
        x: &QTensor,
        filter: &QTensor,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        let [images, height, width, _] = x.shape()?;
        let [rows, columns] = window.output([height, width])?;
        let multiply_adds = images * rows * columns * filter.len();
        self.time(conv_name("forward", window), &[x, filter], multiply_adds, epilogue, || {
            self.inner.conv(x, filter, window, epilogue)
        })
    }

    fn conv_input_gradient(
        &self,
        delta: &QTensor,
        filter: &QTensor,
        window: Window,
        size: [usize; 2],
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        let [images, rows, columns, _] = delta.shape()?;
        let multiply_adds = images * rows * columns * filter.len();
        let kernel = || self.inner.conv_input_gradient(delta, filter, window, size, epilogue);
        self.time(conv_name("input gradient", window), &[delta, filter], multiply_adds, epilogue, kernel)
    }

    fn conv_filter_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        let [.., inputs] = x.shape()?;
        let multiply_adds = delta.len() * window.taps() * inputs / window.groups;
        let kernel = || self.inner.conv_filter_gradient(x, delta, window, epilogue);
        self.time(conv_name("filter gradient", window), &[x, delta], multiply_adds, epilogue, kernel)
    }

    fn conv_filter_gradient_sums(&self, x: &QTensor, delta: &QTensor, window: Window) -> Result<Vec<i64>> {
        let (sums, duration) = measure(|| self.inner.conv_filter_gradient_sums(x, delta, window))?;
        let [.., outputs] = delta.shape()?;
        let multiply_adds = [0.0, (sums.len() * (delta.len() / outputs)) as f64];
        self.add(
            conv_name("filter gradient", window),
            Cost { multiply_adds, bytes: bytes([x, delta]), ..duration },
        );
        Ok(sums)
    }

    fn pool(
        &self,
        x: &QTensor,
        pooling: Pooling,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.time("pool".into(), &[x], 0, epilogue, || self.inner.pool(x, pooling, window, epilogue))
    }

    fn pool_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        pooling: Pooling,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.time("pool gradient".into(), &[x, delta], 0, epilogue, || {
            self.inner.pool_gradient(x, delta, pooling, window, epilogue)
        })
    }

    fn elementwise(&self, map: Elementwise, epilogue: &Epilogue) -> Result<KernelOutput> {
        // The optimizers' kernels run side by side, one parameter to a thread, so their times would not add up.
        if matches!(
            map,
            Elementwise::Sum(_)
                | Elementwise::MeanSquare { .. }
                | Elementwise::RmsStep { .. }
                | Elementwise::RootMeanSquare { .. }
                | Elementwise::AdamStep { .. }
        ) {
            return self.inner.elementwise(map, epilogue);
        }
        self.time(map.name().into(), &map.operands(), 0, epilogue, || self.inner.elementwise(map, epilogue))
    }

    fn concat(&self, parts: &[&QTensor], epilogue: &Epilogue) -> Result<KernelOutput> {
        self.time("concat".into(), parts, 0, epilogue, || self.inner.concat(parts, epilogue))
    }

    fn slice(&self, x: &QTensor, channels: Range<usize>, epilogue: &Epilogue) -> Result<KernelOutput> {
        // A slice reads only part of `x`, so only that part counts towards its bytes.
        let read = QTensor { codes: x.codes.narrow(3, channels.start, channels.len())?, ..x.clone() };
        self.time("slice".into(), &[&read], 0, epilogue, || self.inner.slice(x, channels, epilogue))
    }

    fn attention(&self, kernel: Attention, epilogue: &Epilogue) -> Result<KernelOutput> {
        let run = || self.inner.attention(kernel, epilogue);
        self.time(kernel.name().into(), &kernel.operands(), kernel.multiply_adds()?, epilogue, run)
    }

    fn layer_norm(&self, norm: LayerNorm, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.time("layer norm".into(), &[norm.x], 0, epilogue, || self.inner.layer_norm(norm, epilogue))
    }

    fn layer_norm_input_gradient(
        &self,
        norm: LayerNorm,
        delta: &QTensor,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        self.time("layer norm gradient".into(), &[norm.x, delta], 0, epilogue, || {
            self.inner.layer_norm_input_gradient(norm, delta, epilogue)
        })
    }

    fn layer_norm_parameter_gradients(&self, norm: LayerNorm, delta: &QTensor) -> Result<LayerNormGradients> {
        let (gradients, duration) = measure(|| self.inner.layer_norm_parameter_gradients(norm, delta))?;
        self.add("layer norm parameter gradients".into(), Cost { bytes: bytes([norm.x, delta]), ..duration });
        Ok(gradients)
    }

    fn cast(&self, cast: BlockCast) -> Result<CastOutput> {
        let (output, duration) = measure(|| self.inner.cast(cast))?;
        self.add("block cast".into(), Cost { bytes: bytes([cast.x, &output.operand.values]), ..duration });
        Ok(output)
    }

    fn hadamard(&self, x: &QTensor, axis: SummedAxis, epilogue: &Epilogue) -> Result<KernelOutput> {
        self.time("Hadamard transform".into(), &[x], 0, epilogue, || self.inner.hadamard(x, axis, epilogue))
    }

    fn matmul(&self, matmul: MatMul) -> Result<MatMulOutput> {
        let (output, duration) = measure(|| self.inner.matmul(matmul))?;
        let [left, right] = matmul.operands;
        let mut cost = Cost { bytes: bytes([&left.values, &right.values, &output.sums]), ..duration };
        cost.multiply_adds[0] = (output.sums.len() * matmul.contraction.terms()) as f64;
        self.add("accumulator model".into(), cost);
        Ok(output)
    }

    fn sum_of_squares(&self, x: &QTensor) -> Result<f64> {
        // Clipping takes its sums side by side, one parameter to a thread, so their times would not add up.
        self.inner.sum_of_squares(x)
    }

    fn count_equal(&self, a: &QTensor, b: &QTensor) -> Result<u64> {
        self.inner.count_equal(a, b)
    }
}
