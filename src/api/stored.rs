//! A tensor as a format holds it.

use super::format::Format;

/// What some values became in a format.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stored {
    /// The format that they are in.
    pub format: Format,
    /// The values after rounding.
    pub values: Vec<f32>,
    /// Each value's code: an integer mantissa, or a small float. A block whose scale is NaN has zeros.
    pub codes: Vec<f32>,
    /// What the codes are multiplied by.
    pub scales: Scales,
    /// Γ: the largest magnitude of a code, or of a block's element.
    pub gamma: f64,
    /// Whether the tensor went past the format's range at its scale.
    pub has_overflowed: bool,
}

/// The scales of a [`Stored`] tensor.
#[derive(Clone, Debug, PartialEq)]
pub enum Scales {
    /// A stored format's one scale.
    Tensor {
        /// A value is its code times 2^shift.
        shift: i32,
        /// Flexpoint's e for that shift. A float that no policy scales has none.
        exponent: Option<i32>,
    },
    /// A block format's scales, row by row.
    Blocks {
        /// What each block's elements are multiplied by. An element is its code, or an N-bit integer code / 2^(N − 2).
        scales: Vec<f32>,
        /// Each scale as hardware holds it.
        patterns: Vec<u32>,
        /// The scale that the blocks' scales share, if the format has one. `scales` already includes it.
        tensor_scale: Option<f32>,
    },
}

impl Stored {
    /// Each code as hardware holds it: in two's complement, as sign, exponent and mantissa, or as its place in a table.
    pub fn patterns(&self) -> Vec<u32> {
        let format = self.format.of_codes();
        self.codes.iter().map(|&code| format.encode(code.into())).collect()
    }
}
