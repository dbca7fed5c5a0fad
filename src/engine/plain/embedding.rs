//! Looking tokens up in their tables, and the tables' gradients.

use anyhow::{Result, ensure};
use rayon::prelude::*;

use crate::engine::QTensor;
use crate::engine::tensor::Codes;
use crate::support::parallel;

/// Fewer values than this are not worth a task.
const VALUES_PER_TASK: usize = 1 << 12;

/// A task takes the gradient of so many channels, which are a cache line of 16-bit codes.
const CHANNELS_PER_TASK: usize = 32;

/// Whole numbers below `limit`, such as tokens or labels.
pub fn indices(x: &QTensor, limit: usize) -> Result<Vec<usize>> {
    let indices = Vec::from_iter(x.to_vec().into_iter().map(|value| value as usize));
    ensure!(indices.iter().all(|&index| index < limit), "a token or a label is not below {limit}");
    Ok(indices)
}

/// Adds the values at `start` and every `step` after it to `sums`.
#[inline(always)]
fn add_column(codes: Codes, scale: f32, start: usize, step: usize, sums: &mut [f32]) {
    // The usual kinds of codes get loops of their own, so that the kind is not tested for every value.
    macro_rules! add_each {
        ($codes:expr) => {
            for (index, sum) in sums.iter_mut().enumerate() {
                *sum += $codes.at(start + index * step) * scale;
            }
        };
    }
    match codes {
        Codes::I16(codes) => add_each!(Codes::I16(codes)),
        Codes::F32(codes) => add_each!(Codes::F32(codes)),
        codes => add_each!(codes),
    }
}

pub fn look_up(ids: &QTensor, tokens: &QTensor, positions: &QTensor) -> Result<QTensor> {
    let [windows, _, length, _] = ids.shape();
    let [.., channels, known_tokens] = tokens.shape();
    let [.., position_channels, known_positions] = positions.shape();
    ensure!(position_channels == channels && length <= known_positions, "a table does not fit its windows");
    let ids = indices(ids, known_tokens)?;
    let [token_codes, position_codes] = [tokens.codes(), positions.codes()];
    let [token_scale, position_scale] = [tokens, positions].map(|table| table.scale() as f32);
    let fill_row = |(place, row): (usize, &mut [f32])| {
        // A zero with a minus sign changes nothing that is added to it.
        row.fill(-0.0);
        add_column(token_codes, token_scale, ids[place], known_tokens, row);
        add_column(position_codes, position_scale, place % length, known_positions, row);
    };
    let mut values = vec![0.0; ids.len() * channels];
    let rows = values.par_chunks_mut(channels).enumerate().with_min_len(VALUES_PER_TASK.div_ceil(channels));
    parallel::shared(|| rows.for_each(fill_row));
    Ok(QTensor::from_values(values, [windows, 1, length, channels]))
}

/// Each row of `delta` is added to its entry, in order. The sums are in float64, which is exact for flex.
pub fn table_gradient(ids: Option<&QTensor>, delta: &QTensor, entries: usize) -> Result<QTensor> {
    let [windows, _, length, channels] = delta.shape();
    ensure!(ids.is_some() || length <= entries, "a table does not fit its windows");
    let ids = match ids {
        Some(ids) => indices(ids, entries)?,
        None => (0..windows).flat_map(|_| 0..length).collect(),
    };
    let mut places = Vec::from_iter(0..ids.len());
    places.sort_by_key(|&place| ids[place]);
    let codes = delta.codes();
    let scale = delta.scale() as f32;
    let fill_channels = |(task, gradient): (usize, &mut [f32])| {
        let width = gradient.len() / entries;
        for places in places.chunk_by(|&a, &b| ids[a] == ids[b]) {
            let mut sums = [0.0; CHANNELS_PER_TASK];
            for place in places {
                let mut deltas = [0.0; CHANNELS_PER_TASK];
                add_column(
                    codes,
                    scale,
                    place * channels + task * CHANNELS_PER_TASK,
                    1,
                    &mut deltas[..width],
                );
                sums.iter_mut().zip(deltas).for_each(|(sum, delta)| *sum += f64::from(delta));
            }
            for (row, sum) in gradient.chunks_exact_mut(entries).zip(sums) {
                row[ids[places[0]]] = sum as f32;
            }
        }
    };
    let mut gradient = vec![0.0; channels * entries];
    parallel::shared(|| {
        gradient.par_chunks_mut(CHANNELS_PER_TASK * entries).enumerate().for_each(fill_channels)
    });
    Ok(QTensor::from_values(gradient, [1, 1, channels, entries]))
}
