//! Finding each channel's least and greatest code while a tensor is being stored, for [`batch_norm`](super::batch_norm).
//!
//! Codes are compared as integers. A negative float has its other bits flipped for that, which puts NaN beyond infinity.

use bytemuck::cast_slice;

use super::block::Places;
use super::simd::{MAX_WIDE_LANES, Simd};
use super::source::Codes;
use crate::engine::tensor::Buffer;
use crate::format::Carrier;

/// Those of one or more tasks, in slots as [`channel_sums`](super::channel_sums) has them.
pub struct ChannelRanges {
    least: Vec<i32>,
    greatest: Vec<i32>,
}

/// These two turn a float's bits into an integer of the same order, and back.
#[inline(always)]
fn ordered_16(bits: i16) -> i16 {
    bits ^ (bits >> 15 & i16::MAX)
}

#[inline(always)]
fn ordered_32(bits: i32) -> i32 {
    bits ^ (bits >> 31 & i32::MAX)
}

impl ChannelRanges {
    pub fn new(channels: usize) -> Self {
        let slots = channels + MAX_WIDE_LANES;
        Self { least: vec![i32::MAX; slots], greatest: vec![i32::MIN; slots] }
    }

    /// Takes in a block's `codes`, without its padding.
    pub fn include<S: Simd>(&mut self, simd: S, codes: Codes, places: Places) {
        simd.vectorize(
            #[inline(always)]
            move || match codes {
                Codes::I16(codes) => self.include_as(
                    codes,
                    places,
                    #[inline(always)]
                    |code| code,
                ),
                Codes::F16(codes) | Codes::BF16(codes) => self.include_as(codes, places, ordered_16),
                Codes::F32(codes) => self.include_as(cast_slice(codes), places, ordered_32),
            },
        )
    }

    #[inline(always)]
    fn include_as<T: Copy + Ord + Into<i32>>(
        &mut self,
        codes: &[T],
        places: Places,
        ordered: impl Fn(T) -> T,
    ) {
        let (steps, rest) = codes.as_chunks::<MAX_WIDE_LANES>();
        for column in places.columns(steps.len() * MAX_WIDE_LANES) {
            let mut step = column.offset / MAX_WIDE_LANES;
            let mut least = steps[step];
            least.iter_mut().for_each(|code| *code = ordered(*code));
            let mut greatest = least;
            step += column.period / MAX_WIDE_LANES;
            while let Some(codes) = steps.get(step) {
                for lane in 0..MAX_WIDE_LANES {
                    least[lane] = least[lane].min(ordered(codes[lane]));
                    greatest[lane] = greatest[lane].max(ordered(codes[lane]));
                }
                step += column.period / MAX_WIDE_LANES;
            }
            self.widen(column.channel, &least, &greatest);
        }
        for (index, &code) in rest.iter().enumerate() {
            let code = [ordered(code)];
            self.widen((places.start + steps.len() * MAX_WIDE_LANES + index) % places.channels, &code, &code);
        }
    }

    /// Widens the ranges of the slots from `first` on.
    #[inline(always)]
    fn widen<T: Copy + Into<i32>>(&mut self, first: usize, least: &[T], greatest: &[T]) {
        for (slot, &code) in self.least[first..][..least.len()].iter_mut().zip(least) {
            *slot = code.into().min(*slot);
        }
        for (slot, &code) in self.greatest[first..][..greatest.len()].iter_mut().zip(greatest) {
            *slot = code.into().max(*slot);
        }
    }

    pub fn add(&mut self, more: Self) {
        self.widen(0, &more.least, &more.greatest);
    }

    /// Each channel's least code, and then each one's greatest.
    pub fn into_buffer(self, carrier: Carrier) -> Buffer {
        let channels = self.least.len() - MAX_WIDE_LANES;
        let mut ranges = Self::new(channels);
        for (least, greatest) in self.least.chunks(channels).zip(self.greatest.chunks(channels)) {
            ranges.widen(0, least, greatest);
        }
        let codes = ranges.least[..channels].iter().chain(&ranges.greatest[..channels]);
        match carrier {
            Carrier::I16 => Buffer::I16(codes.map(|&code| code as i16).collect()),
            Carrier::F16 => Buffer::F16(codes.map(|&code| ordered_16(code as i16)).collect()),
            Carrier::BF16 => Buffer::BF16(codes.map(|&code| ordered_16(code as i16)).collect()),
            Carrier::F32 => Buffer::F32(codes.map(|&code| f32::from_bits(ordered_32(code) as u32)).collect()),
        }
    }
}
