//! The filter's gradient. Its sum runs over pixels, so an integer word pairs the same pixel of two images.
//!
//! A task takes a block of the filter and a group of the batch. The groups' sums are then added in order.

use std::cell::Cell;
use std::ops::Range;

use anyhow::{Result, ensure};
use bytemuck::{cast_slice, cast_slice_mut};

use super::super::memory::{HIGH_PARTS, Lent, OPERAND, RESULT};
use super::super::partition::{Partition, Region};
use super::super::prefetch::{Ahead, Rectangle, Stretch};
use super::super::simd::{Simd, WIDEST};
use super::super::sink;
use super::super::source::Held;
use super::geometry::{Axis, Shapes, Units};
use super::panels::Panels;
use super::product::{Left, Row, Sums, multiply};
use super::{BLOCK_COLUMNS, NOWHERE, Operands, exact};
use crate::engine::{Epilogue, KernelOutput, QTensor, Window};
use crate::support::parallel::{self, TASKS};

/// Pixels in one pass, so that a plane of the input and a panel of deltas stay in the first cache.
const DEPTH: usize = 128;
/// The most sums in a block, so that they stay in the second cache.
const BLOCK: usize = 1 << 16;
/// Blocks of input channels are multiples of this, so that they are whole planes on every processor.
const BLOCK_INPUTS: usize = 16;
/// Exact sums may be cut in any way, so they are cut no finer than keeps every thread busy.
const EXACT_TASKS_PER_THREAD: usize = 4;
/// Adding up this many of the groups' sums is worth a task.
const SUMS_PER_TASK: usize = 1 << 15;

thread_local! {
    /// Kept from task to task, so that a short task does not begin by zeroing new panels.
    static DELTAS: Cell<Panels> = Cell::default();
}

struct Plan<'a> {
    operands: Operands<'a>,
    shapes: Shapes,
    axes: [Axis; 2],
    /// Over the batch's words: its images, or its pairs of images.
    units: Units,
    /// A block's input and output channels.
    block: [usize; 2],
    /// The input is staged in planes of this many channels, so that a tile reads whole cache lines.
    plane: usize,
    /// Words from one staged row, image and plane to the next.
    pitch: [usize; 3],
    /// Where each pixel of a full unit starts in a plane.
    offsets: Vec<u32>,
}

pub fn filter_gradient<S: Simd>(
    simd: S,
    x: &QTensor,
    delta: &QTensor,
    window: Window,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let (shape @ [images, height, width, inputs], outputs) = (x.shape()?, delta.shape()?[3]);
    let [rows, columns] = window.output([height, width])?;
    ensure!(delta.shape()? == [images, rows, columns, outputs], "a delta does not fit its input");
    let held = [Held::new(x), Held::new(delta)];
    let plan = Plan::new::<S>(Operands::new([x, delta], &held)?, Shapes::new(shape, outputs, window)?);
    let result = [window.size[0], window.size[1], inputs, outputs];
    let units = plan.units.count();
    let blocks = plan.blocks();
    let groups = plan.groups();
    if plan.operands.bound.is_some() {
        exact::check_terms(units.div_ceil(groups) * plan.offsets.len() * 2)?;
    }
    let high_len = plan.operands.high_len(plan.block_len());
    if groups == 1 {
        let rounds_in_last_pass = plan.operands.rounds_in_last_pass(plan.terms());
        return sink::run(simd, result, epilogue, &plan.partition(1), &|sink| {
            let mut sums = Lent::new(&RESULT, plan.block_len());
            let mut high = Lent::new(&HIGH_PARTS, high_len);
            let block = plan.block_of(sink.region(), 1);
            plan.sum(simd, block, 0..units, &mut sums.1, &mut high.1, rounds_in_last_pass);
            if !rounds_in_last_pass {
                exact::round_all(&mut sums.1[..plan.block_len()], &high.1);
            }
            let rows = sink.region().rows().len();
            for tap in 0..plan.shapes.window.taps() {
                let sums = &mut sums.1[tap * plan.block[0] * plan.block[1]..];
                sink.write_rows(rows, sums, plan.block[1], plan.operands.scale);
            }
        });
    }
    let partial = parallel::collect(blocks * groups, &|task| {
        let mut sums = GroupSums { values: vec![0; plan.block_len()], high: vec![0; high_len] };
        let units = parallel::share(task / blocks, groups, units);
        plan.sum(simd, task % blocks, units, &mut sums.values, &mut sums.high, false);
        sums
    });
    let slices = (plan.block_len() * groups / SUMS_PER_TASK).clamp(1, plan.block[0]);
    sink::run(simd, result, epilogue, &plan.partition(slices), &|sink| {
        let block = plan.block_of(sink.region(), slices);
        let rows = sink.region().rows();
        let len = rows.len() * plan.block[1];
        if len == 0 {
            return;
        }
        let mut totals = Lent::new(&RESULT, len + WIDEST);
        for tap in 0..plan.shapes.window.taps() {
            let start = (tap * plan.block[0] + rows.start % plan.block[0]) * plan.block[1];
            let groups = partial[block..].iter().step_by(blocks);
            simd.vectorize(
                #[inline(always)]
                || add_groups(groups, start, cast_slice_mut(&mut totals.1[..len])),
            );
            sink.write_rows(rows.len(), &mut totals.1, plan.block[1], plan.operands.scale);
        }
    })
}

/// One block's sums over one group of the batch, as [`Sums`] holds them between passes.
struct GroupSums {
    values: Vec<u32>,
    /// Empty on the float path.
    high: Vec<u32>,
}

/// Fills `totals` with the groups' sums from position `start` on, added in the groups' order.
#[inline(always)]
fn add_groups<'a>(groups: impl Iterator<Item = &'a GroupSums> + Clone, start: usize, totals: &mut [f32]) {
    /// Exact totals are taken this many at a time, on the stack.
    const CHUNK: usize = 256;
    if groups.clone().all(|group| group.high.is_empty()) {
        totals.fill(0.0);
        for group in groups {
            for (total, sum) in totals.iter_mut().zip(cast_slice::<_, f32>(&group.values[start..])) {
                *total += sum;
            }
        }
        return;
    }
    for (index, totals) in totals.chunks_mut(CHUNK).enumerate() {
        let start = start + index * CHUNK;
        let exact_totals = &mut [0i64; CHUNK][..totals.len()];
        for group in groups.clone() {
            let parts = group.high[start..].iter().zip(&group.values[start..]);
            for (total, (&high, &low)) in exact_totals.iter_mut().zip(parts) {
                *total += exact::to_integer(high, low);
            }
        }
        for (total, exact_total) in totals.iter_mut().zip(exact_totals) {
            *total = *exact_total as f32;
        }
    }
}

impl<'a> Plan<'a> {
    fn new<S: Simd>(operands: Operands<'a>, shapes: Shapes) -> Self {
        let axes @ [vertical, horizontal] = Axis::pair(shapes.window, shapes.input, shapes.output, false);
        let units = Units::new(shapes.images.div_ceil(operands.per_word()), axes, DEPTH);
        let (plane, taps) = (shapes.inputs.min(S::LANES), shapes.window.taps());
        // Both operands are staged again for each block, which is cheap when the other side is wide.
        let even = |len: usize, most: usize, unit: usize| {
            len.div_ceil(len.div_ceil(most.max(1))).next_multiple_of(unit)
        };
        let columns = even(shapes.outputs, if taps == 1 { 256 } else { 128 }, BLOCK_COLUMNS)
            .min(shapes.outputs.next_multiple_of(S::LANES));
        let most_inputs = (BLOCK / columns).min(if taps == 1 { 256 } else { 288 }) / taps;
        let block = [even(shapes.inputs, most_inputs, BLOCK_INPUTS).min(shapes.inputs), columns];

        let row = horizontal.whole_span().len() * plane;
        let image = vertical.span(0..units.rows).len() * row;
        let mut offsets = Vec::with_capacity(units.images * units.rows * horizontal.output);
        for index in 0..units.images {
            for y in 0..units.rows {
                let start = index * image + y * shapes.window.stride[0] * row;
                offsets.extend(
                    (0..horizontal.output).map(|x| (start + x * shapes.window.stride[1] * plane) as u32),
                );
            }
        }
        Self {
            operands,
            shapes,
            axes,
            units,
            block,
            plane,
            pitch: [row, image, units.images * image + S::LANES],
            offsets,
        }
    }

    fn blocks(&self) -> usize {
        self.shapes.inputs.div_ceil(self.block[0]) * self.shapes.outputs.div_ceil(self.block[1])
    }

    /// Terms in each sum.
    fn terms(&self) -> usize {
        self.shapes.images * self.shapes.output[0] * self.shapes.output[1]
    }

    /// Into how many groups the batch is cut. The order of float sums follows from it.
    fn groups(&self) -> usize {
        let tasks = TASKS / 2;
        let groups = if self.operands.bound.is_some() {
            let busy = tasks.min(EXACT_TASKS_PER_THREAD * rayon::current_num_threads());
            busy.div_ceil(self.blocks()).max(self.terms().div_ceil(exact::MOST_TERMS / 2))
        } else {
            tasks.div_ceil(self.blocks())
        };
        groups.min(self.units.count())
    }

    /// The filter as a plane for each tap, with each block's input channels cut into `slices` bands.
    fn partition(&self, slices: usize) -> Partition {
        let Shapes { inputs, outputs, window, .. } = self.shapes;
        let heights = (0..inputs.div_ceil(self.block[0])).flat_map(|block| {
            let block_inputs = parallel::block(block, self.block[0], inputs).len();
            (0..slices).map(move |slice| parallel::share(slice, slices, block_inputs).len())
        });
        Partition::new(window.taps(), heights, outputs, self.block[1])
    }

    /// The block that a region of [`Self::partition`] lies in.
    fn block_of(&self, region: &Region, slices: usize) -> usize {
        region.band() / slices * self.shapes.outputs.div_ceil(self.block[1]) + region.block()
    }

    /// A block's sums are `[taps, input channels, output channels]`.
    fn block_rows(&self) -> usize {
        self.shapes.window.taps() * self.block[0]
    }

    fn block_len(&self) -> usize {
        self.block_rows() * self.block[1] + WIDEST
    }

    /// A block's input and output channels.
    fn channels(&self, block: usize) -> (Range<usize>, Range<usize>) {
        let across = self.shapes.outputs.div_ceil(self.block[1]);
        (
            parallel::block(block / across, self.block[0], self.shapes.inputs),
            parallel::block(block % across, self.block[1], self.shapes.outputs),
        )
    }

    /// Where the two images of a word start, in a tensor whose images have `len` codes.
    fn image_starts(&self, word: usize, len: usize) -> (usize, usize) {
        let image = word * self.operands.per_word();
        (image * len, if image + 1 < self.shapes.images { (image + 1) * len } else { NOWHERE })
    }

    #[inline(always)]
    fn stage_input<S: Simd>(
        &self,
        simd: S,
        words: Range<usize>,
        rows: Range<usize>,
        inputs: Range<usize>,
        to: &mut [u32],
    ) {
        let ([vertical, horizontal], [row, image, plane_pitch]) = (self.axes, self.pitch);
        let (source, channels, plane) = (self.operands.left, self.shapes.inputs, self.plane);
        let span = horizontal.whole_span();
        let inside = horizontal.inside(&span);
        let before = (self.shapes.window.pad[1] * plane).min(row);
        let after = before + inside.len() * plane;
        for (index, word) in words.enumerate() {
            let (first, second) = self.image_starts(word, vertical.source * horizontal.source * channels);
            for (line, y) in vertical.span(rows.clone()).enumerate() {
                for (number, channel) in inputs.clone().step_by(plane).enumerate() {
                    let to = &mut to[number * plane_pitch + index * image + line * row..];
                    if !(0..vertical.source as isize).contains(&y) {
                        to[..row].fill(0);
                        continue;
                    }
                    let at = y as usize * horizontal.source * channels + channel;
                    source.interleave(
                        simd,
                        [first + at, second + at],
                        inside.len(),
                        1,
                        [channels, plane],
                        &mut to[before..],
                    );
                    if before > 0 {
                        to[..before].fill(0);
                    }
                    if after < row {
                        to[after..row].fill(0);
                    }
                }
            }
        }
    }

    #[inline(always)]
    fn pack_delta<S: Simd>(
        &self,
        simd: S,
        words: Range<usize>,
        rows: Range<usize>,
        outputs: Range<usize>,
        into: &mut Panels,
    ) {
        let (source, channels, [height, width]) =
            (self.operands.right, self.shapes.outputs, self.shapes.output);
        let pixels = rows.len() * width;
        into.reshape::<S>(words.len() * pixels, outputs.len());
        for (column, panel_width, panel) in into.panels_mut::<S>() {
            for (word, panel) in words.clone().zip(panel.chunks_exact_mut(pixels * panel_width)) {
                let (first, second) = self.image_starts(word, height * width * channels);
                let (at, pitches) =
                    (rows.start * width * channels + outputs.start + column, [channels, panel_width]);
                source.interleave(
                    simd,
                    [first + at, second + at],
                    pixels,
                    panel_width / S::LANES,
                    pitches,
                    panel,
                );
            }
        }
        if let Some(bound) = self.operands.bound {
            into.find_runs(simd, bound, 4);
        }
    }

    /// The memory that a unit reads for a block.
    fn stretches(&self, unit: usize, block: usize) -> impl Iterator<Item = Stretch> {
        let ((words, rows), (inputs, outputs), [vertical, horizontal]) =
            (self.units.get(unit), self.channels(block), self.axes);
        let (Operands { left, right, .. }, per_word) = (self.operands, self.operands.per_word());
        let operands = [
            (
                left,
                inputs,
                self.shapes.inputs,
                [vertical.source, horizontal.source],
                vertical.inside(&vertical.span(rows.clone())),
            ),
            (right, outputs, self.shapes.outputs, self.shapes.output, rows),
        ];
        operands.into_iter().flat_map(move |(source, columns, channels, [height, width], rows)| {
            // A band of each image of a word, or each half of some whole images.
            let (first, images) = (words.start * per_word, words.len());
            (0..per_word).map(move |part| {
                let start = ((first + part * images) * height + rows.start) * width;
                let rows = start..start + ((images - 1) * height + rows.len()) * width;
                source.stretch(Rectangle { rows, columns: columns.clone(), width: channels })
            })
        })
    }

    /// One block's sums over some units. The last three arguments are as in [`Sums`].
    fn sum<S: Simd>(
        &self,
        simd: S,
        block: usize,
        units: Range<usize>,
        values: &mut [u32],
        high: &mut [u32],
        complete: bool,
    ) {
        let ((inputs, outputs), window, [row, _, plane_pitch]) =
            (self.channels(block), self.shapes.window, self.pitch);
        let planes = inputs.len().div_ceil(self.plane);
        let mut rows = Vec::with_capacity(self.block_rows());
        for plane in 0..planes {
            let channels = parallel::block(plane, self.plane, inputs.len());
            for tap in 0..window.taps() {
                let from =
                    plane * plane_pitch + tap / window.size[1] * row + tap % window.size[1] * self.plane;
                rows.extend(channels.clone().map(|channel| Row {
                    from: (from + channel - channels.start) as u32,
                    to: ((tap * self.block[0] + channel) * self.block[1]) as u32,
                }));
            }
        }
        let (mut staged, mut panels) = (Lent::new(&OPERAND, planes * plane_pitch), Lent::take(&DELTAS));
        for unit in units.clone() {
            let (words, band) = self.units.get(unit);
            simd.vectorize(
                #[inline(always)]
                || {
                    self.stage_input(simd, words.clone(), band.clone(), inputs.clone(), &mut staged.1);
                    self.pack_delta(simd, words.clone(), band.clone(), outputs.clone(), &mut panels.1);
                },
            );
            let offsets = &self.offsets[..words.len() * band.len() * self.shapes.output[1]];
            let next = (unit + 1 < units.end).then(|| self.stretches(unit + 1, block));
            let ahead =
                Ahead::new(next.into_iter().flatten(), rows.len() * offsets.len() * self.block[1] / S::LANES);
            let is_last = unit + 1 == units.end;
            let to = Sums { values, high, accumulate: unit > units.start, complete: complete && is_last };
            multiply(simd, Left { words: &staged.1, rows: &rows, offsets }, &panels.1, to, &mut [ahead]);
        }
    }
}
