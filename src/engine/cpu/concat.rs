//! Joining tensors along their channels, and taking some channels of one. Both copy runs of channels.

use std::ops::Range;

use anyhow::Result;
use bytemuck::cast_slice_mut;

use super::elementwise::task_len;
use super::memory::{RESULT_SCRATCH, Scratch};
use super::partition::Partition;
use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use super::sink;
use super::source::Source;
use crate::engine::op::{concat_shape, slice_shape};
use crate::engine::{Epilogue, KernelOutput, QTensor};

/// Values are gathered and written this many at a time. As floats they fill half of a 32 KiB first cache.
const GATHERED_VALUES: usize = 4096;

/// Some channels of every pixel of a tensor.
struct ChannelRun<'a> {
    source: Source<'a>,
    /// The number of channels that the tensor has.
    pixel_len: usize,
    channels: Range<usize>,
}

/// Tensors of `[images, height, width, any number]` to one with the channels of them all.
pub fn concat<S: Simd>(simd: S, parts: &[&QTensor], epilogue: &Epilogue) -> Result<KernelOutput> {
    let shape = concat_shape(parts)?;
    let mut runs = Vec::new();
    for part in parts {
        let [.., pixel_len] = part.shape();
        runs.push(ChannelRun { source: part.source(), pixel_len, channels: 0..pixel_len });
    }
    copy_runs(simd, &runs, shape, epilogue)
}

/// `[images, height, width, any number]` to `[images, height, width, channels.len()]`.
pub fn slice<S: Simd>(
    simd: S,
    x: &QTensor,
    channels: Range<usize>,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let shape = slice_shape(x, &channels)?;
    let [.., pixel_len] = x.shape();
    copy_runs(simd, &[ChannelRun { source: x.source(), pixel_len, channels }], shape, epilogue)
}

/// Makes a tensor of `shape`, each of whose pixels holds the `runs` one after the other.
fn copy_runs<S: Simd>(
    simd: S,
    runs: &[ChannelRun],
    shape: [usize; 4],
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let [images, height, width, channels] = shape;
    let pixels = images * height * width;
    let task_pixels = task_len(pixels * channels).div_ceil(channels);
    let band_heights = (0..pixels).step_by(task_pixels).map(|first| task_pixels.min(pixels - first));
    let gathered_pixels = (GATHERED_VALUES / channels).max(1);
    sink::run(simd, shape, epilogue, &Partition::rows(band_heights, channels), &|sink| {
        let mut scratch = Scratch::new(&RESULT_SCRATCH, gathered_pixels * channels + MAX_WIDE_LANES);
        let band = sink.region().rows();
        for first in band.clone().step_by(gathered_pixels) {
            let end = band.end.min(first + gathered_pixels);
            simd.vectorize(
                #[inline(always)]
                || gather(simd, runs, first..end, cast_slice_mut(&mut scratch.buffer)),
            );
            sink.write_rows(end - first, &mut scratch.buffer, channels, 1.0);
        }
    })
}

/// Puts the values of the `runs` of these pixels into `to`, which has room for a vector to overhang.
#[inline(always)]
fn gather<S: Simd>(simd: S, runs: &[ChannelRun], pixels: Range<usize>, to: &mut [f32]) {
    let mut filled = 0;
    for pixel in pixels {
        for run in runs {
            let start = pixel * run.pixel_len + run.channels.start;
            // Lanes past the end of a run are overwritten by the next one.
            for offset in (0..run.channels.len()).step_by(Wide::<S>::LANES) {
                run.source.wide(simd, start + offset).store(&mut to[filled + offset..]);
            }
            filled += run.channels.len();
        }
    }
}
