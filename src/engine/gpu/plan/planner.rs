//! What every op's plan is made with: its operands' addresses, new memory, and the queue for its jobs.

use std::sync::Arc;

use anyhow::{Result, ensure};
use rustc_hash::FxHashMap;

use super::tiles::{Extent, Tiling};
use crate::engine::gpu::kernels::Kind;
use crate::engine::gpu::kernels::block::Sweep;
use crate::engine::gpu::kernels::moves::Widen;
use crate::engine::gpu::kernels::ptx::{THREADS, WARP_THREADS};
use crate::engine::gpu::kernels::record::Field;
use crate::engine::gpu::kernels::round::Rounder;
use crate::engine::gpu::kernels::source::{self, Source};
use crate::engine::gpu::memory::{Purpose, Region};
use crate::engine::gpu::queue::Queue;
use crate::engine::gpu::results::{DeferredNorm, IndexCheck, Report, UNKNOWN_MAXIMUM, contents};
use crate::engine::gpu::schedule::Work;
use crate::engine::gpu::variables::{Follows, Scales, Variable};
use crate::engine::{Handle, HostTensor, Pending, QTensor, Reduction};
use crate::format::{Carrier, Element, Format, Rounding};

/// Kernels count a tensor's values in 32 bits, with room to step past its end.
pub const MOST_VALUES: usize = 1 << 31;
/// A thread's sum of mantissas has 32 bits, so it takes at most so many rows.
pub const MOST_TURNS: usize = 1 << 15;

/// What values are rounded to.
#[derive(Clone, Copy, PartialEq)]
pub enum Codes {
    Stored(Format),
    Elements(Element),
}

pub struct KnownRounder {
    pub codes: Codes,
    pub rounding: Rounding,
    pub rounder: Rounder,
    /// The memory that it points to, if it has levels.
    pub _steps: Option<Region>,
}

pub struct Planner {
    pub queue: Queue,
    pub multiprocessors: usize,
    /// Of the op that is being planned.
    name: &'static str,
    /// Whether it only serves statistics.
    may_wait: bool,
    /// The addresses of all that its jobs read so far, and the last level that writes any of that.
    inputs: Vec<u64>,
    last_input: u64,
    /// Those that the next read is to make.
    pub index_checks: Vec<IndexCheck>,
    /// The last read's measurements, which are dropped at a better moment.
    pub last_results: Vec<Pending>,
    /// These take longer to work out than to look up.
    pub(super) tilings: FxHashMap<Extent, Tiling>,
    pub(super) rounders: Vec<KnownRounder>,
}

pub fn carrier_tag(format: Format) -> u32 {
    match format.carrier() {
        Carrier::I16 => source::I16,
        Carrier::F16 => source::F16,
        Carrier::BF16 => source::BF16,
        Carrier::F32 => source::F32,
    }
}

/// How many values a tensor of this shape has. It is an error if kernels cannot count them.
pub fn checked_len(shape: [usize; 4]) -> Result<usize> {
    let len = shape.iter().product();
    ensure!(
        len < MOST_VALUES,
        "a tensor of {shape:?} has 2^31 values or more, too many for a GPU; lower `batch_size`"
    );
    Ok(len)
}

pub fn variable_of(tensor: &QTensor) -> Variable {
    let Some(handle) = tensor.handle() else { return 0 };
    match handle.downcast_ref::<DeferredNorm>() {
        Some(norm) => norm.request.variable,
        None => handle.downcast_ref().map_or(0, Region::variable),
    }
}

pub fn scale_of(tensor: &QTensor) -> Scales {
    Scales::of(tensor.shift, variable_of(tensor))
}

/// Those of a reduction's values, and of its products.
pub fn scales_of_sums(of_values: Scales, reduction: Reduction) -> [Scales; 2] {
    [of_values, of_values.times(reduction.factor().map_or(of_values, scale_of))]
}

/// A tensor that went through no epilogue, whose codes are at most `max_mantissa`.
pub fn tensor_in(
    region: Arc<Region>,
    shape: [usize; 4],
    format: Format,
    shift: i32,
    max_mantissa: f64,
) -> QTensor {
    QTensor::on_device(region, shape, format, shift, max_mantissa)
}

/// Such a tensor of float32.
pub fn floats_in(region: Arc<Region>, shape: [usize; 4]) -> QTensor {
    tensor_in(region, shape, Format::FLOAT32, 0, f32::MAX.into())
}

/// A tensor whose Γ is found when it is read.
pub fn stored_in(region: Arc<Region>, shape: [usize; 4], format: Format, shift: i32) -> QTensor {
    QTensor::on_device(region, shape, format, shift, UNKNOWN_MAXIMUM)
}

impl Planner {
    pub fn new(queue: Queue) -> Self {
        let multiprocessors = queue.device.chip().multiprocessors;
        let (inputs, index_checks, tilings, rounders) = Default::default();
        Self {
            queue,
            multiprocessors,
            name: "",
            may_wait: false,
            inputs,
            last_input: 0,
            index_checks,
            last_results: Vec::new(),
            tilings,
            rounders,
        }
    }

    /// Plans one op's jobs.
    pub(super) fn with_op<T>(
        &mut self,
        name: &'static str,
        may_wait: bool,
        plan: impl FnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        (self.name, self.may_wait, self.last_input) = (name, may_wait, 0);
        self.inputs.clear();
        plan(self)
    }

    pub fn upload(&mut self, tensor: &HostTensor) -> Result<QTensor> {
        checked_len(tensor.shape())?;
        let region = self.queue.upload(tensor.bytes())?;
        Ok(tensor_in(
            Arc::new(region),
            tensor.shape(),
            tensor.format(),
            tensor.shift(),
            tensor.max_mantissa(),
        ))
    }

    pub fn upload_pixels(&mut self, bytes: &[u8], shape: [usize; 4]) -> Result<QTensor> {
        ensure!(bytes.len() == checked_len(shape)?, "{} bytes do not fill {shape:?}", bytes.len());
        self.with_op("move", false, |this| {
            let words = bytes.len().div_ceil(size_of::<u32>());
            let uploaded = this.queue.upload(bytes)?;
            let codes = this.allocate(words * size_of::<[i16; 4]>())?;
            let job = Widen { input: this.input(&uploaded), output: codes.address(), words: words as u32 };
            this.add(this.flat(Kind::Widen, words), &job, &[&codes]);
            Ok(tensor_in(codes, shape, Format::FLEX16, 0, u8::MAX.into()))
        })
    }

    /// The address of a region that the op's jobs read from now on.
    pub(super) fn input(&mut self, region: &Region) -> u64 {
        self.last_input = self.last_input.max(self.queue.schedule.writer_of(region, self.may_wait));
        if !self.inputs.contains(&region.address()) {
            self.inputs.push(region.address());
            self.queue.planned.bytes += region.span.len as u64;
        }
        region.address()
    }

    /// The same for an earlier op's result, which `handle` keeps.
    pub(super) fn result(&mut self, handle: &Handle, region: &Region) -> Result<u64> {
        if self.may_wait {
            self.queue.schedule.hold(handle.clone(), region.span.len);
        } else if self.queue.schedule.is_put_off(region) {
            self.queue.submit_all()?;
        }
        Ok(self.input(region))
    }

    /// The same for a tensor. One that lies on the host is uploaded first, and a deferred one is written.
    pub(super) fn source(&mut self, tensor: &QTensor) -> Result<Source> {
        let Some(handle) = tensor.handle() else {
            let uploaded = self.upload(&HostTensor(tensor.clone()))?;
            return self.source(&uploaded);
        };
        if tensor.is_deferred() {
            let written = self.written(tensor)?;
            return self.source(&written);
        }
        let region = contents(handle)?;
        Ok(Source {
            address: self.result(handle, region)?,
            scale_follows: Follows::Scale(region.variable(), 1.0),
            scale: tensor.scale() as f32,
            is_present: true,
            carrier: carrier_tag(tensor.format),
        })
    }

    pub(super) fn optional(&mut self, tensor: Option<&QTensor>) -> Result<Source> {
        tensor.map_or(Ok(Source::default()), |tensor| self.source(tensor))
    }

    /// Memory for a job to write.
    pub(super) fn allocate_for(&mut self, purpose: Purpose, bytes: usize) -> Result<Arc<Region>> {
        let region = Arc::new(self.queue.allocate(purpose, bytes)?);
        self.queue.planned.bytes += bytes as u64;
        if self.may_wait {
            self.queue.schedule.hold(region.clone(), bytes);
        }
        Ok(region)
    }

    pub(super) fn allocate(&mut self, bytes: usize) -> Result<Arc<Region>> {
        self.allocate_for(Purpose::Tensor, bytes)
    }

    pub(super) fn allocate_floats(&mut self, len: usize) -> Result<Arc<Region>> {
        self.allocate(len * size_of::<f32>())
    }

    pub(super) fn allocate_answer(&mut self, bytes: usize) -> Result<Region> {
        self.queue.allocate(Purpose::Answer, bytes)
    }

    pub(super) fn allocate_report(&mut self) -> Result<Region> {
        self.allocate_answer(size_of::<Report>())
    }

    /// Queues a job, and returns its level. `outputs` are what it writes for later jobs to read.
    pub(super) fn add(&mut self, work: Work, record: &impl Field, outputs: &[&Region]) -> u64 {
        let level = self.queue.schedule.level_after(self.last_input, self.may_wait);
        self.queue.schedule.add(level, self.name, work, record, self.queue.recorder.is_some());
        outputs.iter().for_each(|output| output.mark_written(level));
        level
    }

    /// The blocks that keep the chip's memory busy, and that it can hold at once. A larger job gives each thread more.
    pub(super) fn enough_blocks(&self) -> usize {
        2 * self.multiprocessors
    }

    /// A job whose threads share so many independent items.
    pub(super) fn flat(&self, kind: Kind, items: usize) -> Work {
        Work {
            kind,
            blocks: items.div_ceil(THREADS as usize).clamp(1, 4 * self.enough_blocks()),
            shared_bytes: 0,
        }
    }

    /// A sweep over a matrix, and its blocks.
    pub(super) fn sweep(&self, rows: usize, width: usize, lanes: usize) -> (Sweep, usize) {
        let threads_across = (width / lanes).next_power_of_two().min(WARP_THREADS as usize);
        let blocks_across = (width / lanes).div_ceil(threads_across);
        let bands = rows.div_ceil(THREADS as usize / threads_across).max(1);
        let turns = bands.div_ceil((self.enough_blocks() / blocks_across).max(1)).min(MOST_TURNS);
        let sweep = Sweep {
            rows: rows as u32,
            width: width as u32,
            threads_across: threads_across as u32,
            blocks_across: blocks_across as u32,
        };
        (sweep, blocks_across * bands.div_ceil(turns))
    }
}
