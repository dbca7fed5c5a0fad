//! Block casts and the Hadamard transform, one block at a time on the host. Both need a float's bits, which
//! candle's operations do not give.

use anyhow::Result;
use candle_core::{Device, Tensor};

use crate::engine::CastForm;
use crate::engine::{
    BlockCast, Blocks, CastOutput, HADAMARD_LENGTH, HADAMARD_SIGNS, Operand, QTensor, SummedAxis,
};
use crate::format::noise;
use crate::quant::{CastReport, Counts};

/// The positions of each block's values.
fn blocks(axis: SummedAxis, length: usize, breadth: usize) -> impl Iterator<Item = Vec<usize>> {
    let [height, width] = axis.block_size(length, breadth);
    axis.block_rows(0..axis.planes * axis.rows, height).flat_map(move |rows| {
        axis.block_columns(0..axis.columns, width).map(move |columns| {
            rows.clone()
                .flat_map(|row| columns.clone().map(move |column| row * axis.columns + column))
                .collect()
        })
    })
}

/// The largest magnitude, which is NaN if any value is.
fn largest(values: impl IntoIterator<Item = f32>) -> f32 {
    values.into_iter().map(f32::abs).max_by(f32::total_cmp).unwrap_or(0.0)
}

pub fn cast(cast: BlockCast) -> Result<CastOutput> {
    let BlockCast { axis, format, rounding, noise_key, .. } = cast;
    axis.check(cast.x)?;
    let x = cast.x.to_vec();
    let grid = format.element.grid();
    let [range_start, range_end] = grid.range();
    let scaler = format.scaler(|| cast.whole_maximum.unwrap_or_else(|| largest(x.iter().copied())));
    let mut elements = vec![0.0; x.len()];
    let mut scales = vec![0.0; x.len()];
    let mut counts = Counts { values: x.len() as u64, ..Counts::default() };
    for block in blocks(axis, format.length, format.breadth) {
        let scale = scaler.scale_of(&Vec::from_iter(block.iter().map(|&at| x[at])));
        for at in block {
            let normalized =
                if scaler.divides() { x[at] / scale.normalizer } else { x[at] * scale.normalizer };
            let rounded = grid.round_unbounded(normalized.into(), rounding, noise(noise_key, at));
            elements[at] = grid.bound(rounded, rounding) as f32;
            scales[at] = scale.scale;

            let is_lost = elements[at] == 0.0 || scale.scale == 0.0;
            counts.nonzero += u64::from(x[at] != 0.0);
            counts.zeroed += u64::from(x[at] != 0.0 && is_lost);
            counts.overflowed += u64::from((normalized < range_start || normalized > range_end) && !is_lost);
        }
    }
    let values = Vec::from_iter(elements.iter().zip(&scales).map(|(element, scale)| element * scale));
    let report = CastReport {
        largest_input: largest(x),
        largest_value: largest(values.iter().copied()),
        largest_element: largest(elements.iter().copied()),
        counts,
    };
    let tensor = |values| QTensor::from_values(values, cast.x.shape());
    let blocks = Blocks { format, elements: tensor(elements), scales: tensor(scales) };
    Ok(CastOutput {
        operand: Operand {
            values: tensor(values),
            blocks: (cast.form == CastForm::WithBlocks).then_some(blocks),
        },
        report,
    })
}

/// v · D · H / 4 for each whole run v.
pub fn hadamard(x: &QTensor, axis: SummedAxis) -> Result<Tensor> {
    axis.check(x)?;
    let values = x.to_vec();
    let mut mixed = values.clone();
    for run in blocks(axis, HADAMARD_LENGTH, 1).filter(|run| run.len() == HADAMARD_LENGTH) {
        for (column, &at) in run.iter().enumerate() {
            let term = |row: usize| {
                let entry = if (row & column).count_ones().is_multiple_of(2) { 1.0 } else { -1.0 };
                f64::from(values[run[row]]) * HADAMARD_SIGNS[row] * entry
            };
            mixed[at] = ((0..HADAMARD_LENGTH).map(term).sum::<f64>() / 4.0) as f32;
        }
    }
    Ok(Tensor::from_vec(mixed, &x.shape(), &Device::Cpu)?)
}
