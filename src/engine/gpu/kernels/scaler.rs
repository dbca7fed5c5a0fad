//! Choosing a block's scale, step for step as `format/block.rs` does.

use cubecl::prelude::*;

use super::exact::*;
use super::ptx::load_f32;
use super::record::{is, record, tags};
use crate::format::block::{MAX_E8M0_EXPONENT, RAISE};

const LEAST_E8M0_EXPONENT: i32 = -MAX_E8M0_EXPONENT;
const LEAST_NORMAL_BITS: u32 = f32::MIN_POSITIVE.to_bits();
const LARGEST_BITS: u32 = f32::MAX.to_bits();
const NAN_BITS: u32 = f32::NAN.to_bits();

tags!(E8M0_FLOOR, E8M0_RCEIL, FLOAT32_SCALE, TENSOR_SCALE, TWO_LEVELS, FOUR_OVER_SIX);

record! {
    Scaler {
        varying {
            /// The address of the whole tensor's largest magnitude.
            tensor_maximum: u64,
        }
        fixed {
            kind: u32,
            largest_element: f32,
            /// [`ScaleCodes`](crate::format::block::ScaleCodes).
            highest_code: f32,
            smallest_normal: f32,
            shifter: f32,
            target: f32,
        }
    }
}

/// [`BlockScale`](crate::format::block::BlockScale).
#[derive(CubeType)]
pub struct BlockScale {
    pub scale: f32,
    pub normalizer: f32,
    pub code: f32,
}

#[cube]
fn floor_log2(magnitude: f32) -> i32 {
    (bits(magnitude) >> 23u32) as i32 - 127i32
}

#[cube]
impl Scaler {
    fn has_two_levels(&self) -> bool {
        is(self.kind, TWO_LEVELS) | is(self.kind, FOUR_OVER_SIX)
    }

    fn divides(&self) -> bool {
        is(self.kind, FLOAT32_SCALE) | is(self.kind, TENSOR_SCALE)
    }

    /// NVFP4's G. It is NaN if the tensor is not finite.
    pub fn tensor_factor(&self) -> f32 {
        let mut factor = 1.0f32;
        if self.has_two_levels() {
            let maximum = load_f32(self.tensor_maximum);
            let finite = lesser_number(over(self.target, maximum), from_bits(LARGEST_BITS));
            factor =
                select(maximum == 0.0f32, 1.0f32, select(is_finite(maximum), finite, from_bits(NAN_BITS)));
        }
        factor
    }

    fn exponent_of_scale(&self, maximum: f32) -> i32 {
        let floor = (floor_log2(maximum) - floor_log2(self.largest_element)).max(LEAST_E8M0_EXPONENT);
        let would_clip = maximum as f64 > times64(self.largest_element as f64, power_of_two(floor));
        (floor + select(would_clip & is(self.kind, E8M0_RCEIL), 1i32, 0i32)).min(MAX_E8M0_EXPONENT)
    }

    fn two_level_code(&self, signed_maximum: f32, tensor_factor: f32) -> f32 {
        let maximum = magnitude(signed_maximum);
        let mut unrounded = times(maximum, times(tensor_factor, over(1.0f32, self.largest_element)));
        if is(self.kind, FOUR_OVER_SIX) {
            let raise = select((bits(signed_maximum) & SIGN) != 0u32, RAISE, 1.0f32);
            unrounded = times(times(over(maximum, self.largest_element), tensor_factor), raise);
        }
        let bounded = lesser_number(unrounded, self.highest_code);
        let binade = greater_number(from_bits(bits(bounded) & EXPONENT), self.smallest_normal);
        let shifter = times(binade, self.shifter);
        minus(plus(bounded, shifter), shifter)
    }

    /// For a block with this largest magnitude, which has a minus sign if its scale is raised.
    pub fn scale(&self, of_block: f32, tensor_factor: f32) -> BlockScale {
        let mut maximum = of_block;
        if is(self.kind, TENSOR_SCALE) {
            maximum = load_f32(self.tensor_maximum);
        }
        let mut scale = 0.0f32;
        let mut normalizer = 0.0f32;
        let mut code = 0.0f32;
        if self.divides() {
            scale = greater_number(over(maximum, self.largest_element), from_bits(LEAST_NORMAL_BITS));
            normalizer = scale;
        } else if self.has_two_levels() {
            code = self.two_level_code(maximum, tensor_factor);
            scale = times(code, over(1.0f32, tensor_factor));
            normalizer = lesser_number(over(1.0f32, scale), from_bits(LARGEST_BITS));
        } else {
            let exponent = self.exponent_of_scale(maximum);
            scale = power_of_two(exponent) as f32;
            normalizer = power_of_two(-exponent) as f32;
        }
        let is_poisoned = is_nan(tensor_factor) | !is_finite(maximum);
        let nan = from_bits(NAN_BITS);
        BlockScale {
            scale: select(is_poisoned, nan, scale),
            normalizer: select(is_poisoned, nan, normalizer),
            code,
        }
    }

    /// The value, ready to be rounded to an element.
    pub fn normalize(&self, value: f32, scale: &BlockScale) -> f32 {
        if self.divides() { over(value, scale.normalizer) } else { times(value, scale.normalizer) }
    }

    pub fn squared_error(&self, coded: f32, value: f32) -> f32 {
        let error = minus(over(times(coded, load_f32(self.tensor_maximum)), self.target), value);
        times(error, error)
    }
}
