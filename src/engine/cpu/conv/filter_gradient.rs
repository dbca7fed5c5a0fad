//! The filter's gradient. Its sum runs over pixels, so an integer word pairs the same pixel of two images.
//!
//! A task takes a block of the filter and a group of the batch. The groups' sums are then added in order.

use std::cell::Cell;
use std::ops::Range;

use anyhow::{Result, ensure};
use bytemuck::{cast_slice, cast_slice_mut};

use super::super::memory::{Lent, OPERAND, RESULT};
use super::super::prefetch::{Ahead, Rectangle, Stretch};
use super::super::simd::{Simd, WIDEST};
use super::super::sink::{self, Sink};
use super::super::source::Held;
use super::super::tasks::{self, TASKS};
use super::geometry::{Axis, Shapes, Units};
use super::product::{Left, Panels, Row, Sums, multiply};
use super::{NOWHERE, Operands};
use crate::engine::{Finish, Stored, Window, Written};

/// Pixels in one pass, so that a plane of the input and a panel of deltas stay in the first cache.
const DEPTH: usize = 128;
/// The most sums in a block, so that they stay in the second cache.
const BLOCK: usize = 1 << 16;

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
    x: &Stored,
    delta: &Stored,
    window: Window,
    finish: &Finish,
) -> Result<Written> {
    let (shape @ [images, height, width, inputs], outputs) = (x.shape()?, delta.shape()?[3]);
    let [rows, columns] = window.output([height, width])?;
    ensure!(delta.shape()? == [images, rows, columns, outputs], "a delta does not fit its input");
    let held = [Held::new(x), Held::new(delta)];
    let plan = Plan::new::<S>(Operands::new([x, delta], &held)?, Shapes::new(shape, outputs, window)?);
    let (result, units, blocks) =
        ([window.size[0], window.size[1], inputs, outputs], plan.units.count(), plan.blocks());
    let groups = (TASKS / 2).div_ceil(blocks).min(units);
    if groups == 1 {
        return sink::run(simd, result, finish, blocks, &|block, sink| {
            let mut sums = Lent::new(&RESULT, plan.block_len());
            plan.sum(simd, block, 0..units, &mut sums.1);
            plan.write(block, 0..plan.block_rows(), &mut sums.1, sink);
        });
    }
    let partial = tasks::collect(blocks * groups, &|task| {
        let mut sums = vec![0; plan.block_len()];
        plan.sum(simd, task % blocks, tasks::share(task / blocks, groups, units), &mut sums);
        sums
    });
    let slices = (plan.block_len() * groups / (1 << 15)).clamp(1, plan.block_rows());
    sink::run(simd, result, finish, blocks * slices, &|task, sink| {
        let (block, rows) = (task / slices, tasks::share(task % slices, slices, plan.block_rows()));
        let range = rows.start * plan.block[1]..rows.end * plan.block[1];
        let mut sums = Lent::new(&RESULT, plan.block_len());
        let totals: &mut [f32] = cast_slice_mut(&mut sums.1[..range.len()]);
        simd.vectorize(
            #[inline(always)]
            || {
                totals.fill(0.0);
                for group in partial.iter().skip(block).step_by(blocks) {
                    totals
                        .iter_mut()
                        .zip(cast_slice::<_, f32>(&group[range.clone()]))
                        .for_each(|(total, sum)| *total += sum);
                }
            },
        );
        plan.write(block, rows, &mut sums.1, sink);
    })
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
        let columns = even(shapes.outputs, if taps == 1 { 256 } else { 128 }, S::PANEL * S::LANES)
            .min(shapes.outputs.next_multiple_of(S::LANES));
        let block = [
            even(shapes.inputs, (BLOCK / columns).min(if taps == 1 { 256 } else { 288 }) / taps, plane),
            columns,
        ];

        let row = horizontal.whole_span().len() * plane;
        let image = vertical.span(0..units.rows).len() * row;
        let mut offsets = Vec::with_capacity(units.images * units.rows * horizontal.output);
        for index in 0..units.images {
            for y in 0..units.rows {
                let start = index * image + y * shapes.window.stride * row;
                offsets.extend(
                    (0..horizontal.output).map(|x| (start + x * shapes.window.stride * plane) as u32),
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
            tasks::block(block / across, self.block[0], self.shapes.inputs),
            tasks::block(block % across, self.block[1], self.shapes.outputs),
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

    /// One block's sums over some units.
    fn sum<S: Simd>(&self, simd: S, block: usize, units: Range<usize>, sums: &mut [u32]) {
        let ((inputs, outputs), window, [row, _, plane_pitch]) =
            (self.channels(block), self.shapes.window, self.pitch);
        let planes = inputs.len().div_ceil(self.plane);
        let mut rows = Vec::with_capacity(self.block_rows());
        for plane in 0..planes {
            let channels = tasks::block(plane, self.plane, inputs.len());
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
            let to = Sums { sums, accumulate: unit > units.start };
            multiply(simd, Left { words: &staged.1, rows: &rows, offsets }, &panels.1, to, &mut [ahead]);
        }
    }

    /// Stores some rows of a block, whose sums start at the front of `sums`.
    fn write<S: Simd>(&self, block: usize, rows: Range<usize>, sums: &mut [u32], sink: &mut Sink<S>) {
        let (inputs, outputs) = self.channels(block);
        for tap in rows.start / self.block[0]..rows.end.div_ceil(self.block[0]) {
            let first = tap * self.block[0];
            let (start, end) = (rows.start.max(first), rows.end.min(first + inputs.len()));
            if start < end {
                let row = tap * self.shapes.inputs + inputs.start + start - first;
                let sums = &mut sums[(start - rows.start) * self.block[1]..];
                let part = Rectangle {
                    rows: row..row + end - start,
                    columns: outputs.clone(),
                    width: self.shapes.outputs,
                };
                sink.write_rows(part, sums, self.block[1], self.operands.factor);
            }
        }
    }
}
