//! A tensor as a format holds it.

use anyhow::{Context, Result};

use super::format::Format;
use crate::engine::{Blocks, CastForm, Operand};
use crate::engine::{QTensor, SummedAxis};
use crate::format::BlockFormat;
use crate::nn::Pass;
use crate::quant::{SharedSite, SiteName};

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

/// It is NaN if any value is.
fn largest_magnitude(values: &[f32]) -> f32 {
    // As integers, the bits of magnitudes have their order, with NaN above infinity.
    f32::from_bits(values.iter().fold(0, |largest, value| value.abs().to_bits().max(largest)))
}

impl Scales {
    /// Those of a cast along the `axis`, row of blocks after row of blocks, from the scale at each of its `places`.
    fn of_blocks(format: BlockFormat, places: &[f32], tensor_scale: Option<f32>, axis: SummedAxis) -> Self {
        let [height, width] = axis.block_size(format.length, format.breadth);
        let mut scales = Vec::new();
        for rows in axis.block_rows(0..axis.planes * axis.rows, height) {
            let row = &places[rows.start * axis.columns..];
            scales.extend(axis.block_columns(0..axis.columns, width).map(|columns| row[columns.start]));
        }
        let patterns =
            scales.iter().map(|&scale| format.scale_pattern(scale, tensor_scale.unwrap_or(1.0)).0).collect();
        Self::Blocks { scales, patterns, tensor_scale }
    }
}

impl Stored {
    /// Writes `x` to a site, and reads all about it. Any blocks run along the `axis`.
    pub(super) fn at(
        pass: &Pass,
        (name, site): (SiteName, &SharedSite),
        x: QTensor,
        axis: SummedAxis,
    ) -> Result<Self> {
        let choice = site.with(|site| {
            site.state.tally = Default::default();
            site.choice
        });
        let Operand { values, blocks } = pass.cast((name, site), x.clone(), axis, CastForm::WithBlocks)?;
        let read = |tensor: QTensor| pass.read(vec![tensor.into()])?.remove(0).tensor();
        let stored = read(values)?;
        let (codes, scales, gamma) = match choice.block {
            None => {
                let shift = stored.shift();
                let exponent = choice.policy.map(|_| stored.format().exponent(shift));
                (stored.codes(), Scales::Tensor { shift, exponent }, stored.max_mantissa())
            }
            Some(format) => {
                let Blocks { elements, scales, .. } = blocks.context("the cast kept no elements")?;
                let mut codes = read(elements)?.into_values();
                let gamma = largest_magnitude(&codes).into();
                let step = format.element.code_format().1 as f32;
                // A block's scale marks it as NaN. Its elements may have no such code.
                codes
                    .iter_mut()
                    .for_each(|element| *element = if element.is_nan() { 0.0 } else { *element / step });
                let mut tensor_scale = None;
                if format.is_two_level() {
                    let maximum = largest_magnitude(&read(x)?.into_values());
                    tensor_scale = Some(format.scaler(|| maximum).tensor_scale());
                }
                (codes, Scales::of_blocks(format, &read(scales)?.into_values(), tensor_scale, axis), gamma)
            }
        };
        let has_overflowed = site.with(|site| site.state.tally.overflows > 0);
        Ok(Self {
            format: Format(choice.named_format()),
            values: stored.into_values(),
            codes,
            scales,
            gamma,
            has_overflowed,
        })
    }

    /// Each code as hardware holds it: in two's complement, as sign, exponent and mantissa, or as its place in a table.
    pub fn patterns(&self) -> Vec<u32> {
        let format = self.format.of_codes();
        self.codes.iter().map(|&code| format.encode(code.into())).collect()
    }
}
