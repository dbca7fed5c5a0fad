//! Max and average pooling. A vector holds neighbouring channels of one pixel, and takes a window's taps in
//! row order. Pooling works on codes, and the sink applies their scale.

use std::ops::Range;

use anyhow::{Result, ensure};
use bytemuck::cast_slice_mut;

use super::memory::{RESULT_SCRATCH, Scratch};
use super::partition::Partition;
use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use super::sink;
use super::source::Codes;
use crate::engine::{Epilogue, KernelOutput, Pooling, QTensor, Window};
use crate::support::parallel;

/// Along one axis, the taps of one window that lie inside the image.
#[derive(Clone, Copy)]
struct AxisTaps {
    /// The first tap's offset in an image, in values.
    first: usize,
    /// The distance from one tap to the next, in values.
    step: usize,
    count: usize,
    /// This axis's factor of an average's divisor.
    divisor: usize,
}

impl AxisTaps {
    /// The taps of each window along `axis`, on which the image has `len` pixels, `pitch` values apart.
    fn list(window: Window, pooling: Pooling, axis: usize, len: usize, pitch: usize) -> Vec<Self> {
        let pad = window.pad[axis];
        let dilation = window.dilation[axis];
        // Coordinates count from the start of the padding.
        let taps_of = |start: usize| {
            let taps_before =
                |end: usize| end.saturating_sub(start).div_ceil(dilation).min(window.size[axis]);
            let skipped = taps_before(pad);
            let count = taps_before(pad + len) - skipped;
            let first = (start + skipped * dilation).saturating_sub(pad) * pitch;
            let divisor = match pooling {
                Pooling::AverageWithPadding => taps_before(pad + len + pad),
                Pooling::Average | Pooling::Max => count,
            };
            Self { first, step: dilation * pitch, count, divisor }
        };
        let last_start = pad + len + window.pad_after[axis] - window.extent(axis);
        (0..=last_start).step_by(window.stride[axis]).map(taps_of).collect()
    }
}

/// The windows of a pooling over one image.
struct Windows {
    /// One for each row of the output.
    rows: Vec<AxisTaps>,
    /// One for each column of the output.
    columns: Vec<AxisTaps>,
}

impl Windows {
    fn new(window: Window, pooling: Pooling, [_, height, width, channels]: [usize; 4]) -> Result<Self> {
        window.output([height, width])?;
        Ok(Self {
            rows: AxisTaps::list(window, pooling, 0, height, width * channels),
            columns: AxisTaps::list(window, pooling, 1, width, channels),
        })
    }
}

/// The taps of one window that lie inside the image.
#[derive(Clone, Copy)]
struct Taps {
    vertical: AxisTaps,
    horizontal: AxisTaps,
}

impl Taps {
    /// Calls `visit` with the offset in an image of the pixel under each tap, in row order.
    #[inline(always)]
    fn for_each(self, mut visit: impl FnMut(usize)) {
        for row in 0..self.vertical.count {
            let row_start = self.vertical.first + row * self.vertical.step + self.horizontal.first;
            for column in 0..self.horizontal.count {
                visit(row_start + column * self.horizontal.step);
            }
        }
    }

    #[inline(always)]
    fn divisor<S: Simd>(self, simd: S) -> Wide<S> {
        Wide::splat(simd, (self.vertical.divisor * self.horizontal.divisor) as f32)
    }

    /// The largest code under the taps, or NaN if there is one. `origin` is the position in `x` of the
    /// vector's first channel in the image's first pixel.
    #[inline(always)]
    fn max<S: Simd>(self, simd: S, x: Codes, origin: usize) -> Wide<S> {
        let mut max = Wide::splat(simd, f32::NEG_INFINITY);
        // Integers have no NaN, so they can skip the test for it.
        let is_integer = matches!(x, Codes::I16(_));
        self.for_each(
            #[inline(always)]
            |offset| {
                let value = x.wide(simd, origin + offset);
                max = if is_integer {
                    value.max(max)
                } else {
                    value.equal(value).select(value.max(max), value)
                };
            },
        );
        max
    }

    /// The mean of the codes under the taps. `origin` is as in [`Self::max`].
    #[inline(always)]
    fn average<S: Simd>(self, simd: S, x: Codes, origin: usize) -> Wide<S> {
        let mut sum = Wide::splat(simd, 0.0);
        self.for_each(
            #[inline(always)]
            |offset| sum = sum + x.wide(simd, origin + offset),
        );
        sum / self.divisor(simd)
    }
}

/// `[images, height, width, channels]` to `[images, rows, columns, channels]`. A task takes some output rows.
pub fn forward<S: Simd>(
    simd: S,
    x: &QTensor,
    pooling: Pooling,
    window: Window,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let input_shape @ [images, height, width, channels] = x.shape();
    let windows = Windows::new(window, pooling, input_shape)?;
    let rows = windows.rows.len();
    let columns = windows.columns.len();
    let row_len = columns * channels;
    let x = x.source();

    let tasks = parallel::tasks().min(images * rows);
    let band_heights = (0..tasks).map(|task| parallel::share(task, tasks, images * rows).len());
    let partition = Partition::rows(band_heights, row_len);
    sink::run(simd, [images, rows, columns, channels], epilogue, &partition, &|sink| {
        let mut scratch = Scratch::new(&RESULT_SCRATCH, row_len + MAX_WIDE_LANES);
        for row in sink.region().rows() {
            let image_start = row / rows * height * width * channels;
            let vertical = windows.rows[row % rows];
            let pooled_row: &mut [f32] = cast_slice_mut(&mut scratch.buffer);
            simd.vectorize(
                #[inline(always)]
                || {
                    for (column, &horizontal) in windows.columns.iter().enumerate() {
                        let taps = Taps { vertical, horizontal };
                        // Lanes past the last channel are overwritten by the next pixel.
                        for channel in (0..channels).step_by(Wide::<S>::LANES) {
                            let pooled = match pooling {
                                Pooling::Max => taps.max(simd, x.codes, image_start + channel),
                                _ => taps.average(simd, x.codes, image_start + channel),
                            };
                            pooled.store(&mut pooled_row[column * channels + channel..]);
                        }
                    }
                },
            );
            sink.write_rows(1, &mut scratch.buffer, row_len, x.scale.into());
        }
    })
}

/// The part of one image's gradient that windows are still adding to. It slides down the image, so that it
/// stays in the cache, which the float32 gradient of a whole image would not.
struct OpenSums<'a> {
    /// Which of the image's values are open.
    range: Range<usize>,
    /// Their sums as floats, and then room for a vector to overhang.
    words: &'a mut [u32],
}

impl OpenSums<'_> {
    /// Opens all values before `end`, at zero.
    fn open_until(&mut self, end: usize) {
        let old_len = self.range.len();
        self.range.end = self.range.end.max(end);
        self.words[old_len..self.range.len() + MAX_WIDE_LANES].fill(0);
    }

    /// Writes all values before `end`, times `scale`, and moves the rest to the front.
    fn close_until<S: Simd>(&mut self, end: usize, scale: f32, sink: &mut sink::Sink<S>) {
        let count = end - self.range.start;
        if count > 0 {
            self.open_until(end);
            sink.write_rows(count, self.words, 1, scale.into());
            self.words.copy_within(count..self.range.len(), 0);
            self.range.start = end;
        }
    }

    /// Adds `share` to the image's values from `offset` on.
    #[inline(always)]
    fn add<S: Simd>(&mut self, offset: usize, share: Wide<S>) {
        let sums: &mut [f32] = cast_slice_mut(&mut self.words[offset - self.range.start..]);
        (Wide::load(share.simd, sums) + share).store(sums);
    }

    /// Gives a window's `delta` to the first of its maxima. The lanes are the channels from `channel` on, of
    /// the image at `image_start` in `x`.
    #[inline(always)]
    fn add_at_max<S: Simd>(
        &mut self,
        delta: Wide<S>,
        taps: Taps,
        x: Codes,
        image_start: usize,
        channel: usize,
    ) {
        let simd = delta.simd;
        let zero = Wide::splat(simd, 0.0);
        let max = taps.max(simd, x, image_start + channel);
        let mut unclaimed = delta;
        taps.for_each(
            #[inline(always)]
            |offset| {
                let is_max = x.wide(simd, image_start + offset + channel).equal(max);
                self.add(offset + channel, is_max.select(unclaimed, zero));
                unclaimed = is_max.select(zero, unclaimed);
            },
        );
    }

    /// Gives each tap of a window an equal share of `delta`. The lanes are the channels from `channel` on.
    #[inline(always)]
    fn add_evenly<S: Simd>(&mut self, delta: Wide<S>, taps: Taps, channel: usize) {
        let share = delta / taps.divisor(delta.simd);
        taps.for_each(
            #[inline(always)]
            |offset| self.add(offset + channel, share),
        );
    }
}

/// From a delta of `[images, rows, columns, channels]` to one of the shape of `x`. A task takes one image.
pub fn gradient<S: Simd>(
    simd: S,
    x: &QTensor,
    delta: &QTensor,
    pooling: Pooling,
    window: Window,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let input_shape @ [images, height, width, channels] = x.shape();
    let windows = Windows::new(window, pooling, input_shape)?;
    let rows = windows.rows.len();
    let columns = windows.columns.len();
    let output_shape = [images, rows, columns, channels];
    ensure!(delta.shape() == output_shape, "a pool's delta is not of shape {output_shape:?}");
    let x = x.source();
    let delta = delta.source();

    let input_row_len = width * channels;
    let image_len = height * input_row_len;
    // The offset in an image of a row that is counted from the start of the padding.
    let row_offset = |padded_row: usize| padded_row.saturating_sub(window.pad[0]).min(height) * input_row_len;
    // The rows below the last window are fewer than a stride. One vector may be held back, and one overhang.
    let scratch_len = (window.extent(0) + window.stride[0]).min(height) * input_row_len + 2 * MAX_WIDE_LANES;
    let partition = Partition::rows(std::iter::repeat_n(image_len, images), 1);
    sink::run(simd, input_shape, epilogue, &partition, &|sink| {
        let image = sink.region().band();
        let mut scratch = Scratch::new(&RESULT_SCRATCH, scratch_len);
        let mut sums = OpenSums { range: 0..0, words: &mut scratch.buffer };
        for (row, &vertical) in windows.rows.iter().enumerate() {
            let top = row * window.stride[0];
            // The sink is quickest on whole vectors, so a part of one waits for the next row.
            sums.close_until(row_offset(top) / MAX_WIDE_LANES * MAX_WIDE_LANES, delta.scale, sink);
            sums.open_until(row_offset(top + window.extent(0)));
            simd.vectorize(
                #[inline(always)]
                || {
                    for (column, &horizontal) in windows.columns.iter().enumerate() {
                        let taps = Taps { vertical, horizontal };
                        let pixel_start = ((image * rows + row) * columns + column) * channels;
                        for channel in (0..channels).step_by(Wide::<S>::LANES) {
                            // Lanes past the last channel add zeros to the next pixel.
                            let delta =
                                delta.codes.wide(simd, pixel_start + channel).first(channels - channel);
                            match pooling {
                                Pooling::Max => {
                                    sums.add_at_max(delta, taps, x.codes, image * image_len, channel)
                                }
                                _ => sums.add_evenly(delta, taps, channel),
                            }
                        }
                    }
                },
            );
        }
        sums.close_until(image_len, delta.scale, sink);
    })
}
