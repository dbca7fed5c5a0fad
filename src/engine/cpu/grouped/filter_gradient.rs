//! The gradient of a depthwise filter.
//!
//! A task takes one split of the delta's rows, as [`order::depthwise_gradient_splits`] cuts them.

use std::ops::Range;

use anyhow::{Result, bail};

use super::super::conv::{Direction, exact};
use super::super::halves::add_by_halves;
use super::super::memory::{RESULT_SCRATCH, Scratch};
use super::super::partition::Partition;
use super::super::simd::{MAX_WIDE_LANES, Simd};
use super::super::sink;
use super::shape::{GroupedShape, HORIZONTAL, VERTICAL};
use super::staging::{RowLayout, StagedRows, WordSource};
use super::tile::{Tile, VECTORS, run_terms, spaced, tile_width};
use crate::engine::{Epilogue, KernelOutput, QTensor, order};

/// The taps of a tile: one row of the commonest filter.
const TILE_TAPS: usize = 3;

/// How one filter gradient is cut into tasks, with what they all read.
struct DepthwiseGradient<'a> {
    layer: &'a GroupedShape,
    x: WordSource<'a>,
    delta: WordSource<'a>,
    layout: RowLayout,
    channels: usize,
    /// The filter's width, rounded up to whole tiles.
    padded_filter_width: usize,
    /// The words from one tap's running sums to the next, which leaves room for whole tiles.
    tap_pitch: usize,
    /// The pixels in a run of an exact sum.
    run_terms: usize,
}

/// A task's running sums, `[filter height, padded filter width, tap pitch]`, in the two parts of a [`Tile`].
struct RunningSums {
    low: Vec<u32>,
    high: Vec<u32>,
}

/// The sums of some splits, `[taps, channels]`.
enum Totals {
    Exact(Vec<i64>),
    Float(Vec<f32>),
}

impl Totals {
    fn join(mut self, more: Self) -> Self {
        match (&mut self, more) {
            (Self::Exact(totals), Self::Exact(more)) => {
                totals.iter_mut().zip(more).for_each(|(total, more)| *total += more);
            }
            (Self::Float(totals), Self::Float(more)) => {
                totals.iter_mut().zip(more).for_each(|(total, more)| *total += more);
            }
            _ => unreachable!("all tasks of a kernel have the same operands"),
        }
        self
    }

    /// The bits of the nearest float32 to each total.
    fn rounded(&self) -> Vec<u32> {
        match self {
            Self::Exact(totals) => totals.iter().map(|&total| (total as f32).to_bits()).collect(),
            Self::Float(totals) => totals.iter().map(|total| total.to_bits()).collect(),
        }
    }
}

pub fn sum_over_batch<S: Simd>(
    simd: S,
    layer: &GroupedShape,
    x: &QTensor,
    delta: &QTensor,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let totals = batch_totals(simd, layer, x, delta)?;
    let [.., channels] = layer.output;
    let taps = layer.window.taps();
    let scale = x.scale() * delta.scale();
    sink::run(simd, layer.filter, epilogue, &Partition::rows([taps], channels), &|sink| {
        sink.write_rows(taps, &mut totals.rounded(), channels, scale)
    })
}

pub fn exact_sums<S: Simd>(simd: S, layer: &GroupedShape, x: &QTensor, delta: &QTensor) -> Result<Vec<i64>> {
    let Totals::Exact(sums) = batch_totals(simd, layer, x, delta)? else {
        bail!("only mantissas have exact sums")
    };
    Ok(sums)
}

fn batch_totals<S: Simd>(simd: S, layer: &GroupedShape, x: &QTensor, delta: &QTensor) -> Result<Totals> {
    let [x_codes, delta_codes] = WordSource::pair(x, delta);
    let [images, height, width, channels] = layer.output;
    let rows = images * height;
    let splits = order::depthwise_gradient_splits(rows, width);
    let run_terms = match x_codes {
        WordSource::Integers(_) => {
            exact::check_terms(rows.div_ceil(splits.len()) * width)?;
            run_terms(x.max_mantissa, delta.max_mantissa)
        }
        WordSource::Floats(_) => width,
    };
    let padded_filter_width = layer.window.size[HORIZONTAL].next_multiple_of(TILE_TAPS);
    let conv = DepthwiseGradient {
        layer,
        x: x_codes,
        delta: delta_codes,
        layout: row_layout(layer, padded_filter_width),
        channels,
        padded_filter_width,
        tap_pitch: channels.next_multiple_of(tile_width::<S>()),
        run_terms,
    };
    let sum_split = |split: usize| conv.sum_split(simd, splits[split].clone());
    Ok(add_by_halves(splits.len(), &sum_split, Totals::join))
}

/// Staged rows of the input that are wide enough for every tile.
fn row_layout(layer: &GroupedShape, padded_filter_width: usize) -> RowLayout {
    let window = layer.window;
    let [_, _, width, _] = layer.output;
    let first = -(window.pad[HORIZONTAL] as isize);
    let last_pixel = (width - 1) * window.stride[HORIZONTAL];
    let last_tap = (padded_filter_width - 1) * window.dilation[HORIZONTAL];
    let columns = first..first + (last_pixel + last_tap + 1) as isize;
    RowLayout::new(layer.input, columns, window.extent(VERTICAL))
}

impl DepthwiseGradient<'_> {
    /// `rows` are the delta's, counted through the whole batch.
    fn sum_split<S: Simd>(&self, simd: S, rows: Range<usize>) -> Totals {
        let [_, _, width, _] = self.layer.output;
        let filter_height = self.layer.window.size[VERTICAL];
        let row_len = width * self.channels;
        let sums_len = filter_height * self.padded_filter_width * self.tap_pitch;
        let mut sums = RunningSums { low: vec![0; sums_len], high: vec![0; sums_len] };
        let mut staged = StagedRows::new(self.x, self.layout);
        let mut deltas = Scratch::new(&RESULT_SCRATCH, row_len + MAX_WIDE_LANES);
        for row in rows {
            self.delta.widen(simd, row * row_len..(row + 1) * row_len, &mut deltas.buffer);
            for filter_row in 0..filter_height {
                let Some(x_row) = self.layer.source_row(Direction::Forward, row, filter_row) else {
                    continue;
                };
                let row_start = staged.stage(simd, x_row);
                let x = &staged.words()[row_start..];
                match self.x {
                    WordSource::Integers(_) => {
                        self.add_row::<S, true>(simd, x, &deltas.buffer, filter_row, &mut sums)
                    }
                    WordSource::Floats(_) => {
                        self.add_row::<S, false>(simd, x, &deltas.buffer, filter_row, &mut sums)
                    }
                }
            }
        }
        self.totals(&sums)
    }

    /// Adds the products of a staged row of the input and a row of deltas to the sums of one row of the filter.
    fn add_row<S: Simd, const EXACT: bool>(
        &self,
        simd: S,
        x: &[u32],
        deltas: &[u32],
        filter_row: usize,
        sums: &mut RunningSums,
    ) {
        let tap_spacing = self.layer.window.dilation[HORIZONTAL] * self.channels;
        simd.vectorize(
            #[inline(always)]
            || {
                for filter_column in (0..self.padded_filter_width).step_by(TILE_TAPS) {
                    let first_tap = filter_row * self.padded_filter_width + filter_column;
                    let x = &x[filter_column * tap_spacing..];
                    for channel in (0..self.channels).step_by(tile_width::<S>()) {
                        let tile = self.sum_tile::<S, EXACT>(simd, &x[channel..], &deltas[channel..]);
                        sums.add(simd, &tile, first_tap * self.tap_pitch + channel, self.tap_pitch);
                    }
                }
            },
        );
    }

    /// Sums over the pixels of one row. `x` and `deltas` start at the tile's first tap and channel.
    #[inline(always)]
    fn sum_tile<S: Simd, const EXACT: bool>(
        &self,
        simd: S,
        x: &[u32],
        deltas: &[u32],
    ) -> Tile<S, EXACT, TILE_TAPS> {
        let [_, _, width, _] = self.layer.output;
        let pixel_spacing = self.layer.window.stride[HORIZONTAL] * self.channels;
        let x = spaced(x, self.layer.window.dilation[HORIZONTAL] * self.channels);
        let mut tile = Tile::zero(simd);
        let mut run_start = 0;
        while run_start < width {
            let run_end = width.min(run_start + self.run_terms);
            for pixel in run_start..run_end {
                tile.add_term(&deltas[pixel * self.channels..], &x, pixel * pixel_spacing);
            }
            if EXACT {
                tile.carry();
            }
            run_start = run_end;
        }
        tile
    }

    /// Leaves out the sums that only fill up tiles.
    fn totals(&self, sums: &RunningSums) -> Totals {
        let filter_width = self.layer.window.size[HORIZONTAL];
        let taps = (0..self.layer.window.taps()).map(|tap| {
            let start = (tap / filter_width * self.padded_filter_width + tap % filter_width) * self.tap_pitch;
            start..start + self.channels
        });
        match self.x {
            WordSource::Integers(_) => {
                let mut totals = Vec::new();
                for tap in taps {
                    let parts = sums.high[tap.clone()].iter().zip(&sums.low[tap]);
                    totals.extend(parts.map(|(&high, &low)| exact::to_integer(high, low)));
                }
                Totals::Exact(totals)
            }
            WordSource::Floats(_) => {
                Totals::Float(taps.flat_map(|tap| &sums.low[tap]).map(|&bits| f32::from_bits(bits)).collect())
            }
        }
    }
}

impl RunningSums {
    /// Adds a tile to the sums from `start` on, whose taps lie `tap_pitch` apart.
    #[inline(always)]
    fn add<S: Simd, const EXACT: bool>(
        &mut self,
        simd: S,
        tile: &Tile<S, EXACT, TILE_TAPS>,
        start: usize,
        tap_pitch: usize,
    ) {
        for tap in 0..TILE_TAPS {
            let lows = &mut self.low[start + tap * tap_pitch..][..tile_width::<S>()];
            let highs = &mut self.high[start + tap * tap_pitch..][..tile_width::<S>()];
            for vector in 0..VECTORS {
                let low = &mut lows[vector * S::LANES..];
                let high = &mut highs[vector * S::LANES..];
                if EXACT {
                    let sum = simd.add_int(simd.load(low), tile.low[tap][vector]);
                    let carried = simd.add_int(tile.high[tap][vector], exact::carry(simd, sum));
                    simd.store(simd.add_int(simd.load(high), carried), high);
                    simd.store(exact::remainder(simd, sum), low);
                } else {
                    simd.store(simd.add(simd.load(low), tile.low[tap][vector]), low);
                }
            }
        }
    }
}
