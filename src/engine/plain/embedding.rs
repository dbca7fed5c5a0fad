//! Looking tokens up in their tables, and the tables' gradients.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use rayon::prelude::*;

use crate::engine::QTensor;
use crate::support::parallel;

/// Fewer values than this are not worth a task.
const VALUES_PER_TASK: usize = 1 << 12;

/// Whole numbers below `limit`, such as tokens or labels.
pub fn indices(x: &QTensor, limit: usize) -> Result<Vec<usize>> {
    let indices = Vec::from_iter(x.to_vec().into_iter().map(|value| value as usize));
    ensure!(indices.iter().all(|&index| index < limit), "a token or a label is not below {limit}");
    Ok(indices)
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
        let [id, position] = [ids[place], place % length];
        for (channel, value) in row.iter_mut().enumerate() {
            let of_token = token_codes.at(channel * known_tokens + id) * token_scale;
            *value = of_token + position_codes.at(channel * known_positions + position) * position_scale;
        }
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
    let mut sums: BTreeMap<usize, Vec<f64>> = BTreeMap::new();
    for (entry, delta) in ids.into_iter().zip(delta.to_vec().chunks(channels)) {
        let sum = sums.entry(entry).or_insert_with(|| vec![0.0; channels]);
        sum.iter_mut().zip(delta).for_each(|(sum, &delta)| *sum += f64::from(delta));
    }
    let mut gradient = vec![0.0; channels * entries];
    for (entry, sum) in sums {
        for (channel, sum) in sum.into_iter().enumerate() {
            gradient[channel * entries + entry] = sum as f32;
        }
    }
    Ok(QTensor::from_values(gradient, [1, 1, channels, entries]))
}
