//! What the kernels share that work along one row at a time: softmax, the loss and layer norm.

use anyhow::Result;
use bytemuck::cast_slice_mut;

use super::elementwise::task_len;
use super::memory::{RESULT_SCRATCH, Scratch};
use super::partition::Partition;
use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use super::sink;
use super::source::Source;
use crate::engine::order::PARTIAL_SUMS;
use crate::engine::{Epilogue, KernelOutput};

/// Rows are written about this many values at a time. As floats they fill half of a 32 KiB first cache.
const BUFFERED_VALUES: usize = 4096;

/// A float32 sum along a row. Position p goes into partial sum p mod [`PARTIAL_SUMS`], so the order does not
/// depend on the width of the vectors.
pub struct RowSum<S: Simd>(Wide<S>);

impl<S: Simd> RowSum<S> {
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        const { assert!(S::LANES <= PARTIAL_SUMS && PARTIAL_SUMS <= Wide::<S>::LANES) };
        Self(Wide::splat(simd, 0.0))
    }

    /// Adds the row's next values. Lanes past the end of the row must be zero.
    #[inline(always)]
    pub fn add(&mut self, values: Wide<S>) {
        for part in 0..values.parts.len() {
            let sums = &mut self.0.parts[part % (PARTIAL_SUMS / S::LANES)];
            *sums = values.simd.add(*sums, values.parts[part]);
        }
    }

    #[inline(always)]
    pub fn total(self) -> f32 {
        fold_lanes(self.0, PARTIAL_SUMS, |a, b| a + b)
    }
}

/// Joins the first `count` lanes, a power of two, by folding their upper half onto the lower until one is left.
#[inline(always)]
fn fold_lanes<S: Simd>(values: Wide<S>, count: usize, join: impl Fn(f32, f32) -> f32) -> f32 {
    let mut lanes = [0.0; MAX_WIDE_LANES];
    values.store(&mut lanes);
    for level in (0..count.ilog2()).rev() {
        let half = 1 << level;
        for lane in 0..half {
            lanes[lane] = join(lanes[lane], lanes[lane + half]);
        }
    }
    lanes[0]
}

/// `values` with zeros in the lanes past the end of a row, of which `left` values remain.
#[inline(always)]
pub fn within_row<S: Simd>(values: Wide<S>, left: usize) -> Wide<S> {
    if left < Wide::<S>::LANES { values.first(left) } else { values }
}

/// Puts the `len` values from `start` on into `row`, with −∞ in the rest of the last [`Wide`], and gives the largest. That
/// passes over any NaN.
#[inline(always)]
pub fn load_and_find_largest<S: Simd>(
    simd: S,
    source: Source,
    start: usize,
    len: usize,
    row: &mut [f32],
) -> f32 {
    let lowest = Wide::splat(simd, f32::NEG_INFINITY);
    let lane_numbers = Wide::lane_numbers(simd).to_float();
    let mut largest = lowest;
    for at in (0..len).step_by(Wide::<S>::LANES) {
        let is_within = lane_numbers.less(Wide::splat(simd, (len - at) as f32));
        let values = is_within.select(source.streamed(simd, start + at), lowest);
        values.store(&mut row[at..]);
        largest = values.max(largest);
    }
    fold_lanes(largest, Wide::<S>::LANES, |a, b| if a > b { a } else { b })
}

/// Makes a tensor of `shape`, whose last axis is a row. `compute` is given a row's index, and fills the front
/// of a buffer that has room for a [`Wide`] to overhang the row.
pub fn run<S: Simd>(
    simd: S,
    shape: [usize; 4],
    epilogue: &Epilogue,
    compute: &(dyn Fn(usize, &mut [f32]) + Sync),
) -> Result<KernelOutput> {
    let [.., width] = shape;
    let rows = shape.iter().product::<usize>() / width;
    let task_rows = task_len(rows * width).div_ceil(width);
    let band_heights = (0..rows).step_by(task_rows).map(|first| task_rows.min(rows - first));
    let buffered_rows = (BUFFERED_VALUES / width).max(1);
    sink::run(simd, shape, epilogue, &Partition::rows(band_heights, width), &|sink| {
        let mut scratch = Scratch::new(&RESULT_SCRATCH, buffered_rows * width + MAX_WIDE_LANES);
        let band = sink.region().rows();
        for first in band.clone().step_by(buffered_rows) {
            let count = buffered_rows.min(band.end - first);
            for row in 0..count {
                compute(first + row, cast_slice_mut(&mut scratch.buffer[row * width..]));
            }
            sink.write_rows(count, &mut scratch.buffer, width, 1.0);
        }
    })
}
