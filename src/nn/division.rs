//! A batch that is divided among ranks.
//!
//! Each rank holds an equal share of the images, in their order, and all of the parameters. Whatever depends on the whole
//! batch is joined here before it is rounded or recorded, so every rank's sites and parameters stay the same.
//!
//! | What | Is joined by |
//! | --- | --- |
//! | A write's extremes, Γ and counts | Taking the greatest, or adding |
//! | Batch norm's sums, and a bias's gradient | Adding: as integers for flex, and otherwise in the order of the ranks |
//! | A filter's gradient | The same, or by gathering its operands where those are smaller |
//! | The gradients of embeddings and layer norms | Gathering their operands |

use anyhow::Result;
use bytemuck::{Pod, Zeroable, bytes_of, cast_slice, pod_read_unaligned};
use candle_core::{Device, Tensor};
use safetensors::View;

use super::pass::Pass;
use crate::engine::{ChannelSums, Epilogue, KernelOutput, QTensor, Window, scale_sum};
use crate::quant::{CastReport, Counts, StoreReport, SumStatistics};
use crate::support::ranks::{ALONE, Ranks};

/// Adding a weight's gradient over the ranks moves its 64-bit sum one way, and its float32 total back.
const BYTES_PER_ADDED_WEIGHT: usize = 12;

/// A [`StoreReport`] as ranks exchange it. The channel sums follow it in the same message.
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

fn bytes_of_sums(sums: &ChannelSums) -> Vec<u8> {
    match sums {
        ChannelSums::Exact(sums) => [cast_slice(&sums.values), cast_slice::<_, u8>(&sums.products)].concat(),
        ChannelSums::Float(sums) => [cast_slice(&sums.values), cast_slice::<_, u8>(&sums.products)].concat(),
    }
}

/// Replaces `values` and `products` by their totals over `parts`, each of which is from [`bytes_of_sums`].
fn add_sums<T: Pod + std::ops::AddAssign>(values: &mut [T], products: &mut [T], parts: &[&[u8]]) {
    for (index, total) in values.iter_mut().chain(products).enumerate() {
        *total = T::zeroed();
        for part in parts {
            *total += pod_read_unaligned(&part[index * size_of::<T>()..][..size_of::<T>()]);
        }
    }
}

impl<'a> Pass<'a> {
    /// The same pass, over a batch that these ranks divide.
    pub fn among(self, ranks: &'a Ranks) -> Self {
        Self { ranks, ..self }
    }

    /// The same pass, for tensors that every rank holds whole.
    pub fn undivided(self) -> Self {
        self.among(&ALONE)
    }

    /// The same pass for a batch of so many images, which each rank takes whole if they cannot be shared equally.
    pub fn over(self, images: usize) -> Self {
        if images.is_multiple_of(self.ranks.count()) { self } else { self.undivided() }
    }

    /// How many of something the whole batch has, if this rank's share has `count`.
    pub fn whole_count(&self, count: usize) -> usize {
        count * self.ranks.count()
    }

    /// Makes the report, the sums and the Γ of a kernel's output those of the whole batch.
    pub(super) fn join(&self, mut output: KernelOutput) -> Result<KernelOutput> {
        if self.ranks.is_alone() {
            return Ok(output);
        }
        let mut own = bytes_of(&ReportMessage::of(&output.report)).to_vec();
        own.extend(output.sums.iter().flat_map(bytes_of_sums));
        let all = self.ranks.gather(&own)?;
        let mut parts = Vec::new();
        for (rank, message) in all.chunks_exact(own.len()).enumerate() {
            let (report, sums) = message.split_at(size_of::<ReportMessage>());
            if rank != self.ranks.index() {
                pod_read_unaligned::<ReportMessage>(report).add_to(&mut output.report);
            }
            parts.push(sums);
        }
        match &mut output.sums {
            Some(ChannelSums::Exact(sums)) => add_sums(&mut sums.values, &mut sums.products, &parts),
            Some(ChannelSums::Float(sums)) => add_sums(&mut sums.values, &mut sums.products, &parts),
            None => {}
        }
        output.stored.iter_mut().for_each(|stored| stored.max_mantissa = output.report.max_mantissa);
        Ok(output)
    }

    /// The report of a cast of the whole batch.
    pub(super) fn join_cast(&self, own: CastReport) -> Result<CastReport> {
        let magnitudes = self.ranks.gather(&[[own.largest_input, own.largest_value, own.largest_element]])?;
        let largest =
            |index: usize| magnitudes.iter().map(|of_rank| of_rank[index].into()).fold(0.0, greater) as f32;
        let mut counts = Counts::default();
        self.ranks.gather(&[own.counts])?.into_iter().for_each(|of_rank| counts += of_rank);
        Ok(CastReport {
            largest_input: largest(0),
            largest_value: largest(1),
            largest_element: largest(2),
            counts,
        })
    }

    /// What the integer sums of the whole batch needed.
    pub(super) fn join_sum_statistics(&self, own: SumStatistics) -> Result<SumStatistics> {
        let words = [own.sums, own.overflows, own.running_bits.into(), own.final_bits.into()];
        let statistics = |[sums, overflows, running_bits, final_bits]: [u64; 4]| SumStatistics {
            sums,
            overflows,
            running_bits: running_bits as u8,
            final_bits: final_bits as u8,
        };
        Ok(self
            .ranks
            .gather(&[words])?
            .into_iter()
            .map(statistics)
            .fold(SumStatistics::default(), SumStatistics::join))
    }

    /// The whole batch's tensor, given this rank's share.
    pub fn whole(&self, share: &QTensor) -> Result<QTensor> {
        if self.ranks.is_alone() {
            return Ok(share.clone());
        }
        let bytes = self.ranks.gather(&share.codes.to_device(&Device::Cpu)?.data())?;
        let max_mantissa = self.ranks.gather(&[share.max_mantissa])?.into_iter().fold(0.0, greater);
        let [images, height, width, channels] = share.shape()?;
        let shape = [self.whole_count(images), height, width, channels];
        let codes = Tensor::from_raw_buffer(&bytes, share.codes.dtype(), &shape, share.codes.device())?;
        Ok(QTensor { codes, max_mantissa, ..share.clone() })
    }

    /// As [`Engine::conv_filter_gradient`](crate::engine::Engine::conv_filter_gradient), over the whole batch.
    pub(super) fn filter_gradient(
        &self,
        x: &QTensor,
        delta: &QTensor,
        window: Window,
        epilogue: &Epilogue,
    ) -> Result<KernelOutput> {
        let engine = self.engine;
        let [.., inputs] = x.shape()?;
        let [_, rows, columns, outputs] = delta.shape()?;
        let shape = [window.size[0], window.size[1], inputs / window.groups, outputs];
        // A wide linear layer has far more weights than its batch has values. Its gradient is also quick to compute,
        // so every rank can afford to compute all of it.
        let operand_bytes = [x, delta].map(|operand| operand.len() * operand.codes.dtype().size_in_bytes());
        let has_small_operands = self.whole_count(operand_bytes.iter().sum())
            < BYTES_PER_ADDED_WEIGHT * shape.iter().product::<usize>();
        if self.ranks.is_alone() || (rows * columns == 1 && has_small_operands) {
            return engine.conv_filter_gradient(&self.whole(x)?, &self.whole(delta)?, window, epilogue);
        }
        let totals = if x.format.has_exact_sums() && delta.format.has_exact_sums() {
            let scale = x.scale() * delta.scale();
            self.ranks.sum(&engine.conv_filter_gradient_sums(x, delta, window)?, |sum| {
                scale_sum(sum as f32, scale)
            })?
        } else {
            let own = engine.conv_filter_gradient(x, delta, window, &Epilogue::default())?.tensor()?;
            self.ranks.sum(&own.codes_to_vec()?, |sum| sum)?
        };
        engine.copy(&QTensor::from_values(totals, shape, engine.device())?, epilogue)
    }
}
