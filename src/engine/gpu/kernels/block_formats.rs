//! Casts to block formats, and the Hadamard transform. They follow `format/block.rs` and `cpu/blocks` step for step.

use cubecl::prelude::*;

use super::block::Block;
use super::exact::*;
use super::ptx::{element, load_f32, store_f32, store_u32};
use super::record::{is, record, tags};
use super::report::{NONZERO, OVERFLOWED, Seen, ZEROED};
use super::round::Rounder;
use super::sink::{Sink, Store};
use super::source::Source;
use crate::engine::{HADAMARD_LENGTH, HADAMARD_SIGNS};
use crate::format::block::{LARGEST_E4M3, MAX_E8M0_EXPONENT};

/// The places of a cast's maxima, which are the bits of magnitudes.
pub const LARGEST_INPUT: usize = 0;
pub const LARGEST_VALUE: usize = 1;
pub const LARGEST_ELEMENT: usize = 2;

const LEAST_E8M0_EXPONENT: i32 = -MAX_E8M0_EXPONENT;
const LEAST_NORMAL_E4M3: f32 = 1.0 / 64.0;
/// The last bit of a binade's start times this is E4M3's spacing there.
const E4M3_SHIFTER: f32 = (1 << 20) as f32;
const LEAST_NORMAL_BITS: u32 = f32::MIN_POSITIVE.to_bits();
const LARGEST_BITS: u32 = f32::MAX.to_bits();
const NAN_BITS: u32 = f32::NAN.to_bits();

record! {
    /// How blocks cut the rows, or the columns, of a tensor. They start afresh in each plane or segment.
    Cuts {
        varying {}
        fixed {
            /// The rows of a plane or the columns of a segment, how many a block has, and how many blocks that makes.
            period: u32,
            size: u32,
            per_period: u32,
        }
    }
}

#[cube]
impl Cuts {
    fn block_of(&self, index: u32) -> u32 {
        index / self.period * self.per_period + index % self.period / self.size
    }

    fn start(&self, block: u32) -> u32 {
        block / self.per_period * self.period + block % self.per_period * self.size
    }
}

record! {
    Tiling {
        varying {
            down: Cuts,
            across: Cuts,
        }
        fixed {
            columns: u32,
            blocks_across: u32,
        }
    }
}

record! {
    /// Each block's largest magnitude, one thread to a block.
    BlockMaxima {
        varying {
            x: Source,
            tiling: Tiling,
            output: u64,
            report: u64,
        }
        fixed {
            blocks: u32,
        }
    }
}

#[cube]
impl BlockMaxima {
    pub fn run(&self, block: &Block) {
        let tiling = &self.tiling;
        let mut seen = Seen::new(block);
        let mut index = block.thread();
        while index < self.blocks {
            let down = index / tiling.blocks_across;
            let across = index % tiling.blocks_across;
            let mut maximum = 0u32;
            let mut row = tiling.down.start(down);
            while row < tiling.down.start(down + 1) {
                let mut column = tiling.across.start(across);
                while column < tiling.across.start(across + 1) {
                    maximum = maximum.max(bits(self.x.value(row * tiling.columns + column)) & MAGNITUDE);
                    column += 1;
                }
                row += 1;
            }
            store_u32(element(self.output, index, 4u64), maximum);
            seen.raise(LARGEST_INPUT, maximum);
            index += block.threads();
        }
        seen.report(block, self.report, false);
    }
}

tags!(E8M0_FLOOR, E8M0_RCEIL, FLOAT32_SCALE, E4M3_SCALE);

record! {
    Cast {
        varying {
            x: Source,
            tiling: Tiling,
            maxima: u64,
            /// The address of the whole tensor's largest magnitude.
            tensor_maximum: u64,
            rounder: Rounder,
            values: u64,
            elements: u64,
            scales: u64,
            report: u64,
        }
        fixed {
            len: u32,
            scale_kind: u32,
            keeps_blocks: bool,
        }
    }
}

#[derive(CubeType)]
struct Scaled {
    scale: f32,
    /// The value, ready to be rounded to an element.
    normalized: f32,
}

#[cube]
fn floor_log2(magnitude: f32) -> i32 {
    (bits(magnitude) >> 23u32) as i32 - 127i32
}

#[cube]
fn nearest_e4m3(unbounded: f32) -> f32 {
    let magnitude = lesser_number(unbounded, LARGEST_E4M3);
    let shifter =
        times(greater_number(from_bits(bits(magnitude) & EXPONENT), LEAST_NORMAL_E4M3), E4M3_SHIFTER);
    minus(plus(magnitude, shifter), shifter)
}

#[cube]
impl Cast {
    /// NVFP4's G. It is NaN if the tensor is not finite.
    fn tensor_factor(&self) -> f32 {
        let mut factor = 1.0f32;
        if is(self.scale_kind, E4M3_SCALE) {
            let maximum = load_f32(self.tensor_maximum);
            let finite = lesser_number(
                over(times(LARGEST_E4M3, self.rounder.highest), maximum),
                from_bits(LARGEST_BITS),
            );
            factor =
                select(maximum == 0.0f32, 1.0f32, select(is_finite(maximum), finite, from_bits(NAN_BITS)));
        }
        factor
    }

    fn exponent_of_scale(&self, maximum: f32) -> i32 {
        let floor = (floor_log2(maximum) - floor_log2(self.rounder.highest)).max(LEAST_E8M0_EXPONENT);
        let would_clip = maximum as f64 > times64(self.rounder.highest as f64, power_of_two(floor));
        (floor + select(would_clip & is(self.scale_kind, E8M0_RCEIL), 1i32, 0i32)).min(MAX_E8M0_EXPONENT)
    }

    fn scale(&self, value: f32, maximum: f32, tensor_factor: f32) -> Scaled {
        let mut scale = 0.0f32;
        let mut normalized = 0.0f32;
        if is(self.scale_kind, FLOAT32_SCALE) {
            scale = greater_number(over(maximum, self.rounder.highest), from_bits(LEAST_NORMAL_BITS));
            normalized = over(value, scale);
        } else if is(self.scale_kind, E4M3_SCALE) {
            let code = nearest_e4m3(times(maximum, times(tensor_factor, over(1.0f32, self.rounder.highest))));
            scale = times(code, over(1.0f32, tensor_factor));
            normalized = times(value, lesser_number(over(1.0f32, scale), from_bits(LARGEST_BITS)));
        } else {
            let exponent = self.exponent_of_scale(maximum);
            scale = power_of_two(exponent) as f32;
            normalized = times(value, power_of_two(-exponent) as f32);
        }
        let is_poisoned = is_nan(tensor_factor) | !is_finite(maximum);
        let nan = from_bits(NAN_BITS);
        Scaled { scale: select(is_poisoned, nan, scale), normalized: select(is_poisoned, nan, normalized) }
    }

    fn cast(&self, position: u32, tensor_factor: f32, seen: &mut Seen) {
        let tiling = &self.tiling;
        let highest = self.rounder.highest;
        let down = tiling.down.block_of(position / tiling.columns);
        let across = tiling.across.block_of(position % tiling.columns);
        let maximum = load_f32(element(self.maxima, down * tiling.blocks_across + across, 4u64));
        let input = self.x.value(position);
        let scaled = self.scale(input, maximum, tensor_factor);

        // Whatever lies beyond twice the range overflows under any rounding.
        let size = lesser(plus(highest, highest), magnitude(scaled.normalized));
        let rounded = self.rounder.round_unbounded(size, position);
        let signed = times_sign_of(lesser(highest, rounded), scaled.normalized);
        let value = times(signed, scaled.scale);

        let is_lost = (rounded == 0.0f32) | (scaled.scale == 0.0f32);
        seen.count(NONZERO, input != 0.0f32);
        seen.count(ZEROED, (input != 0.0f32) & is_lost);
        seen.count(OVERFLOWED, (size > self.rounder.range_end) & !is_lost);
        seen.raise(LARGEST_VALUE, bits(value) & MAGNITUDE);
        seen.raise(LARGEST_ELEMENT, bits(signed) & MAGNITUDE);
        store_f32(element(self.values, position, 4u64), value);
        if self.keeps_blocks {
            store_f32(element(self.elements, position, 4u64), signed);
            store_f32(element(self.scales, position, 4u64), scaled.scale);
        }
    }

    pub fn run(&self, block: &Block) {
        let tensor_factor = self.tensor_factor();
        let mut seen = Seen::new(block);
        let mut position = block.thread();
        while position < self.len {
            self.cast(position, tensor_factor, &mut seen);
            position += block.threads();
        }
        seen.report(block, self.report, true);
    }
}

const RUN_LEN: u32 = HADAMARD_LENGTH as u32;

record! {
    /// Each thread takes only the butterflies that lead to its own value.
    Hadamard {
        varying {
            x: Source,
            store: Store,
        }
        fixed {
            len: u32,
            /// The values along the axis, and how far apart they lie.
            axis_len: u32,
            stride: u32,
        }
    }
}

#[cube]
impl Hadamard {
    fn transformed(&self, position: u32, place: u32) -> f32 {
        let first = position - place * self.stride;
        let mut mixed = Array::<f64>::new(HADAMARD_LENGTH);
        #[unroll]
        for index in 0..HADAMARD_LENGTH {
            let value = self.x.value(first + comptime!(index as u32) * self.stride);
            mixed[index] = times64(value as f64, comptime!(HADAMARD_SIGNS[index]));
        }
        #[unroll]
        for level in 0..comptime!(RUN_LEN.ilog2()) {
            let sign = select((place >> level) % 2 == 1, -1.0f64, 1.0f64);
            for pair in 0..comptime!(HADAMARD_LENGTH >> (level + 1)) {
                mixed[pair] = plus64(mixed[2 * pair], times64(sign, mixed[2 * pair + 1]));
            }
        }
        times64(mixed[0usize], 0.25f64) as f32
    }

    pub fn run(&self, block: &Block) {
        let mut sink = Sink::new(block, 1usize);
        let mut position = block.thread();
        while position < self.len {
            let along = position / self.stride % self.axis_len;
            let is_in_whole_run = along / RUN_LEN < self.axis_len / RUN_LEN;
            let value = if is_in_whole_run {
                self.transformed(position, along % RUN_LEN)
            } else {
                self.x.value(position)
            };
            sink.write_one(&self.store, position, value);
            position += block.threads();
        }
        sink.finish(&self.store, block);
    }
}
