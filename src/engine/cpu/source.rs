//! Reading stored tensors as vectors. A read may run past a tensor's end, and gets zeros there, so kernels
//! need no separate loop for the last few values.

use bytemuck::{Pod, cast_slice, cast_slice_mut};

use super::prefetch::{Footprint, Rectangle, fetch_ahead};
use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use crate::engine::QTensor;
pub use crate::engine::tensor::Codes;

/// A bfloat16 is the high half of a float32.
pub const BF16_SHIFT: u32 = 16;

impl QTensor {
    pub(super) fn source(&self) -> Source<'_> {
        Source { codes: self.codes(), scale: self.scale() as f32 }
    }
}

/// A tensor that a kernel reads. Its values are the codes times the scale.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub codes: Codes<'a>,
    pub scale: f32,
}

/// Evaluates `$work` in a copy of its own for each kind of [`Codes`] that the [`Source`] named `$source` may have, so
/// that a loop in it does not test the kind at every step.
macro_rules! with_known_carrier {
    ($source:ident => $work:expr) => {{
        use $crate::engine::cpu::source::Codes;
        match $source.codes {
            Codes::I16(_) => $work,
            Codes::F16(_) => $work,
            Codes::BF16(_) => $work,
            Codes::F32(_) => $work,
        }
    }};
}
pub(super) use with_known_carrier;

/// What is left of `values` from `at` on, and then zeros.
#[cold]
#[inline(never)]
fn padded_tail<T: Pod>(values: &[T], at: usize) -> [T; MAX_WIDE_LANES] {
    let rest = &values[at.min(values.len())..];
    let mut padded = [T::zeroed(); MAX_WIDE_LANES];
    padded[..rest.len()].copy_from_slice(rest);
    padded
}

/// Evaluates `$load` with `$from` as the `$count` values at `$at`, which are zeros past the end. It is a macro
/// because a closure would not inherit the target features.
macro_rules! load_padded {
    ($values:expr, $at:expr, $count:expr, $from:ident => $load:expr) => {
        if $values.len() >= $count && $at <= $values.len() - $count {
            let $from = &$values[$at..];
            $load
        } else {
            let $from = &padded_tail($values, $at);
            $load
        }
    };
}

/// The `count` values at `at`. In a loop over `at`, this takes one comparison where indexing takes two.
#[inline(always)]
fn within<T>(values: &[T], at: usize, count: usize) -> &[T] {
    assert!(values.len() >= count && at <= values.len() - count, "a vector lies beyond its tensor");
    &values[at..][..count]
}

/// The vector of int16 at `at`, as integers. Zeros follow the end.
#[inline(always)]
pub fn integers<S: Simd>(simd: S, codes: &[i16], at: usize) -> S::Vector {
    load_padded!(codes, at, S::LANES, from => simd.load_i16(from))
}

/// The int16 from `at` on, two to a lane. Zeros follow the end.
#[inline(always)]
pub fn pairs<S: Simd>(simd: S, codes: &[i16], at: usize) -> S::Vector {
    load_padded!(codes, at, 2 * S::LANES, from => simd.load_pairs(from))
}

/// The same for mantissas that fit int8, four to a lane.
#[inline(always)]
pub fn quads<S: Simd>(simd: S, codes: &[i16], at: usize) -> S::Vector {
    load_padded!(codes, at, 4 * S::LANES, from => simd.load_quads(from))
}

/// The mantissas at `at` as integers. It also prefetches those that a sequential pass reads next.
#[inline(always)]
pub fn streamed_mantissas<S: Simd>(simd: S, mantissas: &[i16], at: usize) -> Wide<S> {
    fetch_ahead::<S, i16>(simd, mantissas.as_ptr() as usize, at);
    load_padded!(mantissas, at, Wide::<S>::LANES, from => Wide::load_i16(simd, from))
}

impl Codes<'_> {
    /// The memory of `part`, for prefetching.
    pub fn footprint(self, part: Rectangle) -> Footprint {
        match self {
            Self::I16(codes) | Self::F16(codes) | Self::BF16(codes) => Footprint::of(codes, part),
            Self::F32(codes) => Footprint::of(codes, part),
        }
    }

    /// Prefetches for a sequential pass that has reached the four vectors at `at`.
    #[inline(always)]
    pub fn fetch_ahead<S: Simd>(self, simd: S, at: usize) {
        match self {
            Self::I16(codes) | Self::F16(codes) | Self::BF16(codes) => {
                fetch_ahead::<S, i16>(simd, codes.as_ptr() as usize, at)
            }
            Self::F32(codes) => fetch_ahead::<S, f32>(simd, codes.as_ptr() as usize, at),
        }
    }

    /// The codes at `at`, as floats. Zeros follow the end.
    #[inline(always)]
    pub fn vector<S: Simd>(self, simd: S, at: usize) -> S::Vector {
        match self {
            Self::I16(codes) => simd.to_float(integers(simd, codes, at)),
            Self::F16(codes) => load_padded!(codes, at, S::LANES, from => simd.load_f16(from)),
            Self::BF16(codes) => simd.shift_left(integers(simd, codes, at), simd.splat(BF16_SHIFT)),
            Self::F32(codes) => load_padded!(codes, at, S::LANES, from => simd.load(cast_slice(from))),
        }
    }

    /// As [`Self::vector`], for one that lies within the codes.
    #[inline(always)]
    pub fn whole_vector<S: Simd>(self, simd: S, at: usize) -> S::Vector {
        match self {
            Self::I16(codes) => simd.to_float(simd.load_i16(within(codes, at, S::LANES))),
            Self::F16(codes) => simd.load_f16(within(codes, at, S::LANES)),
            Self::BF16(codes) => {
                simd.shift_left(simd.load_i16(within(codes, at, S::LANES)), simd.splat(BF16_SHIFT))
            }
            Self::F32(codes) => simd.load(cast_slice(within(codes, at, S::LANES))),
        }
    }

    /// As [`Self::vector`], but four vectors.
    #[inline(always)]
    pub fn wide<S: Simd>(self, simd: S, at: usize) -> Wide<S> {
        let lanes = Wide::<S>::LANES;
        match self {
            Self::I16(codes) => load_padded!(codes, at, lanes, from => Wide::load_i16(simd, from)).to_float(),
            Self::F16(codes) => load_padded!(codes, at, lanes, from => Wide::load_f16(simd, from)),
            Self::BF16(codes) => load_padded!(codes, at, lanes, from => Wide::load_i16(simd, from))
                .shift_left(Wide::bits(simd, BF16_SHIFT)),
            Self::F32(codes) => load_padded!(codes, at, lanes, from => Wide::load(simd, from)),
        }
    }

    /// Puts `count` codes from `at` on into `to`, as the bits of floats. It writes whole vectors, so `to` needs
    /// room for up to one more.
    #[inline(always)]
    pub fn widen<S: Simd>(self, simd: S, at: usize, count: usize, to: &mut [u32]) {
        let whole = count - count % Wide::<S>::LANES;
        for (index, to) in to[..whole].chunks_exact_mut(Wide::<S>::LANES).enumerate() {
            self.wide(simd, at + index * Wide::<S>::LANES).store(cast_slice_mut(to));
        }
        for vector in whole / S::LANES..count.div_ceil(S::LANES) {
            simd.store(self.vector(simd, at + vector * S::LANES), &mut to[vector * S::LANES..]);
        }
    }
}

impl Source<'_> {
    /// The same tensor with every value multiplied by `factor`, at no cost to the reader.
    pub fn times(self, factor: f32) -> Self {
        Self { scale: self.scale * factor, ..self }
    }

    /// As [`Self::wide`], and prefetches the values that a sequential pass reads next.
    #[inline(always)]
    pub fn streamed<S: Simd>(self, simd: S, at: usize) -> Wide<S> {
        self.codes.fetch_ahead(simd, at);
        self.wide(simd, at)
    }

    /// The values at `at`.
    #[inline(always)]
    pub fn wide<S: Simd>(self, simd: S, at: usize) -> Wide<S> {
        self.codes.wide(simd, at) * Wide::splat(simd, self.scale)
    }
}

/// One number for each channel, repeated so that a [`Wide`] can start at any channel.
pub struct PerChannel(Vec<f32>);

impl PerChannel {
    pub fn new(vector: &QTensor) -> Self {
        Self::scaled(vector, 1.0)
    }

    /// With each number multiplied by `factor`.
    pub fn scaled(vector: &QTensor, factor: f32) -> Self {
        let channels = vector.len();
        assert!(channels > 0, "a tensor has no channels");
        let Source { codes, scale } = vector.source();
        let mut repeated = Vec::with_capacity(channels + MAX_WIDE_LANES);
        repeated.extend((0..channels).map(|channel| codes.at(channel) * scale * factor));
        while repeated.len() < channels + MAX_WIDE_LANES {
            repeated.extend_from_within(..repeated.len().min(channels + MAX_WIDE_LANES - repeated.len()));
        }
        Self(repeated)
    }

    /// The numbers from `channel` on, starting over after the last channel.
    #[inline(always)]
    pub fn wide<S: Simd>(&self, simd: S, channel: usize) -> Wide<S> {
        Wide::load(simd, &self.0[channel..])
    }

    /// As [`Self::wide`], but one vector.
    #[inline(always)]
    pub fn vector<S: Simd>(&self, simd: S, channel: usize) -> S::Vector {
        simd.load(cast_slice(&self.0[channel..]))
    }
}

/// The channel at each step of a walk through a tensor, found without a division at each.
#[derive(Clone, Copy)]
pub struct ChannelCursor {
    channel: usize,
    channels_per_step: usize,
    channels: usize,
}

impl ChannelCursor {
    /// For steps of `step` positions, from the position `start` on.
    #[inline(always)]
    pub fn new(start: usize, step: usize, channels: usize) -> Self {
        Self { channel: start % channels, channels_per_step: step % channels, channels }
    }

    /// Returns this step's first channel, and moves to the next step.
    #[inline(always)]
    pub fn advance(&mut self) -> usize {
        let channel = self.channel;
        let next = channel + self.channels_per_step;
        self.channel = if next >= self.channels { next - self.channels } else { next };
        channel
    }
}
