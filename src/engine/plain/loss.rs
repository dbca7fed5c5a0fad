//! Softmax with cross-entropy. `libm` is compiled in, so it gives the same bits everywhere.

use anyhow::Result;
use rayon::prelude::*;

use super::embedding::indices;
use crate::engine::QTensor;
use crate::support::parallel;

/// Fewer logits than this are not worth a task.
const LOGITS_PER_TASK: usize = 1 << 13;

/// The values of `x` after `change` has had each row, with its number.
fn map_rows(x: &QTensor, change: impl Fn(usize, &mut [f32]) + Sync) -> QTensor {
    let [.., classes] = x.shape();
    let mut values = x.to_vec();
    let rows = values.par_chunks_mut(classes).enumerate().with_min_len(LOGITS_PER_TASK.div_ceil(classes));
    parallel::shared(|| rows.for_each(|(index, row)| change(index, row)));
    QTensor::from_values(values, x.shape())
}

pub fn log_softmax(logits: &QTensor) -> QTensor {
    map_rows(logits, |_, row| {
        let largest = row.iter().copied().fold(f32::NEG_INFINITY, f32::max);
        let total: f64 = row.iter().map(|logit| f64::from(libm::expf(logit - largest))).sum();
        let log_total = libm::log(total) as f32;
        row.iter_mut().for_each(|logit| *logit = *logit - largest - log_total);
    })
}

pub fn losses(log_probabilities: &QTensor, labels: &QTensor) -> Result<QTensor> {
    let [.., classes] = log_probabilities.shape();
    let codes = log_probabilities.codes();
    let loss =
        |(row, label): (usize, usize)| -codes.at(row * classes + label) * log_probabilities.scale() as f32;
    Ok(QTensor::from_values(
        indices(labels, classes)?.into_iter().enumerate().map(loss).collect(),
        labels.shape(),
    ))
}

pub fn gradient(log_probabilities: &QTensor, labels: &QTensor, scale: f32) -> Result<QTensor> {
    let labels = indices(labels, log_probabilities.shape()[3])?;
    Ok(map_rows(log_probabilities, |index, row| {
        for (class, value) in row.iter_mut().enumerate() {
            let target = f32::from(class == labels[index]);
            *value = (libm::expf(*value) - target) * scale;
        }
    }))
}
