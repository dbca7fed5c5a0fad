//! Kernels that treat each position alone.

use anyhow::Result;

use super::activation;
use super::partition::Partition;
use super::round::noise;
use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use super::sink::{self, Sink};
use super::source::PerChannel;
use crate::engine::{Affine, Elementwise, Epilogue, KernelOutput, QTensor};
use crate::support::parallel;

/// Fewer values than this take less time than handing them to another thread.
const SHORTEST_TASK: usize = 1 << 14;
/// Very long tensors are cut into more tasks than usual, whose values stay in the second cache.
const LONGEST_TASK: usize = 1 << 18;

/// How many of a tensor's `len` values each task takes. The last task takes what is left.
pub fn task_len(len: usize) -> usize {
    len.div_ceil(parallel::tasks()).clamp(SHORTEST_TASK, LONGEST_TASK).next_multiple_of(MAX_WIDE_LANES)
}

/// An [`Affine`] that vectors can read.
struct WideAffine {
    centre: PerChannel,
    gain: PerChannel,
    offset: PerChannel,
}

impl WideAffine {
    fn new(affine: &Affine) -> Self {
        Self {
            centre: PerChannel::new(&affine.centre),
            gain: PerChannel::new(&affine.gain),
            offset: PerChannel::new(&affine.offset),
        }
    }

    /// For values whose first lane belongs to `channel`.
    #[inline(always)]
    fn apply<S: Simd>(&self, x: Wide<S>, channel: usize) -> Wide<S> {
        let simd = x.simd;
        let centred = x - self.centre.wide(simd, channel);
        centred.mul_add(self.gain.wide(simd, channel), self.offset.wide(simd, channel))
    }
}

/// The operands and the result have one shape.
pub fn map<S: Simd>(simd: S, map: Elementwise, epilogue: &Epilogue) -> Result<KernelOutput> {
    let shape = map.shape()?;
    // The sources are in the order of `Elementwise::operands`.
    let sources = Vec::from_iter(map.operands().into_iter().map(QTensor::source));
    let len: usize = shape.iter().product();
    let task_len = task_len(len);
    let partition = &Partition::rows((0..len).step_by(task_len).map(|start| task_len.min(len - start)), 1);
    // Runs the kernel whose values, from a position and its channel on, are the given expression.
    macro_rules! kernel {
        (|$at:pat_param, $channel:pat_param| $value:expr) => {
            sink::run(simd, shape, epilogue, partition, &|sink: &mut Sink<S>| {
                sink.fill(
                    #[inline(always)]
                    move |$at, $channel| $value,
                )
            })
        };
    }
    match map {
        Elementwise::Sum(terms) => {
            let terms =
                Vec::from_iter(sources.iter().zip(terms).map(|(term, &(factor, _))| term.times(factor)));
            let first = terms[0];
            let rest = &terms[1..];
            kernel!(|at, _| {
                let mut sum = first.streamed(simd, at);
                for term in rest {
                    sum = sum + term.streamed(simd, at);
                }
                sum
            })
        }
        Elementwise::Normalize { affine, .. } => {
            let x = sources[0];
            let affine = &WideAffine::new(affine);
            kernel!(|at, channel| affine.apply(x.streamed(simd, at), channel))
        }
        Elementwise::NormalizeBackward { gain, affine, .. } => {
            let delta = sources[0];
            let x = sources[1];
            let gain = &PerChannel::new(gain);
            let affine = &WideAffine::new(affine);
            kernel!(|at, channel| {
                let delta = delta.streamed(simd, at);
                delta.mul_add(gain.wide(simd, channel), affine.apply(x.streamed(simd, at), channel))
            })
        }
        Elementwise::MeanSquare { decay, factor, .. } => {
            let gradient = sources[0].times(factor);
            let decayed_state = sources.get(1).map(|state| state.times(decay));
            kernel!(|at, _| {
                let gradient = gradient.streamed(simd, at);
                let fresh = gradient * gradient * Wide::splat(simd, 1.0 - decay);
                match decayed_state {
                    Some(state) => state.streamed(simd, at) + fresh,
                    None => fresh,
                }
            })
        }
        Elementwise::RmsStep { factor, epsilon, .. } => {
            let weight = sources[0];
            let gradient = sources[1].times(factor);
            let state = sources[2];
            kernel!(|at, _| {
                let epsilon = Wide::splat(simd, epsilon);
                let root = (state.streamed(simd, at) + epsilon).sqrt() + epsilon;
                weight.streamed(simd, at) + gradient.streamed(simd, at) / root
            })
        }
        Elementwise::RootMeanSquare { decay, factor, .. } => {
            let gradient = sources[0].times(factor);
            let state = sources.get(1).copied();
            kernel!(|at, _| {
                let gradient = gradient.streamed(simd, at);
                let mut mean_square = gradient * gradient * Wide::splat(simd, 1.0 - decay);
                if let Some(state) = state {
                    let root = state.streamed(simd, at);
                    mean_square = root * root * Wide::splat(simd, decay) + mean_square;
                }
                mean_square.sqrt()
            })
        }
        Elementwise::AdamStep { weight_factor, factor, is_root, root_factor, epsilon, .. } => {
            let weight = sources[0].times(weight_factor);
            let first_moment = sources[1].times(factor);
            let second_moment = sources[2];
            kernel!(|at, _| {
                let second_moment = second_moment.streamed(simd, at);
                let root = if is_root { second_moment } else { second_moment.sqrt() };
                let divisor = root * Wide::splat(simd, root_factor) + Wide::splat(simd, epsilon);
                weight.streamed(simd, at) + first_moment.streamed(simd, at) / divisor
            })
        }
        Elementwise::Dropout { keep, gain, key, .. } => {
            let x = sources[0].times(gain);
            kernel!(|at, _| {
                let is_kept = noise(simd, key, at).less(Wide::splat(simd, keep));
                is_kept.select(x.streamed(simd, at), Wide::splat(simd, 0.0))
            })
        }
        Elementwise::Product { .. } => {
            let a = sources[0];
            let b = sources[1];
            kernel!(|at, _| a.streamed(simd, at) * b.streamed(simd, at))
        }
        Elementwise::Activate { function, .. } => {
            let x = sources[0];
            kernel!(|at, _| activation::apply(x.streamed(simd, at), function))
        }
        Elementwise::ActivateBackward { function, .. } => {
            let delta = sources[0];
            let x = sources[1];
            kernel!(|at, _| activation::gradient(delta.streamed(simd, at), x.streamed(simd, at), function))
        }
    }
}

/// At how many positions two tensors of one shape hold the same value.
pub fn count_equal<S: Simd>(simd: S, a: &QTensor, b: &QTensor) -> u64 {
    let len = a.len();
    let task_len = task_len(len);
    let lanes = Wide::<S>::LANES;
    let a = a.source();
    let b = b.source();
    let count_in_task = |task| {
        simd.vectorize(
            #[inline(always)]
            || {
                let mut equal = 0;
                for at in parallel::block(task, task_len, len).step_by(lanes) {
                    equal += a.wide(simd, at).equal(b.wide(simd, at)).count();
                }
                equal
            },
        )
    };
    let equal_lanes = parallel::reduce(len.div_ceil(task_len), &count_in_task, |left, right| left + right);
    // The last vector of both tensors is filled up with zeros, which were counted as equal.
    let filler_lanes = len.next_multiple_of(lanes) - len;
    equal_lanes - filler_lanes as u64
}
