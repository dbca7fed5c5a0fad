//! Kernels that treat each position alone.

use std::ops::Range;

use anyhow::Result;

use super::partition::Partition;
use super::round::noise;
use super::simd::{Simd, WIDEST, Wide};
use super::sink::{self, Sink};
use super::source::{Held, PerChannel, Source};
use crate::engine::{Affine, Elementwise, Epilogue, KernelOutput, QTensor};
use crate::support::parallel::{self, TASKS};

/// The fewest values worth a task, and the most that a task's float32 sums should run over.
const TASK_SIZES: [usize; 2] = [1 << 14, 1 << 18];

/// How many tasks share `len` positions, and each one's range.
fn cut(len: usize) -> (usize, impl Fn(usize) -> Range<usize> + Sync) {
    let size = len.div_ceil(TASKS).clamp(TASK_SIZES[0], TASK_SIZES[1]).next_multiple_of(WIDEST);
    (len.div_ceil(size), move |task| parallel::block(task, size, len))
}

struct WideAffine([PerChannel; 3]);

impl WideAffine {
    fn new(lines: &Affine) -> Self {
        Self([&lines.centre, &lines.gain, &lines.offset].map(|values| PerChannel::new(values)))
    }

    #[inline(always)]
    fn at<S: Simd>(&self, x: Wide<S>, channel: usize) -> Wide<S> {
        let (simd, [centre, gain, offset]) = (x.simd, &self.0);
        (x - centre.wide(simd, channel)).mul_add(gain.wide(simd, channel), offset.wide(simd, channel))
    }
}

pub fn map<S: Simd>(simd: S, map: Elementwise, epilogue: &Epilogue) -> Result<KernelOutput> {
    let shape = map.shape()?;
    let operands = map.operands();
    let held: Vec<Held> = operands.iter().map(|operand| Held::new(operand)).collect();
    let sources: Vec<Source> = held.iter().map(Held::source).collect::<Result<_>>()?;
    let (count, range) = cut(operands[0].len());
    let partition = &Partition::rows((0..count).map(|task| range(task).len()), 1);
    // Runs the kernel whose value at a position is the given expression.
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
    let scaled =
        |index: usize, factor: f32| Source { scale: sources[index].scale * factor, ..sources[index] };
    let first = sources[0];
    match map {
        Elementwise::Sum(terms) => {
            let first = scaled(0, terms[0].0);
            let rest = &Vec::from_iter((1..terms.len()).map(|index| scaled(index, terms[index].0)));
            kernel!(|at, _| {
                let mut sum = first.streamed(simd, at);
                for term in rest {
                    sum = sum + term.streamed(simd, at);
                }
                sum
            })
        }
        Elementwise::Normalize { lines, .. } => {
            let lines = &WideAffine::new(lines);
            kernel!(|at, channel| lines.at(first.streamed(simd, at), channel))
        }
        Elementwise::NormalizeBackward { gain, lines, .. } => {
            let gain = &PerChannel::new(gain);
            let (lines, x) = (&WideAffine::new(lines), sources[1]);
            kernel!(|at, channel| first
                .streamed(simd, at)
                .mul_add(gain.wide(simd, channel), lines.at(x.streamed(simd, at), channel)))
        }
        Elementwise::MeanSquare { state, decay, factor, .. } => {
            let (gradient, state) = (scaled(0, factor), state.map(|_| scaled(1, decay)));
            kernel!(|at, _| {
                let gradient = gradient.streamed(simd, at);
                let fresh = gradient * gradient * Wide::splat(simd, 1.0 - decay);
                match state {
                    Some(state) => state.streamed(simd, at) + fresh,
                    None => fresh,
                }
            })
        }
        Elementwise::RmsStep { factor, epsilon, .. } => {
            let (gradient, state) = (scaled(1, factor), sources[2]);
            kernel!(|at, _| {
                let epsilon = Wide::splat(simd, epsilon);
                first.streamed(simd, at)
                    + gradient.streamed(simd, at) / ((state.streamed(simd, at) + epsilon).sqrt() + epsilon)
            })
        }
        Elementwise::Product { .. } | Elementwise::Activate { .. } | Elementwise::ActivateBackward { .. } => {
            anyhow::bail!("TODO")
        }
        Elementwise::Dropout { keep, gain, key, .. } => {
            let first = scaled(0, gain);
            kernel!(|at, _| noise(simd, key, at)
                .less(Wide::splat(simd, keep))
                .select(first.streamed(simd, at), Wide::bits(simd, 0)))
        }
    }
}

pub fn count_equal<S: Simd>(simd: S, a: &QTensor, b: &QTensor) -> Result<u64> {
    let (held, len, lanes) = ([Held::new(a), Held::new(b)], a.len(), Wide::<S>::LANES);
    let (a, b, (count, range)) = (held[0].source()?, held[1].source()?, cut(len));
    let task = |task| {
        simd.vectorize(
            #[inline(always)]
            || {
                let mut equal = 0;
                for at in range(task).step_by(lanes) {
                    equal += a.wide(simd, at).equal(b.wide(simd, at)).count();
                }
                equal
            },
        )
    };
    // The zeros that fill the last load are equal too.
    Ok(parallel::reduce(count, &task, |left, right| left + right)
        - (len.next_multiple_of(lanes) - len) as u64)
}
