//! A batch that is divided among ranks.
//!
//! Each rank holds an equal share of the images, in their order, and all of the parameters. Whatever depends on the whole
//! batch is joined here before it is rounded or recorded, so every rank's sites and parameters stay the same.
//!
//! | What | Is joined by | When |
//! | --- | --- | --- |
//! | Writes' extremes, Γ and counts | Taking the greatest, or adding | All in one message, at a read |
//! | Batch norm's sums, and a bias's gradient | Adding: as integers for flex, and otherwise in the order of the ranks | At once |
//! | Filters' gradients | The same, or by gathering their operands where those are smaller | Many in one message |
//! | The gradients of embeddings and layer norms | Gathering their operands | At once |

use std::sync::Arc;

use anyhow::{Result, bail};
use bytemuck::{Pod, Zeroable, bytes_of, cast_slice, pod_collect_to_vec, pod_read_unaligned};

use super::pass::Pass;
use crate::engine::{
    ChannelSums, HostTensor, Measure, Op, Pending, QTensor, Reading, Sums, Window, scale_sum,
};
use crate::quant::{CastReport, Counts, StoreReport, SumStatistics};

/// Adding a weight's gradient over the ranks moves its 64-bit sum one way, and its float32 total back.
const BYTES_PER_ADDED_WEIGHT: usize = 12;

/// A [`StoreReport`] as ranks exchange it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct ReportMessage {
    extremes: [f32; 2],
    max_mantissa: f64,
    overflow: u64,
    counts: Counts,
}

/// The greater of two magnitudes. Any NaN wins.
fn greater(a: f64, b: f64) -> f64 {
    if a.is_nan() || a > b { a } else { b }
}

impl ReportMessage {
    fn of(report: &StoreReport) -> Self {
        let StoreReport { extremes, max_mantissa, overflow, counts } = *report;
        Self { extremes, max_mantissa, overflow: overflow.into(), counts: counts.unwrap_or_default() }
    }

    fn add_to(self, report: &mut StoreReport) {
        let [least, greatest] = report.extremes;
        let [other_least, other_greatest] = self.extremes;
        let has_nan = [least, greatest, other_least, other_greatest].iter().any(|value| value.is_nan());
        report.extremes =
            if has_nan { [f32::NAN; 2] } else { [least.min(other_least), greatest.max(other_greatest)] };
        report.max_mantissa = greater(report.max_mantissa, self.max_mantissa);
        report.overflow |= self.overflow != 0;
        report.counts.iter_mut().for_each(|counts| *counts += self.counts);
    }
}

/// Appends a reading to a message. It takes the same room on every rank.
fn encode(reading: &Reading, message: &mut Vec<u8>) -> Result<()> {
    match reading {
        Reading::Store(report) => message.extend(bytes_of(&ReportMessage::of(report))),
        Reading::Cast(CastReport { largest_input, largest_value, largest_element, counts }) => {
            message.extend(bytes_of(counts));
            message.extend(bytes_of(&[*largest_input, *largest_value, *largest_element]));
        }
        Reading::Accumulator(sums) => {
            message.extend(bytes_of(&[
                sums.sums,
                sums.overflows,
                sums.running_bits.into(),
                sums.final_bits.into(),
            ]));
        }
        Reading::Sums(sums) => match &**sums {
            ChannelSums::Exact(sums) => {
                message.extend(cast_slice(&[&sums.values[..], &sums.products].concat()))
            }
            ChannelSums::Float(sums) => {
                message.extend(cast_slice(&[&sums.values[..], &sums.products].concat()))
            }
        },
        Reading::Integers(counts) => message.extend(cast_slice(counts)),
        Reading::Floats(of_images) => message.extend(cast_slice(of_images)),
        Reading::Tensor(_) | Reading::Samples(_) => bail!("tensors are gathered, not joined"),
    }
    Ok(())
}

/// Replaces each of `totals` by its sum over `parts`, in their order.
fn add_up<'a, T: Pod + std::ops::AddAssign>(totals: impl Iterator<Item = &'a mut T>, parts: &[&[u8]]) {
    for (index, total) in totals.enumerate() {
        *total = T::zeroed();
        for part in parts {
            *total += pod_read_unaligned(&part[index * size_of::<T>()..][..size_of::<T>()]);
        }
    }
}

/// Makes `reading`, which is that of rank `own`, the whole batch's. `parts` are all ranks', encoded.
fn join(reading: &mut Reading, own: usize, parts: &[&[u8]]) {
    let others = parts.iter().enumerate().filter(|&(rank, _)| rank != own).map(|(_, &part)| part);
    match reading {
        Reading::Store(report) => {
            others.for_each(|part| pod_read_unaligned::<ReportMessage>(part).add_to(report))
        }
        Reading::Cast(report) => {
            for (counts, magnitudes) in others.map(|part| part.split_at(size_of::<Counts>())) {
                report.counts += pod_read_unaligned(counts);
                let largest =
                    [&mut report.largest_input, &mut report.largest_value, &mut report.largest_element];
                for (largest, other) in largest.into_iter().zip(pod_read_unaligned::<[f32; 3]>(magnitudes)) {
                    *largest = greater((*largest).into(), other.into()) as f32;
                }
            }
        }
        Reading::Accumulator(statistics) => {
            for [sums, overflows, running, last] in others.map(pod_read_unaligned::<[u64; 4]>) {
                let other =
                    SumStatistics { sums, overflows, running_bits: running as u8, final_bits: last as u8 };
                *statistics = statistics.join(other);
            }
        }
        Reading::Sums(sums) => match Arc::make_mut(sums) {
            ChannelSums::Exact(sums) => add_up(sums.values.iter_mut().chain(&mut sums.products), parts),
            ChannelSums::Float(sums) => add_up(sums.values.iter_mut().chain(&mut sums.products), parts),
        },
        Reading::Integers(counts) => add_up(counts.iter_mut(), parts),
        Reading::Floats(of_images) => *of_images = pod_collect_to_vec(&parts.concat()),
        Reading::Tensor(_) | Reading::Samples(_) => {}
    }
}

/// This rank's part of a filter's gradient.
pub(super) struct GradientShare {
    sums: Pending,
    shape: [usize; 4],
    /// What turns the sums into values, if they are exact ones.
    scale: Option<f64>,
}

impl GradientShare {
    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }
}

impl Pass<'_> {
    /// Makes these readings those of the whole batch, in one exchange.
    pub(super) fn join_readings(&self, readings: Vec<&mut Reading>) -> Result<()> {
        if readings.is_empty() {
            return Ok(());
        }
        let mut own = Vec::new();
        let mut places = Vec::with_capacity(readings.len());
        for reading in &readings {
            let start = own.len();
            encode(reading, &mut own)?;
            places.push(start..own.len());
        }
        let all = self.all_ranks.gather(&own)?;
        for (reading, place) in readings.into_iter().zip(places) {
            let parts = Vec::from_iter(all.chunks_exact(own.len()).map(|message| &message[place.clone()]));
            join(reading, self.all_ranks.index(), &parts);
        }
        Ok(())
    }

    /// Waits for what a kernel has measured of this rank's share, and gives the whole batch's.
    pub(super) fn read_joined(&self, own: Pending) -> Result<Reading> {
        let mut reading = self.engine.read_one(own)?;
        if !self.ranks.is_alone() {
            self.join_readings(vec![&mut reading])?;
        }
        Ok(reading)
    }

    /// The channel sums of the whole batch, given those of this rank's share.
    pub(super) fn join_sums(&self, own: Sums) -> Result<Sums> {
        if self.ranks.is_alone() {
            return Ok(own);
        }
        let whole = self.read_joined((&own).into())?.sums()?;
        self.engine.run_exact(Op::GivenSums(&whole))?.into_sums()
    }

    /// The whole batch's tensor, given this rank's share.
    pub fn whole(&self, share: &QTensor) -> Result<QTensor> {
        if self.ranks.is_alone() {
            return Ok(share.clone());
        }
        let own = self.engine.read_tensor(share)?;
        let bytes = self.ranks.gather(own.bytes())?;
        let max_mantissa = self.ranks.gather(&[own.max_mantissa()])?.into_iter().fold(0.0, greater);
        let [images, height, width, channels] = share.shape();
        let shape = [self.whole_count(images), height, width, channels];
        self.engine.upload(HostTensor::from_bytes(&bytes, shape, share.format, share.shift, max_mantissa)?)
    }

    /// This rank's part of a filter's gradient, unless each rank is to compute all of it.
    pub(super) fn gradient_share(
        &self,
        x: &QTensor,
        delta: &QTensor,
        window: Window,
    ) -> Result<Option<GradientShare>> {
        let [_, rows, columns, outputs] = delta.shape();
        let shape = window.filter_shape(x.shape()[3], outputs);
        // A wide linear layer has far more weights than its batch has values. Its gradient is also quick to compute,
        // so every rank can afford to compute all of it.
        let has_small_operands = self.whole_count(x.bytes() + delta.bytes())
            < BYTES_PER_ADDED_WEIGHT * shape.iter().product::<usize>();
        if self.ranks.is_alone() || (rows * columns == 1 && has_small_operands) {
            return Ok(None);
        }
        Ok(Some(if x.format.has_exact_sums() && delta.format.has_exact_sums() {
            let sums = self
                .engine
                .run_exact(Op::Measure(Measure::FilterGradientSums { x, delta, window }))?
                .take_measured()?;
            GradientShare { sums, shape, scale: Some(x.scale() * delta.scale()) }
        } else {
            let own = self.engine.run_exact(Op::ConvFilterGradient { x, delta, window })?.tensor()?;
            GradientShare { sums: (&own).into(), shape, scale: None }
        }))
    }

    /// The whole batch's gradients in float32, given this rank's `shares` of them.
    pub(super) fn add_up_gradients(&self, shares: Vec<GradientShare>) -> Result<Vec<QTensor>> {
        let (sums, layouts): (Vec<_>, Vec<_>) =
            shares.into_iter().map(|share| (share.sums, (share.shape, share.scale))).unzip();
        let mut integers = Vec::new();
        let mut floats = Vec::new();
        for reading in self.engine.read(sums)? {
            match reading {
                Reading::Integers(sums) => integers.extend(sums),
                other => floats.extend(other.tensor()?.codes()),
            }
        }
        let integers =
            if integers.is_empty() { Vec::new() } else { self.ranks.sum(&integers, |sum| sum as f32)? };
        let floats = if floats.is_empty() { floats } else { self.ranks.sum(&floats, |sum| sum)? };

        let mut integers = integers.into_iter();
        let mut floats = floats.into_iter();
        let upload = |(shape, scale): ([usize; 4], Option<f64>)| {
            let len = shape.iter().product();
            let values = match scale {
                Some(scale) => integers.by_ref().take(len).map(|sum| scale_sum(sum, scale)).collect(),
                None => floats.by_ref().take(len).collect(),
            };
            self.engine.upload_values(values, shape)
        };
        layouts.into_iter().map(upload).collect()
    }
}
