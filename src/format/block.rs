//! Block formats: narrow elements, of which each small block shares a scale.
//!
//! A value is its element times its block's scale. The scale follows from the block's largest magnitude, so a
//! block format has no policy and no history.

use serde::{Deserialize, Serialize};

use super::{Float, Format, Grid, power_of_two};

/// An E8M0 scale lies between 2^−127 and 2^127.
pub const MAX_E8M0_EXPONENT: i32 = 127;
pub const LARGEST_E4M3: f32 = 448.0;

/// What one value of a block is rounded to. Elements always saturate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Element {
    Float(Float),
    /// N bits, in steps of 2^(2 − N), so that magnitudes stay under 2. The lowest code is not used.
    Integer(u8),
}

impl Element {
    pub fn grid(self) -> Grid {
        match self {
            Self::Float(float) => Float { saturate: true, ..float }.grid(),
            Self::Integer(bits) => {
                // These are the subnormals and the first binade of a float whose smallest normal number is 1.
                let fraction_bits = i32::from(bits) - 2;
                let highest = 2.0 - power_of_two(-fraction_bits);
                Grid { binades: Some((fraction_bits, 0)), lowest: -highest, highest, overflow: None }
            }
        }
    }

    /// The format whose codes have the elements' bit patterns, and the element that its code 1 stands for.
    pub fn code_format(self) -> (Format, f64) {
        match self {
            Self::Float(float) => (Format::Float(float), 1.0),
            Self::Integer(bits) => (Format::flex(bits, 1), self.grid().spacing(0.0)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ScaleKind {
    /// A power of two, as in OCP's MX formats.
    E8m0,
    /// The block's largest magnitude over the largest element, as in DeepSeek-V3.
    Float32,
    /// An E4M3 number times one float32 for the whole tensor, as in NVFP4.
    E4m3,
}

/// How an E8M0 scale is chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ScaleRule {
    /// OCP's rule: the largest magnitude lands in the elements' top binade, and may be clipped there.
    #[default]
    Floor,
    /// The smallest scale at which nothing is clipped.
    Rceil,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BlockFormat {
    pub element: Element,
    /// A block's extent along the axis that the product sums over.
    pub length: usize,
    /// A block's extent across that axis. It is more than 1 for tiles.
    pub breadth: usize,
    pub scale: ScaleKind,
    pub scale_rule: ScaleRule,
}

/// The scale of one block. All of it is NaN if the block holds a NaN or an infinity.
#[derive(Clone, Copy, Debug)]
pub struct BlockScale {
    /// What the block's elements are multiplied by to give its values.
    pub scale: f32,
    /// A value times this, or over this if the scaler [divides](BlockScaler::divides), is rounded to an element.
    pub normalizer: f32,
    /// The number that is stored with the block. It differs from `scale` by the tensor's own scale.
    pub code: f32,
}

/// Chooses the scales of one tensor's blocks. Both engines use it.
#[derive(Clone, Copy)]
pub struct BlockScaler {
    format: BlockFormat,
    largest_element: f32,
    /// NVFP4's G, which takes the tensor's largest magnitude to the largest scale times the largest element.
    tensor_factor: f32,
}

/// ⌊log2 x⌋ of a normal number, and −127 for zero and subnormals.
#[inline(always)]
fn floor_log2(magnitude: f32) -> i32 {
    (magnitude.to_bits() >> (f32::MANTISSA_DIGITS - 1)) as i32 - (f32::MAX_EXP - 1)
}

/// Rounds a magnitude to E4M3, saturating. It equals [`Grid::round`], and is quick enough to run for every block.
#[inline(always)]
pub(super) fn nearest_e4m3(magnitude: f32) -> f32 {
    const SMALLEST_NORMAL: f32 = 1.0 / 64.0;
    let magnitude = magnitude.min(LARGEST_E4M3);
    let binade = f32::from_bits(magnitude.to_bits() & f32::INFINITY.to_bits()).max(SMALLEST_NORMAL);
    // The last bit of this number is E4M3's spacing, so adding it rounds to nearest-even there.
    let shifter = binade * (1 << 20) as f32;
    (magnitude + shifter) - shifter
}

impl BlockFormat {
    /// Whether the scales depend on the whole tensor's largest magnitude.
    pub fn has_tensor_scale(self) -> bool {
        self.scale == ScaleKind::E4m3
    }

    /// `tensor_maximum` is called only if the format [has a scale for the tensor](Self::has_tensor_scale).
    pub fn scaler(self, tensor_maximum: impl FnOnce() -> f32) -> BlockScaler {
        let largest_element = self.element.grid().highest as f32;
        let tensor_factor = match self.has_tensor_scale().then(tensor_maximum) {
            None | Some(0.0) => 1.0,
            Some(maximum) if maximum.is_finite() => (LARGEST_E4M3 * largest_element / maximum).min(f32::MAX),
            Some(_) => f32::NAN,
        };
        BlockScaler { format: self, largest_element, tensor_factor }
    }
}

impl BlockScaler {
    /// Whether values are divided by their [`BlockScale::normalizer`], which rounds differently from multiplying.
    pub fn divides(&self) -> bool {
        self.format.scale == ScaleKind::Float32
    }

    /// The scale that all blocks share.
    pub fn tensor_scale(&self) -> f32 {
        1.0 / self.tensor_factor
    }

    /// The scale of a block with this largest magnitude.
    #[inline(always)]
    pub fn scale(&self, maximum: f32) -> BlockScale {
        let chosen = match self.format.scale {
            ScaleKind::E8m0 => self.power_of_two_scale(maximum),
            ScaleKind::Float32 => {
                let scale = (maximum / self.largest_element).max(f32::MIN_POSITIVE);
                BlockScale { scale, normalizer: scale, code: scale }
            }
            ScaleKind::E4m3 => self.two_level_scale(maximum),
        };
        let is_poisoned = !maximum.is_finite() | self.tensor_factor.is_nan();
        if is_poisoned {
            BlockScale { scale: f32::NAN, normalizer: f32::NAN, code: f32::NAN }
        } else {
            chosen
        }
    }

    #[inline(always)]
    fn power_of_two_scale(&self, maximum: f32) -> BlockScale {
        let floor = (floor_log2(maximum) - floor_log2(self.largest_element)).max(-MAX_E8M0_EXPONENT);
        let would_clip = f64::from(maximum) > f64::from(self.largest_element) * power_of_two(floor);
        let is_raised = would_clip && self.format.scale_rule == ScaleRule::Rceil;
        let exponent = (floor + i32::from(is_raised)).min(MAX_E8M0_EXPONENT);
        let scale = power_of_two(exponent) as f32;
        BlockScale { scale, normalizer: power_of_two(-exponent) as f32, code: scale }
    }

    /// Every operation is in float32 and in Transformer Engine's order, since another order rounds differently.
    #[inline(always)]
    fn two_level_scale(&self, maximum: f32) -> BlockScale {
        let unrounded = maximum * (self.tensor_factor * (1.0 / self.largest_element));
        let code = nearest_e4m3(unrounded);
        let scale = code * self.tensor_scale();
        BlockScale { scale, normalizer: (1.0 / scale).min(f32::MAX), code }
    }
}

impl ScaleKind {
    /// The bit pattern of a [`BlockScale::code`], and how many bits it has.
    pub fn encode(self, code: f32) -> (u32, u8) {
        match self {
            Self::E8m0 if code.is_nan() => (u8::MAX.into(), 8),
            Self::E8m0 => ((floor_log2(code) + MAX_E8M0_EXPONENT) as u32, 8),
            Self::Float32 => (Format::FLOAT32.encode(code.into()), 32),
            Self::E4m3 => (Format::Float(Float::E4M3FN).encode(code.into()), 8),
        }
    }
}
