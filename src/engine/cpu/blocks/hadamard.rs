//! The Hadamard transform, by butterflies in float64.

use anyhow::Result;
use bytemuck::cast_slice_mut;

use super::Tiling;
use crate::engine::cpu::memory::{RESULT_SCRATCH, Scratch};
use crate::engine::cpu::simd::Simd;
use crate::engine::cpu::sink::{self, Sink};
use crate::engine::{
    Direction, Epilogue, HADAMARD_LENGTH, HADAMARD_SIGNS, KernelOutput, QTensor, SummedAxis,
};

/// Runs that lie side by side, down neighbouring columns, are transformed this many at a time.
const RUNS_AT_ONCE: usize = 8;

/// Transforms `RUNS` runs in place. Value i of run r is `values[i * stride + r]`.
#[inline(always)]
fn transform<const RUNS: usize>(values: &mut [f32], stride: usize) {
    let mut mixed = [[0.0; RUNS]; HADAMARD_LENGTH];
    for (index, mixed) in mixed.iter_mut().enumerate() {
        for (mixed, &value) in mixed.iter_mut().zip(&values[index * stride..][..RUNS]) {
            *mixed = f64::from(value) * HADAMARD_SIGNS[index];
        }
    }
    for distance in [1, 2, 4, 8] {
        for pair in 0..HADAMARD_LENGTH / 2 {
            let low = pair / distance * 2 * distance + pair % distance;
            let lows = mixed[low];
            let highs = mixed[low + distance];
            for run in 0..RUNS {
                mixed[low][run] = lows[run] + highs[run];
                mixed[low + distance][run] = lows[run] - highs[run];
            }
        }
    }
    for (index, mixed) in mixed.iter().enumerate() {
        for (value, mixed) in values[index * stride..][..RUNS].iter_mut().zip(mixed) {
            *value = (mixed / 4.0) as f32;
        }
    }
}

/// Transforms each column of the first [`HADAMARD_LENGTH`] rows of `values`.
#[inline(always)]
fn transform_columns(values: &mut [f32], width: usize) {
    let in_groups = width - width % RUNS_AT_ONCE;
    for column in (0..in_groups).step_by(RUNS_AT_ONCE) {
        transform::<RUNS_AT_ONCE>(&mut values[column..], width);
    }
    for column in in_groups..width {
        transform::<1>(&mut values[column..], width);
    }
}

pub fn hadamard<S: Simd>(
    simd: S,
    x: &QTensor,
    axis: SummedAxis,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    axis.check(x)?;
    let source = x.source();
    let tiling = Tiling::new(axis, HADAMARD_LENGTH, 1);
    sink::run(simd, x.shape(), epilogue, &tiling.partition(), &|sink: &mut Sink<S>| {
        let patch = tiling.patch(sink.region());
        let width = patch.width();
        let mut whole_runs = patch.block_columns();
        whole_runs.retain(|columns| columns.len() == HADAMARD_LENGTH);
        let mut scratch = Scratch::new(&RESULT_SCRATCH, patch.buffer_len());
        let values: &mut [f32] = cast_slice_mut(&mut scratch.buffer);
        simd.vectorize(
            #[inline(always)]
            || {
                patch.load(simd, source, values);
                for rows in patch.block_rows() {
                    let values = &mut values[rows.start * width..];
                    if axis.direction == Direction::DownColumn && rows.len() == HADAMARD_LENGTH {
                        transform_columns(values, width);
                    }
                    for columns in &whole_runs {
                        transform::<1>(&mut values[columns.start..], 1);
                    }
                }
            },
        );
        sink.write_rows(patch.rows.len(), &mut scratch.buffer, width, 1.0);
    })
}
