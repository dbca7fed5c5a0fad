//! Block formats: narrow elements, of which each small block shares a scale.
//!
//! A value is its element times its block's scale. The scale follows from the block's largest magnitude, so a
//! block format has no policy and no history.

use std::iter::once;

use serde::{Deserialize, Serialize};

use super::{Float, Format, Grid, Rounding, Table, power_of_two};

/// An E8M0 scale lies between 2^−127 and 2^127.
pub const MAX_E8M0_EXPONENT: i32 = 127;
/// Four over six tries this multiple of a block's usual scale too. For E2M1, that puts the largest magnitude at 4, not 6.
pub const RAISE: f32 = 1.5;

/// What one value of a block is rounded to. Elements always saturate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Element {
    Float(Float),
    /// N bits, in steps of 2^(2 − N), so that magnitudes stay under 2. The lowest code is not used.
    Integer(u8),
    Table(&'static Table),
}

impl Element {
    pub fn grid(self) -> Grid {
        match self {
            Self::Float(float) => Float { saturate: true, ..float }.grid(),
            Self::Integer(bits) => {
                // These are the subnormals and the first binade of a float whose smallest normal number is 1.
                let fraction_bits = i32::from(bits) - 2;
                let highest = 2.0 - power_of_two(-fraction_bits);
                Grid { binades: Some((fraction_bits, 0)), ..Grid::integers(-highest, highest) }
            }
            Self::Table(table) => table.grid(),
        }
    }

    /// The format whose codes have the elements' bit patterns, and the element that its code 1 stands for.
    pub fn code_format(self) -> (Format, f64) {
        match self {
            Self::Float(float) => (Format::Float(float), 1.0),
            Self::Integer(bits) => (Format::flex(bits, 1), self.grid().spacing(0.0)),
            Self::Table(table) => (Format::Table(table), 1.0),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ScaleKind {
    /// A power of two, as in OCP's MX formats.
    E8m0,
    /// The block's largest magnitude over the largest element, as in DeepSeek-V3.
    Float32,
    /// The same with the whole tensor's largest magnitude, as in plain INT8.
    Tensor,
    /// A small float times one float32 for the whole tensor, as in NVFP4. The float may be held without its sign bit.
    TwoLevel { float: Float, has_sign: bool },
}

/// How a scale is chosen, where its kind leaves a choice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ScaleRule {
    /// OCP's rule for E8M0: the largest magnitude lands in the elements' top binade, and may be clipped there.
    #[default]
    Floor,
    /// The smallest power of two at which nothing is clipped.
    Rceil,
    /// For two levels: the usual scale or [`RAISE`] times it, whichever leaves the smaller squared error.
    FourOverSix,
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

/// The float of a two-level scale, in float32.
#[derive(Clone, Copy, Default)]
pub struct ScaleCodes {
    pub highest: f32,
    pub smallest_normal: f32,
    /// The last bit of a binade's start times this is the float's spacing there.
    pub shifter: f32,
    /// What the scale of the tensor's largest block comes to, times the largest element: 2688 in NVFP4.
    pub target: f32,
}

/// Chooses the scales of one tensor's blocks. The engines on the host use it.
#[derive(Clone, Copy)]
pub struct BlockScaler {
    format: BlockFormat,
    codes: ScaleCodes,
    largest_element: f32,
    tensor_maximum: f32,
    /// NVFP4's G, which takes the tensor's largest magnitude to the target.
    tensor_factor: f32,
}

/// ⌊log2 x⌋ of a normal number, and −127 for zero and subnormals.
#[inline(always)]
fn floor_log2(magnitude: f32) -> i32 {
    (magnitude.to_bits() >> (f32::MANTISSA_DIGITS - 1)) as i32 - (f32::MAX_EXP - 1)
}

impl ScaleCodes {
    /// Rounds a magnitude, saturating. It equals [`Grid::round`], and is quick enough to run for every block.
    #[inline(always)]
    pub(super) fn nearest(&self, magnitude: f32) -> f32 {
        let magnitude = magnitude.min(self.highest);
        let binade = f32::from_bits(magnitude.to_bits() & f32::INFINITY.to_bits()).max(self.smallest_normal);
        let shifter = binade * self.shifter;
        (magnitude + shifter) - shifter
    }
}

impl BlockFormat {
    pub fn is_two_level(self) -> bool {
        matches!(self.scale, ScaleKind::TwoLevel { .. })
    }

    /// Whether the scales depend on the whole tensor's largest magnitude.
    pub fn needs_tensor_maximum(self) -> bool {
        self.is_two_level() || self.scale == ScaleKind::Tensor
    }

    /// Its rule, if that is one for its kind of scale.
    pub fn rule_in_use(self) -> Option<ScaleRule> {
        let is_for_two_levels = self.scale_rule == ScaleRule::FourOverSix;
        let applies = if is_for_two_levels { self.is_two_level() } else { self.scale == ScaleKind::E8m0 };
        applies.then_some(self.scale_rule)
    }

    pub fn is_four_over_six(self) -> bool {
        self.rule_in_use() == Some(ScaleRule::FourOverSix)
    }

    /// All zero unless it has two levels.
    pub fn scale_codes(self) -> ScaleCodes {
        let ScaleKind::TwoLevel { float, .. } = self.scale else { return ScaleCodes::default() };
        let highest = float.grid().highest as f32;
        // A power of two that leaves room for a raised scale: 256 in E4M3.
        let top =
            if self.is_four_over_six() { power_of_two(floor_log2(highest / RAISE)) as f32 } else { highest };
        ScaleCodes {
            highest,
            smallest_normal: power_of_two(float.least_exponent()) as f32,
            shifter: (1 << (f32::MANTISSA_DIGITS - 1 - u32::from(float.mantissa_bits))) as f32,
            target: top * self.element.grid().largest() as f32,
        }
    }

    /// The bits of a block's `scale` as hardware holds it, and how many they are.
    pub fn scale_pattern(self, scale: f32, tensor_scale: f32) -> (u32, u8) {
        let is_coded = self.is_two_level() && !scale.is_nan();
        self.scale.encode(if is_coded { self.scale_codes().nearest(scale / tensor_scale) } else { scale })
    }

    /// `tensor_maximum` is called only if the format [needs it](Self::needs_tensor_maximum).
    pub fn scaler(self, tensor_maximum: impl FnOnce() -> f32) -> BlockScaler {
        let codes = self.scale_codes();
        let tensor_maximum = if self.needs_tensor_maximum() { tensor_maximum() } else { 0.0 };
        let tensor_factor = match tensor_maximum {
            _ if !tensor_maximum.is_finite() => f32::NAN,
            maximum if maximum > 0.0 && self.is_two_level() => (codes.target / maximum).min(f32::MAX),
            _ => 1.0,
        };
        let largest_element = self.element.grid().largest() as f32;
        BlockScaler { format: self, codes, largest_element, tensor_maximum, tensor_factor }
    }
}

impl BlockScaler {
    /// Whether values are divided by their [`BlockScale::normalizer`], which rounds differently from multiplying.
    pub fn divides(&self) -> bool {
        matches!(self.format.scale, ScaleKind::Float32 | ScaleKind::Tensor)
    }

    /// The scale that all blocks share.
    pub fn tensor_scale(&self) -> f32 {
        1.0 / self.tensor_factor
    }

    /// Gives each of `places` the scale of a block, from its largest magnitude and whether four over six raises it.
    /// Each kind of scale has a loop of its own, which is what lets the compiler use vectors.
    #[inline(always)]
    pub fn for_each_scale<P>(
        &self,
        maxima: &[f32],
        raised: &[bool],
        places: impl Iterator<Item = P>,
        mut put: impl FnMut(P, BlockScale),
    ) {
        const POISONED: BlockScale = BlockScale { scale: f32::NAN, normalizer: f32::NAN, code: f32::NAN };
        macro_rules! each {
            (|$maximum:ident, $is_raised:pat_param| $scale:expr) => {
                for (place, (&$maximum, &$is_raised)) in places.zip(maxima.iter().zip(raised)) {
                    let scale = $scale;
                    let is_poisoned = !$maximum.is_finite() | self.tensor_factor.is_nan();
                    put(place, if is_poisoned { POISONED } else { scale });
                }
            };
        }
        // Every operation of two levels is in Transformer Engine's order, since another order rounds differently.
        match (self.format.scale, self.format.scale_rule) {
            (ScaleKind::E8m0, _) => each!(|maximum, _| self.power_of_two_scale(maximum)),
            (ScaleKind::Float32, _) => each!(|maximum, _| self.float32_scale(maximum)),
            (ScaleKind::Tensor, _) => each!(|maximum, _| self.float32_scale(self.tensor_maximum)),
            (ScaleKind::TwoLevel { .. }, ScaleRule::FourOverSix) => each!(|maximum, is_raised| {
                let usual = maximum / self.largest_element * self.tensor_factor;
                self.two_level_scale(usual * if is_raised { RAISE } else { 1.0 })
            }),
            (ScaleKind::TwoLevel { .. }, _) => each!(|maximum, _| {
                self.two_level_scale(maximum * (self.tensor_factor * (1.0 / self.largest_element)))
            }),
        }
    }

    /// The scale of one block.
    pub fn scale(&self, maximum: f32, is_raised: bool) -> BlockScale {
        let mut chosen = BlockScale { scale: 1.0, normalizer: 1.0, code: 1.0 };
        self.for_each_scale(&[maximum], &[is_raised], once(&mut chosen), |place, scale| *place = scale);
        chosen
    }

    /// Four over six's error in a `value`, whose element times its scale's code is `coded`.
    #[inline(always)]
    pub fn squared_error(&self, coded: f32, value: f32) -> f32 {
        let error = coded * self.tensor_maximum / self.codes.target - value;
        error * error
    }

    /// The scale of a block with these values, which are in the order of their positions.
    pub fn scale_of(&self, values: &[f32]) -> BlockScale {
        let maximum = values.iter().map(|value| value.abs()).max_by(f32::total_cmp).unwrap_or(0.0);
        let grid = self.format.element.grid();
        let error = |is_raised| {
            let BlockScale { normalizer, code, .. } = self.scale(maximum, is_raised);
            let element = |value: f32| grid.round((value * normalizer).into(), Rounding::Nearest, 0.5) as f32;
            values.iter().fold(0.0, |sum, &value| sum + self.squared_error(element(value) * code, value))
        };
        self.scale(maximum, self.format.is_four_over_six() && error(true) < error(false))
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

    #[inline(always)]
    fn float32_scale(&self, maximum: f32) -> BlockScale {
        let scale = (maximum / self.largest_element).max(f32::MIN_POSITIVE);
        BlockScale { scale, normalizer: scale, code: scale }
    }

    #[inline(always)]
    fn two_level_scale(&self, unrounded: f32) -> BlockScale {
        let code = self.codes.nearest(unrounded);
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
            Self::Float32 | Self::Tensor => (Format::FLOAT32.encode(code.into()), 32),
            Self::TwoLevel { float, has_sign } => {
                let bits = u8::from(has_sign) + float.exponent_bits + float.mantissa_bits;
                (Format::Float(float).encode(code.into()), bits)
            }
        }
    }
}
