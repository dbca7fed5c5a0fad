//! How a kernel runs and where its results go.
//!
//! A kernel divides its output with a [`Partition`] and calls [`run`]. Each task gets a [`Sink`], and sends
//! its float32 results there. The sink takes them through the epilogue (`stages.rs`) and into the task's
//! region of the output (`output.rs`).

use std::ops::Range;

use anyhow::Result;
use bytemuck::cast_slice_mut;

use super::block::{BLOCK_VALUES, Block, BlockBuffer, Places};
use super::epilogue::{PreparedEpilogue, TaskReport};
use super::float_sums::{self, Forest, Summed};
use super::output::{OutputBuffer, RegionWriter, Span};
use super::partition::{Partition, Region};
use super::prefetch::Footprint;
use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use super::source::{ChannelCursor, Codes};
use super::stages::TaskEpilogue;
use crate::engine::{ChannelSums, Epilogue, KernelOutput, QTensor, scale_sum};
use crate::format::Carrier;
use crate::support::parallel;

/// Runs `task` for each region of `partition`, which divides a tensor of `shape`. Each task must write all of
/// its region.
pub fn run<S: Simd>(
    simd: S,
    shape: [usize; 4],
    epilogue: &Epilogue,
    partition: &Partition,
    task: &(dyn Fn(&mut Sink<S>) + Sync),
) -> Result<KernelOutput> {
    let store = epilogue.store;
    let prepared = PreparedEpilogue::new(epilogue, shape)?;
    // Float sums are taken from the stored codes, so even a measuring pass keeps those for a while.
    let takes_float_sums = epilogue.reduction.is_some() && !prepared.takes_exact_sums;
    let carrier = (!store.measure_only || takes_float_sums).then(|| store.format.carrier());
    let output = OutputBuffer::new(carrier, shape, partition)?;
    let pixels = shape[..3].iter().product();
    let run_task = |index| {
        let epilogue = simd.vectorize(
            #[inline(always)]
            || TaskEpilogue::new(simd, &prepared, output.address().unwrap_or(0)),
        );
        let float_sums = takes_float_sums.then(Forest::default);
        let writer = output.writer(index);
        let mut sink =
            Sink { simd, output: &output, prepared: &prepared, writer, epilogue, float_sums, pixels };
        task(&mut sink);
        sink.take_float_sums();
        let Sink { writer, epilogue, float_sums, .. } = &mut sink;
        let mut report = simd.vectorize(
            #[inline(always)]
            || epilogue.report(),
        );
        report.float_sums = float_sums.take().unwrap_or_default();
        writer.finish();
        report
    };
    let joined = parallel::reduce(partition.tasks(), &run_task, TaskReport::join);
    let report = joined.store_report(&store, &prepared);
    let new_tensor = |buffer| QTensor::new(buffer, shape, store.format, store.shift, report.max_mantissa);
    let ranges = joined.ranges.map(|ranges| ranges.into_buffer(prepared.carrier()));
    let stored = output.into_buffer()?.map(|buffer| new_tensor(buffer).with_channel_ranges(ranges));

    let sums = epilogue.reduction.and_then(|reduction| match joined.exact_sums {
        Some(totals) => Some(ChannelSums::Exact(totals.into_sums(reduction, &store))),
        None => Some(ChannelSums::Float(float_sums::complete(
            simd,
            stored.as_ref()?,
            reduction,
            joined.float_sums,
        ))),
    });
    Ok(KernelOutput { stored: stored.filter(|_| !store.measure_only), report, sums })
}

/// Moves rows of `width` values that lie `pitch` apart up against each other.
fn close_gaps<S: Simd>(simd: S, values: &mut [u32], [rows, width, pitch]: [usize; 3]) {
    if width > S::LANES || pitch < S::LANES || values.len() < rows * pitch {
        return (1..rows).for_each(|row| values.copy_within(row * pitch..row * pitch + width, row * width));
    }
    // A short row is one vector. Its spare lanes fall where the later rows go, and before those that have not moved.
    simd.vectorize(
        #[inline(always)]
        || {
            for row in 1..rows {
                let vector = simd.load(&values[row * pitch..]);
                simd.store(vector, &mut values[row * width..]);
            }
        },
    );
}

/// Writes some of a block's codes.
#[inline(always)]
fn append(span: &mut Span, codes: Codes, part: Range<usize>) {
    match codes {
        Codes::I16(codes) | Codes::F16(codes) | Codes::BF16(codes) => span.append(&codes[part]),
        Codes::F32(codes) => span.append(&codes[part]),
    }
}

/// One task's way into the output. It can write nothing but its own region, and that only once.
pub struct Sink<'a, S: Simd> {
    simd: S,
    output: &'a OutputBuffer<'a>,
    prepared: &'a PreparedEpilogue<'a>,
    writer: RegionWriter<'a>,
    epilogue: TaskEpilogue<'a, S>,
    /// Present if the epilogue takes channel sums that are not exact.
    float_sums: Option<Forest>,
    /// Of the whole output.
    pixels: usize,
}

impl<S: Simd> Sink<'_, S> {
    pub fn region(&self) -> &Region {
        self.writer.region()
    }

    /// The memory that writing the region's next `rows` rows will touch, for prefetching: that of the output,
    /// and of the epilogue's operands.
    pub fn footprints(&self, rows: usize) -> [Footprint; 4] {
        let part = self.region().peek(rows);
        let [factor, addend, activated] =
            self.prepared.operand_codes().map(|codes| codes.map(|codes| codes.footprint(part.clone())));
        let output = self.output.address().map(|address| match self.prepared.carrier() {
            Carrier::F32 => Footprint::new::<f32>(address, part.clone()),
            _ => Footprint::new::<i16>(address, part.clone()),
        });
        [output, factor, addend, activated].map(Option::unwrap_or_default)
    }

    /// Writes the region's next `rows` rows. `values` holds their floats as bits, with the rows `pitch` apart,
    /// and each is multiplied by `scale`, a power of two. The first `rows * pitch` of `values` may be changed.
    pub fn write_rows(&mut self, rows: usize, values: &mut [u32], pitch: usize, scale: f64) {
        let mut factor = scale as f32;
        if !factor.is_normal() {
            // The scales of two operands can multiply to more than a float32 holds.
            let values: &mut [f32] = cast_slice_mut(&mut values[..rows * pitch]);
            values.iter_mut().for_each(|value| *value = scale_sum(*value, scale));
            factor = 1.0;
        }
        let part = self.region().peek(rows);
        let width = part.width;
        let columns = part.columns.len();
        if columns < width {
            let has_whole_steps = columns == pitch && columns.is_multiple_of(MAX_WIDE_LANES);
            if has_whole_steps && columns <= BLOCK_VALUES && width == self.prepared.channels {
                return self.write_some_channels(
                    cast_slice_mut(&mut values[..rows * pitch]),
                    columns,
                    factor,
                );
            }
            for row in 0..rows {
                self.write_span(1, &mut values[row * pitch..], factor);
            }
            return;
        }
        // Whole rows follow one another in the output, so closing their gaps lets one loop write them all.
        if pitch > width {
            close_gaps(self.simd, values, [rows, width, pitch]);
        }
        self.write_span(rows, values, factor);
        self.take_float_sums();
    }

    /// Sums the chains that have been written since the last call, while they are still in the cache.
    fn take_float_sums(&mut self) {
        let Some(forest) = &mut self.float_sums else { return };
        let Some((positions, codes)) = self.writer.written_codes() else { return };
        let PreparedEpilogue { factor, channels, .. } = *self.prepared;
        let summed = Summed { codes, start: positions.start, factor, pixels: self.pixels, channels };
        let chains = summed.chains_within(positions);
        summed.add_to(self.simd, forest, chains.start.max(forest.end())..chains.end);
    }

    /// Writes all of a region that is whole rows of one plane. `produce` gives the values from a position on.
    /// It is also told where that position's channel is in a [`PerChannel`](super::source::PerChannel).
    #[inline(always)]
    pub fn fill(&mut self, produce: impl Fn(usize, usize) -> Wide<S> + Copy) {
        let rows = self.region().rows().len();
        let channels = self.prepared.channels;
        let mut span = self.writer.next_span(rows);
        let positions = span.positions();
        let mut buffer = BlockBuffer([0.0; BLOCK_VALUES]);
        for start in positions.clone().step_by(BLOCK_VALUES) {
            let count = BLOCK_VALUES.min(positions.end - start);
            let values = &mut buffer.0[..count.next_multiple_of(MAX_WIDE_LANES)];
            let vectors = values.chunks_exact_mut(Wide::<S>::LANES);
            self.simd.vectorize(
                #[inline(always)]
                move || {
                    let mut cursor = ChannelCursor::new(start, Wide::<S>::LANES, channels);
                    for (index, lanes) in vectors.enumerate() {
                        produce(start + index * Wide::<S>::LANES, cursor.advance()).store(lanes);
                    }
                },
            );
            let places = Places { start, channels, width: None };
            append(&mut span, self.epilogue.run(Block { values, count, places, factor: 1.0 }), 0..count);
        }
        span.finish();
    }

    /// Writes the next `rows` rows, which are one span, from the front of `values`, times `factor`.
    fn write_span(&mut self, rows: usize, values: &mut [u32], factor: f32) {
        let mut span = self.writer.next_span(rows);
        let positions = span.positions();
        let tail_len = positions.len() % MAX_WIDE_LANES;
        let (whole_steps, rest) = cast_slice_mut(values).split_at_mut(positions.len() - tail_len);
        let mut places = Places { start: positions.start, channels: self.prepared.channels, width: None };
        for values in whole_steps.chunks_mut(BLOCK_VALUES) {
            let count = values.len();
            append(&mut span, self.epilogue.run(Block { values, count, places, factor }), 0..count);
            places.start += count;
        }
        if tail_len > 0 {
            // What follows the tail in `values` may be another span's, so it cannot serve as padding.
            let values = &mut [0.0; MAX_WIDE_LANES];
            values[..tail_len].copy_from_slice(&rest[..tail_len]);
            append(
                &mut span,
                self.epilogue.run(Block { values, count: tail_len, places, factor }),
                0..tail_len,
            );
        }
        span.finish();
    }

    /// Writes `width` channels of each of the next pixels, with as many pixels to a block as fit.
    fn write_some_channels(&mut self, values: &mut [f32], width: usize, factor: f32) {
        let channels = self.prepared.channels;
        for values in values.chunks_mut(BLOCK_VALUES / width * width) {
            let count = values.len();
            let next = self.region().peek(1);
            let places = Places {
                start: next.rows.start * channels + next.columns.start,
                channels,
                width: Some(width),
            };
            let codes = self.epilogue.run(Block { values, count, places, factor });
            for first in (0..count).step_by(width) {
                let mut span = self.writer.next_span(1);
                append(&mut span, codes, first..first + width);
                span.finish();
            }
        }
    }
}
