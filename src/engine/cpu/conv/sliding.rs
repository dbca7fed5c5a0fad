//! A convolution and its input gradient: a filter slides over a source, and each pixel of the result
//! is a row of the product.

use std::ops::Range;

use anyhow::{Result, ensure};

use super::super::memory::{HIGH_PARTS, Lent, OPERAND, RESULT};
use super::super::partition::Partition;
use super::super::prefetch::{Ahead, Rectangle, Stretch};
use super::super::simd::{Simd, WIDEST};
use super::super::sink::{self, Sink};
use super::super::source::Held;
use super::filters::Filter;
use super::geometry::{Axis, Shapes, Units};
use super::panels::Panels;
use super::product::{Left, Row, Sums, multiply};
use super::{BLOCK_COLUMNS, Operands, exact};
use crate::engine::{Epilogue, KernelOutput, QTensor, Window};
use crate::support::parallel::{self, TASKS};

/// Words of the sum in one pass, so that a panel stays in the first cache.
pub const DEPTH: usize = 128;

/// Storing a value takes about as long as this many words of its sum.
const STORE_COST: usize = 16;

pub fn forward<S: Simd>(
    simd: S,
    x: &QTensor,
    filter: &QTensor,
    window: Window,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let (shape @ [images, height, width, inputs], outputs) = (x.shape()?, filter.shape()?[3]);
    ensure!(
        filter.shape()? == [window.size[0], window.size[1], inputs, outputs],
        "a filter does not fit its input"
    );
    let [rows, columns] = window.output([height, width])?;
    slide(
        simd,
        [x, filter],
        Shapes::new(shape, outputs, window)?,
        false,
        [images, rows, columns, outputs],
        epilogue,
    )
}

pub fn input_gradient<S: Simd>(
    simd: S,
    delta: &QTensor,
    filter: &QTensor,
    window: Window,
    size: [usize; 2],
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let ([images, rows, columns, outputs], inputs) = (delta.shape()?, filter.shape()?[2]);
    ensure!(
        filter.shape()? == [window.size[0], window.size[1], inputs, outputs],
        "a filter does not fit its delta"
    );
    ensure!(window.output(size)? == [rows, columns], "a delta does not fit its input");
    let shape = [images, size[0], size[1], inputs];
    slide(simd, [delta, filter], Shapes::new(shape, outputs, window)?, true, shape, epilogue)
}

/// The pixels of a unit that share their taps.
struct Phase {
    /// For a full unit, in the order of the result; a short unit takes the first ones.
    rows: Vec<Row>,
    taps: Vec<usize>,
    offsets: Vec<u32>,
}

struct Plan<'a> {
    filter: Filter<'a>,
    axes: [Axis; 2],
    units: Units,
    /// Of the source and of the result.
    channels: [usize; 2],
    /// The result's channels in one task, a whole number of vectors.
    block: usize,
    /// The source as it lies, unless it needs padding or widening.
    in_place: Option<&'a [u32]>,
    /// Words from one source pixel, row and image to the next.
    pitch: [usize; 3],
    phases: Vec<Phase>,
    /// The filter does not stay in the second cache from one unit to the next.
    large: bool,
}

fn slide<S: Simd>(
    simd: S,
    stored: [&QTensor; 2],
    shapes: Shapes,
    transposed: bool,
    result: [usize; 4],
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let held = stored.map(Held::new);
    let Shapes { inputs, outputs, .. } = shapes;
    let plan = Plan::new::<S>(
        Filter { operands: Operands::new(stored, &held)?, inputs, outputs, transposed },
        shapes.pointwise(),
    );
    if plan.filter.operands.bound.is_some() {
        exact::check_terms(plan.terms())?;
    }
    let (units, blocks) = (plan.units.count(), plan.channels[1].div_ceil(plan.block));
    // Filters that several units share are packed once. Otherwise each task packs as it goes, in its cache.
    let passes: Vec<_> = plan.passes().collect();
    let packed = (units > 1).then(|| {
        parallel::collect(blocks * passes.len(), &|index| {
            let (mut panels, (phase, depth)) = (Panels::default(), &passes[index % passes.len()]);
            plan.filter.pack(
                simd,
                &phase.taps,
                depth.clone(),
                plan.columns(index / passes.len()),
                &mut panels,
            );
            panels
        })
    });
    let groups = units
        .min(TASKS.max(units / 256))
        .min((result.iter().product::<usize>() * (plan.depth() + STORE_COST) / (1 << 19)).max(1));
    let group_units = |group: usize| parallel::share(group, groups, units);
    let group_pixels = |group: usize| plan.pixels(group_units(group));
    let partition = Partition::new(1, (0..groups).map(group_pixels), plan.channels[1], plan.block);
    sink::run(simd, result, epilogue, &partition, &|sink| {
        let block = sink.region().block();
        let packed = packed.as_ref().map(|packed| &packed[block * passes.len()..][..passes.len()]);
        plan.run(simd, group_units(sink.region().band()), plan.columns(block), packed, sink);
    })
}

impl<'a> Plan<'a> {
    fn new<S: Simd>(filter: Filter<'a>, shapes: Shapes) -> Self {
        let Shapes { images, input, output, inputs, outputs, window } = shapes;
        let (axes, channels) = match filter.transposed {
            true => (Axis::pair(window, output, input, true), [outputs, inputs]),
            false => (Axis::pair(window, input, output, false), [inputs, outputs]),
        };
        let [vertical, horizontal] = axes;
        let (per_pixel, phases) = (filter.words_per_tap(), vertical.phases() * horizontal.phases());
        // Small filters stay in the first cache, and the sums should too. Others need many pixels to
        // repay fetching them, but not so many that too few tasks are left.
        let filter_words = window.taps() * per_pixel * channels[1];
        let (small, large) = (filter_words <= 1 << 14, filter_words > 1 << 16);
        let panel_pixels = images * vertical.output * horizontal.output * channels[1].div_ceil(BLOCK_COLUMNS);
        let pixels = match small {
            true => (4096 / channels[1]).clamp(32, 256),
            false => (panel_pixels / phases / TASKS).clamp(if large { 128 } else { 64 }, 512),
        };
        let units = Units::new(images, axes, pixels * phases);
        let blocks = channels[1].div_ceil(256).max(if small { 1 } else { TASKS.div_ceil(units.count()) });
        let block = channels[1]
            .div_ceil(blocks)
            .next_multiple_of(BLOCK_COLUMNS)
            .min(channels[1].next_multiple_of(S::LANES));

        let in_place = filter
            .operands
            .left
            .in_place(channels[0])
            .filter(|_| !vertical.is_padded() && !horizontal.is_padded());
        let [height, width] = match in_place {
            Some(_) => [vertical.source, horizontal.source],
            None => [vertical.span(0..units.rows).len(), horizontal.whole_span().len()],
        };
        let pitch = [per_pixel, per_pixel * width, per_pixel * width * height];
        let mut plan =
            Self { large, filter, axes, units, channels, block, in_place, pitch, phases: Vec::new() };
        plan.phases = (0..phases)
            .map(|phase| plan.phase(phase / horizontal.phases(), phase % horizontal.phases()))
            .collect();
        plan
    }

    fn phase(&self, down: usize, across: usize) -> Phase {
        let ([vertical, horizontal], [pixel, row, image]) = (self.axes, self.pitch);
        let along = |axis: Axis, phase: usize, count: usize, pitch: usize| -> Vec<(usize, usize)> {
            let outputs = (0..count).filter(|&output| axis.phase(output) == phase);
            outputs.map(|output| (output, (axis.base(output) - axis.base(0)) as usize * pitch)).collect()
        };
        let (ys, xs) = (
            along(vertical, down, self.units.rows, row),
            along(horizontal, across, horizontal.output, pixel),
        );
        let mut phase = Phase {
            rows: Vec::with_capacity(self.units.images * ys.len() * xs.len()),
            taps: Vec::new(),
            offsets: Vec::new(),
        };
        for index in 0..self.units.images {
            for &(y, from_y) in &ys {
                let (from, to) = (index * image + from_y, (index * self.units.rows + y) * horizontal.output);
                phase.rows.extend(xs.iter().map(|&(x, from_x)| Row {
                    from: (from + from_x) as u32,
                    to: ((to + x) * self.block) as u32,
                }));
            }
        }
        for (tap_y, dy) in vertical.taps(down) {
            for (tap_x, dx) in horizontal.taps(across) {
                phase.taps.push(tap_y * horizontal.kernel + tap_x);
                phase.offsets.extend((0..pixel).map(|word| (dy * row + dx * pixel + word) as u32));
            }
        }
        phase
    }

    /// Words in the longest sum.
    fn depth(&self) -> usize {
        self.phases.iter().map(|phase| phase.offsets.len()).max().unwrap_or(0)
    }

    /// Terms in the longest sum.
    fn terms(&self) -> usize {
        self.depth() * self.filter.operands.per_word()
    }

    /// The pixels of the result that some units hold.
    fn pixels(&self, units: Range<usize>) -> usize {
        let rows = self.units.rows_before(units.end) - self.units.rows_before(units.start);
        rows * self.axes[1].output
    }

    fn columns(&self, block: usize) -> Range<usize> {
        parallel::block(block, self.block, self.channels[1])
    }

    /// Each phase's sum, in nearly equal parts of at most [`DEPTH`] words.
    fn passes(&self) -> impl Iterator<Item = (&Phase, Range<usize>)> {
        self.phases.iter().flat_map(|phase| {
            let (len, parts) = (phase.offsets.len(), phase.offsets.len().div_ceil(DEPTH));
            (0..parts).map(move |part| (phase, parallel::share(part, parts, len)))
        })
    }

    /// The source rows that a unit reads.
    fn source_stretch(&self, unit: usize) -> Stretch {
        let ((images, rows), [vertical, horizontal]) = (self.units.get(unit), self.axes);
        let (rows, row) = (vertical.inside(&vertical.span(rows)), horizontal.source * self.channels[0]);
        let lines = images.len().saturating_sub(1) * vertical.source + rows.len();
        let first = images.start * vertical.source + rows.start;
        self.filter.operands.left.stretch(Rectangle {
            rows: first..first + lines,
            columns: 0..row,
            width: row,
        })
    }

    /// Copies what a unit reads into `to`, as words, with zeros for padding.
    #[inline(always)]
    fn stage<S: Simd>(&self, simd: S, images: Range<usize>, rows: Range<usize>, to: &mut [u32]) {
        let ([vertical, horizontal], [pixel, row, image]) = (self.axes, self.pitch);
        let (source, channels) = (self.filter.operands.left, self.channels[0]);
        if vertical.source * horizontal.source == 1
            && image == pixel
            && !vertical.is_padded()
            && !horizontal.is_padded()
        {
            return source.copy_pixels(simd, images.start * channels, images.len(), channels, to);
        }
        let span = horizontal.whole_span();
        let inside = horizontal.inside(&span);
        let before = ((inside.start as isize - span.start).max(0) as usize * pixel).min(row);
        for (index, source_image) in images.enumerate() {
            for (line, y) in vertical.span(rows.clone()).enumerate() {
                let to = &mut to[index * image + line * row..];
                if (0..vertical.source as isize).contains(&y) {
                    let at = (source_image * vertical.source + y as usize) * horizontal.source + inside.start;
                    to[..before].fill(0);
                    source.copy_pixels(simd, at * channels, inside.len(), channels, &mut to[before..]);
                    to[before + inside.len() * pixel..row].fill(0);
                } else {
                    to[..row].fill(0);
                }
            }
        }
    }

    fn run<S: Simd>(
        &self,
        simd: S,
        units: Range<usize>,
        columns: Range<usize>,
        packed: Option<&[Panels]>,
        sink: &mut Sink<S>,
    ) {
        let ([vertical, horizontal], [pixel, row, image]) = (self.axes, self.pitch);
        let mut staged =
            Lent::new(&OPERAND, if self.in_place.is_some() { 0 } else { self.units.images * image + WIDEST });
        let operands = &self.filter.operands;
        let sums_len = self.units.images * self.units.rows * horizontal.output * self.block + WIDEST;
        let mut sums = Lent::new(&RESULT, sums_len);
        let mut high = Lent::new(&HIGH_PARTS, operands.high_len(sums_len));
        let rounds_in_last_pass = operands.rounds_in_last_pass(self.terms());
        let mut own = Panels::default();
        for unit in units {
            let (images, rows) = self.units.get(unit);
            let pixels = images.len() * rows.len() * horizontal.output;
            let per_word = pixels * self.block / S::LANES;
            let later = std::iter::once(self.source_stretch(unit + 1)).chain(sink.stretches(pixels));
            let mut ahead = [Ahead::new(later, per_word * self.depth()), Ahead::default()];
            let words = match self.in_place {
                Some(words) => {
                    &words[images.start * image
                        + vertical.base(rows.start) as usize * row
                        + horizontal.base(0) as usize * pixel..]
                }
                None => {
                    simd.vectorize(
                        #[inline(always)]
                        || self.stage(simd, images.clone(), rows.clone(), &mut staged.1),
                    );
                    &staged.1
                }
            };
            // A stride beyond the filter's size leaves pixels that no tap reaches.
            if self.phases.iter().any(|phase| phase.taps.is_empty()) {
                sums.1[..pixels * self.block].fill(0);
                if !rounds_in_last_pass {
                    high.1[..pixels * self.block].fill(0);
                }
            }
            for (pass, (phase, depth)) in self.passes().enumerate() {
                let panels = packed.map(|packed| &packed[pass]).unwrap_or_else(|| {
                    self.filter.pack(simd, &phase.taps, depth.clone(), columns.clone(), &mut own);
                    &own
                });
                let present = phase.rows.partition_point(|row| (row.to as usize) < pixels * self.block);
                let left =
                    Left { words, rows: &phase.rows[..present], offsets: &phase.offsets[depth.clone()] };
                if self.large {
                    let next = match packed {
                        Some(packed) => packed[(pass + 1) % packed.len()].stretch(),
                        None => self.filter.stretch(
                            &phase.taps,
                            depth.end..depth.end + depth.len(),
                            columns.clone(),
                        ),
                    };
                    ahead[1] = Ahead::new([next], present * depth.len() * self.block / S::LANES);
                }
                let to = Sums {
                    values: &mut sums.1,
                    high: &mut high.1,
                    accumulate: depth.start > 0,
                    complete: rounds_in_last_pass && depth.end == phase.offsets.len(),
                };
                multiply(simd, left, panels, to, &mut ahead);
            }
            if !rounds_in_last_pass {
                exact::round_all(&mut sums.1[..pixels * self.block], &high.1);
            }
            sink.write_rows(pixels, &mut sums.1, self.block, operands.scale);
        }
    }
}
