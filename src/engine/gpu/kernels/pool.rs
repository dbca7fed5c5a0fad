//! Max and average pooling, and their gradients. A thread takes some channels of one pixel of the result.

use cubecl::prelude::*;

use super::block::{Block, Sweep};
use super::exact::*;
use super::record::record;
use super::sink::{Sink, Store};
use super::source::{Source, empty_words, filled};

const LOWEST_BITS: u32 = f32::NEG_INFINITY.to_bits();

record! {
    /// A window along one axis. Its coordinates count from the start of the padding.
    Axis {
        varying {}
        fixed {
            /// The input's pixels.
            len: u32,
            windows: u32,
            taps: u32,
            stride: u32,
            dilation: u32,
            pad: u32,
        }
    }
}

#[cube]
impl Axis {
    /// How many of a window's taps lie before `end`.
    fn taps_before(&self, window: u32, end: u32) -> u32 {
        let distance = end - end.min(window * self.stride);
        ((distance + self.dilation - 1) / self.dilation).min(self.taps)
    }

    /// The first of a window's taps that lie inside the image.
    fn first_tap(&self, window: u32) -> u32 {
        self.taps_before(window, self.pad)
    }

    fn end_tap(&self, window: u32) -> u32 {
        self.taps_before(window, self.pad + self.len)
    }

    fn pixel(&self, window: u32, tap: u32) -> u32 {
        window * self.stride + tap * self.dilation - self.pad
    }

    /// This axis's factor of an average's divisor.
    fn divisor(&self, window: u32, counts_padding: bool) -> u32 {
        let with_padding = self.taps_before(window, self.len + 2 * self.pad);
        select(counts_padding, with_padding, self.end_tap(window) - self.first_tap(window))
    }

    /// The first of the windows that reach as far as `pixel`.
    fn first_window(&self, pixel: u32) -> u32 {
        let padded = pixel + self.pad;
        (padded - padded.min((self.taps - 1) * self.dilation) + self.stride - 1) / self.stride
    }

    fn end_window(&self, pixel: u32) -> u32 {
        ((pixel + self.pad) / self.stride + 1).min(self.windows)
    }

    /// Whether a window that spans `pixel` has a tap on it.
    fn has_tap_on(&self, window: u32, pixel: u32) -> bool {
        (pixel + self.pad - window * self.stride) % self.dilation == 0
    }
}

record! {
    /// With a delta, it is the gradient.
    Pool {
        varying {
            x: Source,
            delta: Source,
            down: Axis,
            across: Axis,
            sweep: Sweep,
            store: Store,
        }
        fixed {
            is_max: bool,
            counts_padding: bool,
        }
    }
}

/// What one window makes of its codes.
#[derive(CubeType)]
struct Pooled {
    /// Their sum, or their maximum. That is NaN if any is.
    codes: Array<f32>,
    /// The pixel of the first maximum.
    winners: Array<u32>,
}

#[cube]
impl Pool {
    fn divisor(&self, row: u32, column: u32) -> f32 {
        (self.down.divisor(row, self.counts_padding) * self.across.divisor(column, self.counts_padding))
            as f32
    }

    fn input_pixel(&self, image: u32, row: u32, column: u32, tap_row: u32, tap_column: u32) -> u32 {
        (image * self.down.len + self.down.pixel(row, tap_row)) * self.across.len
            + self.across.pixel(column, tap_column)
    }

    fn pool(&self, image: u32, row: u32, column: u32, channel: u32, #[comptime] lanes: usize) -> Pooled {
        let mut pooled = filled(select(self.is_max, from_bits(LOWEST_BITS), 0.0f32), lanes);
        let mut winners = empty_words(lanes);
        let mut tap_row = self.down.first_tap(row);
        let first_pixel = self.input_pixel(image, row, column, tap_row, self.across.first_tap(column));
        for lane in 0..lanes {
            winners[lane] = first_pixel;
        }
        while tap_row < self.down.end_tap(row) {
            let mut tap_column = self.across.first_tap(column);
            while tap_column < self.across.end_tap(column) {
                let pixel = self.input_pixel(image, row, column, tap_row, tap_column);
                let codes = self.x.codes(pixel * self.sweep.width + channel, lanes);
                for lane in 0..lanes {
                    if self.is_max {
                        let wins = (codes[lane] > pooled[lane]) | is_nan(codes[lane]);
                        winners[lane] = select(wins, pixel, winners[lane]);
                        pooled[lane] = select(wins, codes[lane], pooled[lane]);
                    } else {
                        pooled[lane] = plus(pooled[lane], codes[lane]);
                    }
                }
                tap_column += 1;
            }
            tap_row += 1;
        }
        Pooled { codes: pooled, winners }
    }

    fn forward(&self, pixel: u32, channel: u32, values: &mut Array<f32>, #[comptime] lanes: usize) {
        let column = pixel % self.across.windows;
        let row = pixel / self.across.windows % self.down.windows;
        let pooled = self.pool(pixel / self.across.windows / self.down.windows, row, column, channel, lanes);
        for lane in 0..lanes {
            let code = if self.is_max {
                pooled.codes[lane]
            } else {
                over(pooled.codes[lane], self.divisor(row, column))
            };
            values[lane] = times(code, self.x.scale);
        }
    }

    /// Adds the share of one window's delta that goes to the input's `pixel`.
    fn add_share(
        &self,
        pixel: u32,
        row: u32,
        column: u32,
        channel: u32,
        sums: &mut Array<f32>,
        #[comptime] lanes: usize,
    ) {
        let image = pixel / self.across.len / self.down.len;
        let window = (image * self.down.windows + row) * self.across.windows + column;
        let deltas = self.delta.codes(window * self.sweep.width + channel, lanes);
        if self.is_max {
            let pooled = self.pool(image, row, column, channel, lanes);
            for lane in 0..lanes {
                let wins = (pooled.winners[lane] == pixel) & !is_nan(pooled.codes[lane]);
                sums[lane] = plus(sums[lane], select(wins, deltas[lane], 0.0f32));
            }
        } else {
            for lane in 0..lanes {
                sums[lane] = plus(sums[lane], over(deltas[lane], self.divisor(row, column)));
            }
        }
    }

    fn gradient(&self, pixel: u32, channel: u32, values: &mut Array<f32>, #[comptime] lanes: usize) {
        let input_column = pixel % self.across.len;
        let input_row = pixel / self.across.len % self.down.len;
        let mut row = self.down.first_window(input_row);
        while row < self.down.end_window(input_row) {
            let mut column = self.across.first_window(input_column);
            while column < self.across.end_window(input_column) {
                if self.down.has_tap_on(row, input_row) & self.across.has_tap_on(column, input_column) {
                    self.add_share(pixel, row, column, channel, values, lanes);
                }
                column += 1;
            }
            row += 1;
        }
        for lane in 0..lanes {
            values[lane] = times(values[lane], self.delta.scale);
        }
    }

    pub fn run(&self, block: &Block, #[comptime] lanes: usize) {
        let walk = self.sweep.walk(block, lanes);
        let mut sink = Sink::new(block, lanes);
        let mut pixel = walk.first_row;
        while pixel < walk.end_row {
            let position = pixel * self.sweep.width + walk.column;
            sink.fetch(&self.store, position);
            let mut values = filled(0.0f32, lanes);
            if self.delta.is_present {
                self.gradient(pixel, walk.column, &mut values, lanes);
            } else {
                self.forward(pixel, walk.column, &mut values, lanes);
            }
            sink.advance();
            sink.write(&self.store, position, &mut values);
            pixel += walk.row_step;
        }
        let columns = self.sweep.width - walk.block_column;
        sink.finish_with_sums(&self.store, block, self.sweep.threads_across, walk.block_column, columns);
    }
}
