//! Batch norm on load.
//!
//! A batch norm's output is mostly read by a convolution, by its filter's gradient, and as ReLU's mask. Each of those can
//! work the codes out from the norm's input as it loads them, so the output is *deferred*: it is written only if some
//! other kernel asks for it.
//!
//! Its report is needed all the same. Each channel's function keeps or reverses the order of values, so the output's
//! extremes are among those of the input's least and greatest value in each channel, which came with its sums.

use anyhow::Result;
use bytemuck::cast_slice_mut;

use super::elementwise;
use super::round::{Path, Rounder};
use super::simd::{MAX_LANES, MAX_WIDE_LANES, Simd, Wide};
use super::source::{Codes, PerChannel};
use crate::engine::plain::batch_norm;
use crate::engine::{Activation, Affine, BatchNorm, Elementwise, Epilogue, KernelOutput, QTensor};
use crate::format::{Carrier, power_of_two};

/// A smaller output is quicker to write than to defer.
const FEWEST_VALUES: usize = 1 << 14;

/// The scales are folded into each channel's function. That changes no bit while all of its numbers, and both scales, lie
/// within 2 to the power of ± this.
const LARGEST_FOLDED_EXPONENT: i32 = 40;

/// Whether a batch norm of a tensor of this shape may be deferred. Its channels must fill whole vectors.
pub fn may_defer(shape @ [.., channels]: [usize; 4]) -> bool {
    channels.is_multiple_of(MAX_LANES) && shape.iter().product::<usize>() >= FEWEST_VALUES
}

pub fn forward<S: Simd>(simd: S, norm: BatchNorm, epilogue: &Epilogue) -> Result<KernelOutput> {
    let affine = batch_norm::forward(norm);
    let normalize = move |x: &QTensor, affine: &Affine, epilogue: &Epilogue| {
        elementwise::map(simd, Elementwise::Normalize { x, affine }, epilogue)
    };
    let x = norm.x;
    if let Some(ranges) = x.channel_ranges()
        && let Some(recipe) = Normalized::new(x, &affine, epilogue)
        && let KernelOutput { stored: Some(extremes), report, .. } = normalize(&ranges, &affine, epilogue)?
        && report.finite()
        && !report.overflow
    {
        let Epilogue { activation, store, .. } = *epilogue;
        let input = x.clone();
        let compute = move || {
            let output = normalize(&input, &affine, &Epilogue { activation, ..Epilogue::only(store) });
            output.and_then(KernelOutput::tensor).expect("the same kernel has taken the ranges")
        };
        return Ok(KernelOutput {
            stored: Some(extremes.deferred(x.shape(), recipe, compute)),
            report,
            sums: None,
        });
    }
    normalize(x, &affine, epilogue)
}

/// The codes of a deferred output: max(floor, gain · (x − centre) + offset), rounded to the carrier of x. Here x is the
/// input's code, and no result overflows.
pub struct Normalized {
    x: QTensor,
    centre: PerChannel,
    gain: PerChannel,
    offset: PerChannel,
    floor: f32,
    /// Half of the least positive code. A result above this is still positive once it is rounded.
    least_positive: f32,
    /// After so many positions, a [`Wide`] begins at the same channel again.
    period: usize,
}

/// The function of the channels in one vector.
#[derive(Clone, Copy)]
pub struct Function<S: Simd> {
    centre: S::Vector,
    gain: S::Vector,
    offset: S::Vector,
    floor: S::Vector,
}

impl QTensor {
    /// Present if this is a deferred output, still in its own shape.
    pub(super) fn normalized(&self) -> Option<&Normalized> {
        self.recipe()?.downcast_ref::<Normalized>().filter(|recipe| recipe.x.shape() == self.shape())
    }
}

impl Normalized {
    fn new(x: &QTensor, affine: &Affine, epilogue: &Epilogue) -> Option<Self> {
        let Epilogue { bias: None, add: None, derivative: None, reduction: None, activation, store, .. } =
            *epilogue
        else {
            return None;
        };
        let floor = match activation {
            Activation::Identity => f32::NEG_INFINITY,
            Activation::Relu => 0.0,
            _ => return None,
        };
        let is_moderate =
            |value: f32| value == 0.0 || libm::ilogbf(value).abs_diff(0) <= LARGEST_FOLDED_EXPONENT as u32;
        let least_positive = match (x.format.carrier(), Rounder::new(&store, x.len()).path) {
            (Carrier::I16, Path::Int16) => {
                let vectors = [&affine.centre, &affine.gain, &affine.offset];
                let can_fold =
                    [x.shift, store.shift].iter().all(|shift| shift.abs() <= LARGEST_FOLDED_EXPONENT)
                        && vectors.into_iter().flat_map(QTensor::to_vec).all(is_moderate);
                can_fold.then_some(0.5)?
            }
            (Carrier::F16, Path::Float16) if x.shift == 0 => half::f16::MIN_POSITIVE_SUBNORMAL.to_f32() / 2.0,
            (Carrier::F32, Path::Float32) if x.shift == 0 && store.shift == 0 => 0.0,
            _ => return None,
        };
        let channels = x.shape()[3];
        (!store.count).then(|| Self {
            x: x.clone(),
            centre: PerChannel::scaled(&affine.centre, power_of_two(-x.shift) as f32),
            gain: PerChannel::scaled(&affine.gain, power_of_two(x.shift - store.shift) as f32),
            offset: PerChannel::scaled(&affine.offset, power_of_two(-store.shift) as f32),
            floor,
            least_positive,
            period: channels << MAX_WIDE_LANES.ilog2().saturating_sub(channels.trailing_zeros()),
        })
    }

    /// The codes of the norm's input.
    pub fn input(&self) -> Codes<'_> {
        self.x.codes()
    }

    #[inline(always)]
    fn channel_of(&self, position: usize) -> usize {
        position % self.x.shape()[3]
    }

    /// The function of the vector at this position.
    #[inline(always)]
    pub fn function<S: Simd>(&self, simd: S, position: usize) -> Function<S> {
        let channel = self.channel_of(position);
        Function {
            centre: self.centre.vector(simd, channel),
            gain: self.gain.vector(simd, channel),
            offset: self.offset.vector(simd, channel),
            floor: simd.splat(self.floor.to_bits()),
        }
    }

    /// ReLU's mask for the [`Wide`] that begins at `channel`.
    #[inline(always)]
    pub fn mask<S: Simd>(&self, simd: S, channel: usize) -> ReluMask<S> {
        ReluMask {
            centre: self.centre.wide(simd, channel),
            gain: self.gain.wide(simd, channel),
            offset: self.offset.wide(simd, channel),
            least_positive: Wide::splat(simd, self.least_positive),
        }
    }

    /// Hands `put` the `len` codes from `start` on, not yet rounded, with each one's offset. They come in no order, and the
    /// last [`Wide`] may run over. `x` is [`Self::input`].
    #[inline(always)]
    fn for_each<S: Simd>(
        &self,
        simd: S,
        x: Codes,
        start: usize,
        len: usize,
        mut put: impl FnMut(Wide<S>, usize),
    ) {
        let floor = Wide::splat(simd, self.floor);
        for column in (0..self.period.min(len)).step_by(Wide::<S>::LANES) {
            let channel = self.channel_of(start + column);
            let centre = self.centre.wide(simd, channel);
            let gain = self.gain.wide(simd, channel);
            let offset = self.offset.wide(simd, channel);
            let mut at = column;
            while at < len {
                put(floor.max((x.wide(simd, start + at) - centre).mul_add(gain, offset)), at);
                at += self.period;
            }
        }
    }

    /// Puts `len` codes from `start` on into `target`: mantissas as int16, and other codes as float32. Up to a [`Wide`]
    /// more may be written.
    #[inline(never)]
    pub fn copy<S: Simd>(&self, simd: S, start: usize, len: usize, target: &mut [u32]) {
        let input = self.input();
        simd.vectorize(
            #[inline(always)]
            || match input {
                Codes::I16(x) => {
                    let target: &mut [i16] = cast_slice_mut(target);
                    self.for_each(
                        simd,
                        Codes::I16(x),
                        start,
                        len,
                        #[inline(always)]
                        |y, at| y.to_int().store_i16(&mut target[at..]),
                    )
                }
                Codes::F16(x) => self.for_each(
                    simd,
                    Codes::F16(x),
                    start,
                    len,
                    #[inline(always)]
                    |y, at| {
                        let mut codes = [0; MAX_WIDE_LANES];
                        y.store_f16(&mut codes);
                        Wide::load_f16(simd, &codes).store(cast_slice_mut(&mut target[at..]))
                    },
                ),
                Codes::F32(x) => self.for_each(
                    simd,
                    Codes::F32(x),
                    start,
                    len,
                    #[inline(always)]
                    |y, at| y.store(cast_slice_mut(&mut target[at..])),
                ),
                Codes::BF16(_) => unreachable!("bfloat16 is never deferred"),
            },
        )
    }
}

impl<S: Simd> Function<S> {
    /// The output's codes at `at`: mantissas as integers, and other codes as float32. `x` is [`Normalized::input`].
    #[inline(always)]
    pub fn codes(self, simd: S, x: Codes, at: usize) -> S::Vector {
        let centred = simd.sub(x.vector(simd, at), self.centre);
        let y = simd.max(self.floor, simd.mul_add(centred, self.gain, self.offset));
        match x {
            Codes::I16(_) => simd.to_int(y),
            Codes::F16(_) => {
                let mut codes = [0; MAX_LANES];
                simd.store_f16(y, &mut codes);
                simd.load_f16(&codes)
            }
            _ => y,
        }
    }
}

#[derive(Clone, Copy)]
pub struct ReluMask<S: Simd> {
    centre: Wide<S>,
    gain: Wide<S>,
    offset: Wide<S>,
    least_positive: Wide<S>,
}

impl<S: Simd> ReluMask<S> {
    /// `deltas` where the output at `at` is positive, and zero elsewhere. `x` is [`Normalized::input`].
    #[inline(always)]
    pub fn apply(self, deltas: Wide<S>, x: Codes, at: usize) -> Wide<S> {
        let simd = deltas.simd;
        x.fetch_ahead(simd, at);
        let output = (x.wide(simd, at) - self.centre).mul_add(self.gain, self.offset);
        self.least_positive.less(output).select(deltas, Wide::splat(simd, 0.0))
    }
}
