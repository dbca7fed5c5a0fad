//! A depthwise convolution and its input gradient: the filter slides over a source.
//!
//! A task takes a band of the result's rows. For each row it stages the source's rows under the window, sums
//! one tile after another, and hands the row to the sink. A float sum adds its taps in the filter's order.

use anyhow::Result;

use super::super::conv::{Direction, exact};
use super::super::memory::{RESULT_SCRATCH, Scratch};
use super::super::partition::Partition;
use super::super::simd::{MAX_WIDE_LANES, Simd};
use super::super::sink::{self, Sink};
use super::shape::{GroupedShape, HORIZONTAL, VERTICAL};
use super::staging::{RowLayout, StagedRows, WordSource};
use super::tile::{Spaced, Tile, VECTORS, run_terms, spaced, tile_width};
use crate::engine::{Epilogue, KernelOutput, QTensor};
use crate::support::parallel;

/// The pixels of a tile. Their eight vectors of sums hide the latency of a multiply-add.
const TILE_PIXELS: usize = 4;
/// A task stages the rows at its edges again and has its own channel sums, so it gets at least this many values.
const LEAST_TASK_VALUES: usize = 1 << 15;

/// The pixels of a result's row that use the same columns of the filter. Going forward, that is all of them.
/// Going backward with a stride of s, it is every s-th one.
struct Phase {
    first_column: usize,
    /// The number of pixels, rounded up to whole tiles. The extra ones lie past the row's end.
    pixels: usize,
    taps: Vec<ColumnTap>,
}

struct ColumnTap {
    filter_column: usize,
    /// What the tap reads for the phase's first pixel.
    source_column: isize,
}

/// Where a tap's two factors start, for the first channel of a phase's first pixel.
struct Term {
    weights: usize,
    source: usize,
}

/// How one convolution is cut into tasks, with what they all read.
struct DepthwiseConv<'a> {
    layer: &'a GroupedShape,
    direction: Direction,
    source: WordSource<'a>,
    layout: RowLayout,
    /// The filter as words, `[taps, channels]`.
    weights: Vec<u32>,
    channels: usize,
    phases: Vec<Phase>,
    /// The columns from one pixel of a phase to the next, in the source and in the result.
    source_step: usize,
    result_step: usize,
    /// The taps in a run of an exact sum.
    run_terms: usize,
    /// Turns a sum of products of codes into a value.
    scale: f64,
}

pub fn slide<S: Simd>(
    simd: S,
    layer: &GroupedShape,
    direction: Direction,
    source: &QTensor,
    filter: &QTensor,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let [source_codes, filter_codes] = WordSource::pair(source, filter);
    let mut weights = vec![0; filter.len() + MAX_WIDE_LANES];
    filter_codes.widen(simd, 0..filter.len(), &mut weights);

    let shape @ [images, height, width, channels] = layer.result(direction);
    let stride = layer.window.stride[HORIZONTAL];
    let (source_step, result_step) = match direction {
        Direction::Forward => (stride, 1),
        Direction::Transposed => (1, stride),
    };
    let phases = phases(layer, direction, result_step);
    let conv = DepthwiseConv {
        layer,
        direction,
        source: source_codes,
        layout: row_layout(layer, direction, &phases, source_step),
        weights,
        channels,
        phases,
        source_step,
        result_step,
        run_terms: match filter_codes {
            WordSource::Integers(mantissas) => longest_run(source, filter, mantissas, channels),
            WordSource::Floats(_) => usize::MAX,
        },
        scale: source.scale() * filter.scale(),
    };

    let rows = images * height;
    let tasks = (rows * width * channels / LEAST_TASK_VALUES).clamp(1, parallel::tasks().min(rows));
    let band_pixels = (0..tasks).map(|task| parallel::share(task, tasks, rows).len() * width);
    sink::run(simd, shape, epilogue, &Partition::rows(band_pixels, channels), &|sink| {
        conv.write_band(simd, sink)
    })
}

fn phases(layer: &GroupedShape, direction: Direction, result_step: usize) -> Vec<Phase> {
    let [_, _, width, _] = layer.result(direction);
    let phase = |first_column: usize| {
        let tap = |filter_column| {
            let source_column = layer.source_of(direction, HORIZONTAL, first_column, filter_column)?;
            Some(ColumnTap { filter_column, source_column })
        };
        Phase {
            first_column,
            pixels: (width - first_column).div_ceil(result_step).next_multiple_of(TILE_PIXELS),
            taps: (0..layer.window.size[HORIZONTAL]).filter_map(tap).collect(),
        }
    };
    (0..result_step.min(width)).map(phase).collect()
}

/// Staged rows that are wide enough for every tile.
fn row_layout(layer: &GroupedShape, direction: Direction, phases: &[Phase], source_step: usize) -> RowLayout {
    let mut columns = 0..(TILE_PIXELS * source_step) as isize;
    for phase in phases {
        let last_pixel = ((phase.pixels - 1) * source_step) as isize;
        for tap in &phase.taps {
            columns.start = columns.start.min(tap.source_column);
            columns.end = columns.end.max(tap.source_column + last_pixel + 1);
        }
    }
    RowLayout::new(layer.source(direction), columns, layer.window.extent(VERTICAL))
}

/// The taps in a run of an exact sum. Few weights come near their Γ, so a whole window usually fits in one
/// run, even where the two Γ alone do not prove it.
fn longest_run(source: &QTensor, filter: &QTensor, weights: &[i16], channels: usize) -> usize {
    let mut magnitudes = vec![0u64; channels];
    for tap in weights.chunks_exact(channels) {
        for (magnitude, weight) in magnitudes.iter_mut().zip(tap) {
            *magnitude += u64::from(weight.unsigned_abs());
        }
    }
    let allowed = exact::Bound::new(source.max_mantissa, filter.max_mantissa).run_magnitude;
    if magnitudes.iter().all(|&magnitude| magnitude <= allowed.into()) {
        usize::MAX
    } else {
        run_terms(source.max_mantissa, filter.max_mantissa)
    }
}

impl DepthwiseConv<'_> {
    /// The words from one pixel's sums to the next, which leaves room for whole tiles.
    fn result_pitch<S: Simd>(&self) -> usize {
        self.channels.next_multiple_of(tile_width::<S>())
    }

    fn write_band<S: Simd>(&self, simd: S, sink: &mut Sink<S>) {
        let [_, _, width, _] = self.layer.result(self.direction);
        let pitch = self.result_pitch::<S>();
        let mut staged = StagedRows::new(self.source, self.layout);
        let mut result =
            Scratch::new(&RESULT_SCRATCH, (width + TILE_PIXELS * self.result_step) * pitch + MAX_WIDE_LANES);
        let mut terms = Vec::new();
        let pixels = sink.region().rows();
        for row in pixels.start / width..pixels.end / width {
            for phase in &self.phases {
                self.stage_terms(simd, row, phase, &mut staged, &mut terms);
                let to = &mut result.buffer[phase.first_column * pitch..];
                match self.source {
                    WordSource::Integers(_) => {
                        self.sum_phase::<S, true>(simd, phase, &terms, staged.words(), to)
                    }
                    WordSource::Floats(_) => {
                        self.sum_phase::<S, false>(simd, phase, &terms, staged.words(), to)
                    }
                }
            }
            sink.write_rows(width, &mut result.buffer, pitch, self.scale);
        }
    }

    /// Stages what a phase of the result's `row` reads, and lists its terms. Rows of padding have none.
    fn stage_terms<S: Simd>(
        &self,
        simd: S,
        row: usize,
        phase: &Phase,
        staged: &mut StagedRows,
        terms: &mut Vec<Term>,
    ) {
        let [filter_height, filter_width] = self.layer.window.size;
        terms.clear();
        for filter_row in 0..filter_height {
            let Some(source_row) = self.layer.source_row(self.direction, row, filter_row) else { continue };
            let row_start = staged.stage(simd, source_row);
            terms.extend(phase.taps.iter().map(|tap| Term {
                weights: (filter_row * filter_width + tap.filter_column) * self.channels,
                source: row_start + self.layout.column_start(tap.source_column),
            }));
        }
    }

    /// Puts the sums of a phase's pixels into `to`, as floats.
    fn sum_phase<S: Simd, const EXACT: bool>(
        &self,
        simd: S,
        phase: &Phase,
        terms: &[Term],
        staged: &[u32],
        to: &mut [u32],
    ) {
        let source_spacing = self.source_step * self.channels;
        let result_spacing = self.result_step * self.result_pitch::<S>();
        simd.vectorize(
            #[inline(always)]
            || {
                let source = spaced(staged, source_spacing);
                for pixel in (0..phase.pixels).step_by(TILE_PIXELS) {
                    for channel in (0..self.channels).step_by(tile_width::<S>()) {
                        let weights = &self.weights[channel..];
                        let at = pixel * source_spacing + channel;
                        let sums = sum_tile::<S, EXACT>(simd, terms, self.run_terms, weights, &source, at);
                        for (index, sums) in sums.into_iter().enumerate() {
                            let to =
                                &mut to[(pixel + index) * result_spacing + channel..][..tile_width::<S>()];
                            for (vector, sum) in sums.into_iter().enumerate() {
                                simd.store(sum, &mut to[vector * S::LANES..]);
                            }
                        }
                    }
                }
            },
        );
    }
}

/// The sums of the tile that lies `at` words into a phase's source, as floats.
#[inline(always)]
fn sum_tile<S: Simd, const EXACT: bool>(
    simd: S,
    terms: &[Term],
    run_terms: usize,
    weights: &[u32],
    source: &Spaced<TILE_PIXELS>,
    at: usize,
) -> [[S::Vector; VECTORS]; TILE_PIXELS] {
    let mut tile = Tile::<S, EXACT, TILE_PIXELS>::zero(simd);
    if EXACT && terms.len() > run_terms {
        for run in terms.chunks(run_terms) {
            for term in run {
                tile.add_term(&weights[term.weights..], source, at + term.source);
            }
            tile.carry();
        }
        for (low, &high) in tile.low.as_flattened_mut().iter_mut().zip(tile.high.as_flattened()) {
            *low = exact::to_float(simd, high, *low);
        }
        return tile.low;
    }
    for term in terms {
        tile.add_term(&weights[term.weights..], source, at + term.source);
    }
    if EXACT {
        for sum in tile.low.as_flattened_mut() {
            *sum = simd.to_float(*sum);
        }
    }
    tile.low
}
