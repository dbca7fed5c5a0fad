//! Max and average pooling.

use anyhow::Result;
use bytemuck::cast_slice_mut;

use super::memory::{Lent, RESULT};
use super::partition::Partition;
use super::simd::{Simd, WIDEST, Wide};
use super::sink;
use super::source::{Codes, Held};
use crate::engine::{Epilogue, KernelOutput, Pooling, QTensor, Window};
use crate::support::parallel::{self, TASKS};

/// Lists where the pixels under one window start, leaving out the padding.
fn starts(into: &mut Vec<usize>, window: Window, [_, height, width, channels]: [usize; 4], at: [usize; 2]) {
    into.clear();
    window.pixels([height, width], at).flatten().for_each(|pixel| into.push(pixel * channels));
}

#[inline(always)]
fn pooled<S: Simd>(simd: S, x: Codes, pooling: Pooling, base: usize, starts: &[usize]) -> Wide<S> {
    let mut result = Wide::splat(simd, if pooling == Pooling::Max { f32::NEG_INFINITY } else { 0.0 });
    for start in starts {
        let value = x.wide(simd, base + start);
        result = match pooling {
            Pooling::Max => value.equal(value).select(value.max(result), value),
            Pooling::Average | Pooling::AverageWithPadding => result + value,
        };
    }
    if pooling == Pooling::Max { result } else { result / Wide::splat(simd, starts.len() as f32) }
}

pub fn forward<S: Simd>(
    simd: S,
    x: &QTensor,
    pooling: Pooling,
    window: Window,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let shape @ [images, height, width, channels] = x.shape()?;
    let [rows, columns] = window.output([height, width])?;
    let held = Held::new(x);
    let (x, count, row_len) = (held.source()?, TASKS.min(images * rows), columns * channels);
    let partition =
        Partition::rows((0..count).map(|task| parallel::share(task, count, images * rows).len()), row_len);
    sink::run(simd, [images, rows, columns, channels], epilogue, &partition, &|sink| {
        let (mut result, mut under) = (Lent::new(&RESULT, row_len + WIDEST), Vec::new());
        for row in sink.region().rows() {
            let (image, to) = (row / rows * height * width * channels, cast_slice_mut(&mut result.1));
            simd.vectorize(
                #[inline(always)]
                || {
                    for column in 0..columns {
                        starts(&mut under, window, shape, [row % rows, column]);
                        // Lanes past the last channel are overwritten by the next pixel.
                        for channel in (0..channels).step_by(Wide::<S>::LANES) {
                            pooled(simd, x.codes, pooling, image + channel, &under)
                                .store(&mut to[column * channels + channel..]);
                        }
                    }
                },
            );
            sink.write_rows(1, &mut result.1, row_len, x.scale.into());
        }
    })
}

/// Adds the delta of one window to the pixels under it, which start at `starts` in `to`.
#[inline(always)]
fn spread<S: Simd>(
    mut delta: Wide<S>,
    x: Codes,
    pooling: Pooling,
    base: usize,
    starts: &[usize],
    to: &mut [f32],
) {
    let (simd, zero) = (delta.simd, Wide::bits(delta.simd, 0));
    let peak = match pooling {
        Pooling::Max => Some(pooled(simd, x, pooling, base, starts)),
        Pooling::Average | Pooling::AverageWithPadding => {
            delta = delta / Wide::splat(simd, starts.len() as f32);
            None
        }
    };
    for &start in starts {
        let mut share = delta;
        if let Some(peak) = peak {
            let wins = x.wide(simd, base + start).equal(peak);
            (share, delta) = (wins.select(delta, zero), wins.select(zero, delta));
        }
        (Wide::load(simd, &to[start..]) + share).store(&mut to[start..]);
    }
}

pub fn gradient<S: Simd>(
    simd: S,
    x: &QTensor,
    delta: &QTensor,
    pooling: Pooling,
    window: Window,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let shape @ [images, height, width, channels] = x.shape()?;
    let [rows, columns] = window.output([height, width])?;
    let held = [Held::new(x), Held::new(delta)];
    let (x, delta, image_len) = (held[0].source()?, held[1].source()?, height * width * channels);
    let partition = Partition::rows(std::iter::repeat_n(1, images), image_len);
    sink::run(simd, shape, epilogue, &partition, &|sink| {
        let image = sink.region().band();
        let (mut result, mut under) = (Lent::new(&RESULT, image_len + WIDEST), Vec::new());
        let to: &mut [f32] = cast_slice_mut(&mut result.1[..image_len + WIDEST]);
        to.fill(0.0);
        simd.vectorize(
            #[inline(always)]
            || {
                for pixel in 0..rows * columns {
                    starts(&mut under, window, shape, [pixel / columns, pixel % columns]);
                    for channel in (0..channels).step_by(Wide::<S>::LANES) {
                        let delta =
                            delta.codes.wide(simd, (image * rows * columns + pixel) * channels + channel);
                        let base = image * image_len + channel;
                        spread(
                            delta.first(channels - channel),
                            x.codes,
                            pooling,
                            base,
                            &under,
                            &mut to[channel..],
                        );
                    }
                }
            },
        );
        sink.write_rows(1, &mut result.1, image_len, delta.scale.into());
    })
}
