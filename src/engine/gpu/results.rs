//! What the engine's handles stand for, and how their bytes become readings.

use std::any::Any;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytemuck::{Pod, Zeroable, pod_collect_to_vec};
use rustc_hash::FxHashMap;

use super::kernels::accumulators::{FINAL_BITS, OVERFLOWS, RUNNING_BITS, SUMS};
use super::kernels::block_formats::{LARGEST_ELEMENT, LARGEST_INPUT, LARGEST_VALUE};
use super::kernels::measures::EQUAL;
use super::kernels::report::{CLIPPED, COUNTS, IN_TOP_BIT, MAXIMA, NONZERO, OVERFLOWED, ZEROED};
use super::kernels::sink::{GREATEST_CODE, GREATEST_VALUE, LEAST_CODE, LEAST_VALUE};
use super::kernels::tokens::FAULT;
use super::memory::Region;
use super::variables::Scales;
use crate::engine::extremes::ExtremeBits;
use crate::engine::order::{self, PARTIAL_SUMS};
use crate::engine::{
    Activation, ChannelSums, ExactSums, FloatSums, Handle, HostTensor, Pending, QTensor, Reading,
};
use crate::format::{Format, Rounding};
use crate::quant::{CastReport, Counts, StoreReport, StoreRequest, SumStatistics};

pub fn contents<T: Any>(handle: &Handle) -> Result<&T> {
    handle.downcast_ref().context("a result belongs to another engine")
}

/// The bytes that a read has brought back.
pub struct Received<'a> {
    pub bytes: &'a [u8],
    /// For each allocation, the address of its first byte that was read, and where that lies in `bytes`.
    pub starts: FxHashMap<u64, (u64, usize)>,
}

impl Received<'_> {
    pub fn bytes_of(&self, region: &Region) -> &[u8] {
        let (address, offset) = self.starts[&region.allocation()];
        &self.bytes[offset + (region.address() - address) as usize..][..region.span.len]
    }
}

/// Stands for the Γ of a tensor that went through an epilogue, which is found when the tensor is read.
pub const UNKNOWN_MAXIMUM: f64 = f64::INFINITY;

/// A tensor's handle is the region of its codes.
pub fn decode_tensor(tensor: &QTensor, codes: &Region, received: &Received) -> Result<HostTensor> {
    let bytes = &received.bytes_of(codes)[..tensor.bytes()];
    let read =
        HostTensor::from_bytes(bytes, tensor.shape(), tensor.format, tensor.shift, tensor.max_mantissa)?;
    Ok(if tensor.max_mantissa == UNKNOWN_MAXIMUM { read.with_own_max_mantissa() } else { read })
}

/// A batch norm's output that is not written.
pub struct DeferredNorm {
    pub x: QTensor,
    /// Each channel's function.
    pub table: Arc<Region>,
    pub activation: Activation,
    pub request: StoreRequest,
}

/// Channel sums: 64 bits for each channel's values, and then for its products.
pub struct DeviceSums {
    pub region: Arc<Region>,
    /// Those of the values and of the products, if the sums are exact.
    pub exact_scales: Option<[Scales; 2]>,
}

impl DeviceSums {
    pub fn decode(&self, received: &Received) -> ChannelSums {
        let bytes = received.bytes_of(&self.region);
        let (values, products) = bytes.split_at(bytes.len() / 2);
        match self.exact_scales {
            Some([value_scale, product_scale]) => ChannelSums::Exact(ExactSums {
                values: pod_collect_to_vec(values),
                products: pod_collect_to_vec(products),
                value_scale: value_scale.value,
                product_scale: product_scale.value,
            }),
            None => ChannelSums::Float(FloatSums {
                values: pod_collect_to_vec(values),
                products: pod_collect_to_vec(products),
            }),
        }
    }
}

/// As `kernels/report.rs` writes it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Report {
    maxima: [u32; MAXIMA],
    counts: [u64; COUNTS],
}

impl Report {
    fn counts(&self, len: usize) -> Counts {
        let [nonzero, zeroed, overflowed, clipped, in_top_bit] =
            [NONZERO, ZEROED, OVERFLOWED, CLIPPED, IN_TOP_BIT].map(|place| self.counts[place]);
        Counts { values: len as u64, nonzero, zeroed, overflowed, clipped, in_top_bit }
    }

    fn extremes(&self, least: usize, greatest: usize) -> [f32; 2] {
        ExtremeBits { least: self.maxima[least], greatest: self.maxima[greatest] }
            .join(ExtremeBits::ZERO)
            .values()
    }

    fn of_store(&self, request: &StoreRequest, len: usize) -> StoreReport {
        let counts = request.count.then(|| self.counts(len));
        let extremes = self.extremes(LEAST_VALUE, GREATEST_VALUE);
        if request.rounding == Rounding::Stochastic && request.format != Format::FLOAT32 {
            StoreReport::new(
                request,
                extremes,
                self.extremes(LEAST_CODE, GREATEST_CODE).map(f64::from),
                counts,
            )
        } else {
            StoreReport::from_extremes(request, extremes, counts)
        }
    }

    fn of_cast(&self, len: usize) -> CastReport {
        let [largest_input, largest_value, largest_element] =
            [LARGEST_INPUT, LARGEST_VALUE, LARGEST_ELEMENT].map(|place| f32::from_bits(self.maxima[place]));
        CastReport { largest_input, largest_value, largest_element, counts: self.counts(len) }
    }

    fn of_accumulator(&self) -> SumStatistics {
        SumStatistics {
            sums: self.counts[SUMS],
            overflows: self.counts[OVERFLOWS],
            running_bits: self.maxima[RUNNING_BITS] as u8,
            final_bits: self.maxima[FINAL_BITS] as u8,
        }
    }
}

/// Where the sums of some images' squares lie in a region.
#[derive(Clone, Copy)]
pub struct Squares {
    pub offset: usize,
    /// An exact sum is two integers. Any other is the partial sums of so many splits.
    pub splits: Option<usize>,
    /// What the squared numbers are multiplied by to give values.
    pub scale: f64,
}

impl Squares {
    pub fn bytes_per_image(&self) -> usize {
        size_of::<u64>() * self.splits.map_or(2, |splits| splits * PARTIAL_SUMS)
    }

    fn of_image(&self, image: usize, bytes: &[u8]) -> f64 {
        fn by_halves(splits: &[f64]) -> f64 {
            let [first, second] = order::halves(0..splits.len());
            if first.is_empty() {
                splits.iter().sum()
            } else {
                by_halves(&splits[first]) + by_halves(&splits[second])
            }
        }
        let bytes = &bytes[self.offset + image * self.bytes_per_image()..][..self.bytes_per_image()];
        let sum = if self.splits.is_some() {
            let partial_sums: Vec<f64> = pod_collect_to_vec(bytes);
            by_halves(&Vec::from_iter(partial_sums.chunks(PARTIAL_SUMS).map(|split| split.iter().sum())))
        } else {
            let [low, high]: [u64; 2] = bytemuck::pod_read_unaligned(bytes);
            ((u128::from(high) << u32::BITS) + u128::from(low)) as f64
        };
        sum * self.scale * self.scale
    }
}

/// What a measurement's bytes are.
#[derive(Clone)]
pub enum Meaning {
    /// The report of a store of so many values.
    Store(StoreRequest, usize),
    Cast(usize),
    Accumulator,
    CountEqual,
    /// So many slices of integers, which are to be added up.
    Integers(usize),
    /// For each of so many images, each of these sums in turn.
    Squares(usize, Vec<Squares>),
    Samples,
}

pub struct Measurement {
    pub region: Region,
    pub meaning: Meaning,
}

impl Measurement {
    pub fn pending(region: Region, meaning: Meaning) -> Option<Pending> {
        Some(Pending::on_device(Arc::new(Self { region, meaning })))
    }

    pub fn decode(&self, received: &Received) -> Reading {
        let bytes = received.bytes_of(&self.region);
        let report = || bytemuck::pod_read_unaligned::<Report>(bytes);
        match &self.meaning {
            Meaning::Store(request, len) => Reading::Store(report().of_store(request, *len)),
            Meaning::Cast(len) => Reading::Cast(report().of_cast(*len)),
            Meaning::Accumulator => Reading::Accumulator(report().of_accumulator()),
            Meaning::CountEqual => Reading::Integers(vec![report().counts[EQUAL] as i64]),
            Meaning::Integers(slices) => {
                let integers: Vec<i64> = pod_collect_to_vec(bytes);
                let len = integers.len() / slices;
                Reading::Integers((0..len).map(|first| integers[first..].iter().step_by(len).sum()).collect())
            }
            Meaning::Squares(images, sums) => Reading::Floats(
                (0..*images)
                    .flat_map(|image| sums.iter().map(move |sum| sum.of_image(image, bytes)))
                    .collect(),
            ),
            Meaning::Samples => Reading::Samples(pod_collect_to_vec(bytes)),
        }
    }
}

/// A word that a kernel raises if a token or a label is not below `limit`. The next read looks at it.
pub struct IndexCheck {
    pub fault: Region,
    pub limit: usize,
}

impl IndexCheck {
    pub fn check(&self, received: &Received) -> Result<()> {
        let is_raised = received.bytes_of(&self.fault) == FAULT.to_le_bytes();
        ensure!(!is_raised, "a token or a label is not below {}", self.limit);
        Ok(())
    }
}
