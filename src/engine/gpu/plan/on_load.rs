//! The plan of a batch norm whose output is *deferred*: the products that read it work it out from the norm's input.
//!
//! One small job makes each channel's function, and a measuring pass beside the first reader gives the report. Any reader
//! but a pointwise product has the output written for it.

use std::sync::Arc;

use anyhow::Result;

use super::planner::{Codes, Planner};
use crate::engine::gpu::kernels::Kind;
use crate::engine::gpu::kernels::normalize::Normalize;
use crate::engine::gpu::kernels::on_load::{CENTRES, GAINS, NormFunctions, OFFSETS, OnLoad, ROWS};
use crate::engine::gpu::kernels::patches::Patches;
use crate::engine::gpu::kernels::source::{self, OCTET, Source};
use crate::engine::gpu::memory::Region;
use crate::engine::gpu::results::{DeferredNorm, UNKNOWN_MAXIMUM};
use crate::engine::gpu::variables::Follows;
use crate::engine::{Activation, BatchNorm, Epilogue, Handle, Output, QTensor};
use crate::format::{Carrier, Rounding, power_of_two};
use crate::quant::StoreRequest;

/// Each column of tiles normalizes its operand again, so wider filters would do that too often.
const MOST_OUTPUTS: usize = 256;

pub fn may_defer(x: &QTensor, epilogue: &Epilogue) -> bool {
    let Epilogue { bias: None, add: None, derivative: None, reduction: None, store, .. } = *epilogue else {
        return false;
    };
    epilogue.pointwise_outputs.is_some_and(|outputs| outputs <= MOST_OUTPUTS)
        && matches!(epilogue.activation, Activation::Identity | Activation::Relu)
        && x.format.carrier() == Carrier::I16
        && x.shape()[3].is_multiple_of(OCTET)
        && store.format.has_exact_sums()
        && store.rounding == Rounding::Nearest
        && !store.measure_only
        && !store.is_sample
}

/// What `tensor` follows from, if it is deferred and each row of these patches is one of its pixels.
pub fn deferred_under(tensor: &QTensor, patches: Patches) -> Option<&DeferredNorm> {
    let norm: &DeferredNorm = tensor.handle()?.downcast_ref()?;
    let channels = norm.x.shape()[3] as u32;
    let are_pixels = !patches.has_window && [patches.features, patches.image_pitch] == [channels; 2];
    are_pixels.then_some(norm)
}

impl Planner {
    pub(super) fn defer(&mut self, norm: BatchNorm, epilogue: &Epilogue) -> Result<Output> {
        let shape @ [.., channels] = norm.x.shape();
        let table = self.allocate_floats(ROWS * channels)?;
        let job = NormFunctions {
            gamma: self.vector(norm.gamma, channels)?,
            beta: self.vector(norm.beta, channels)?,
            moments: self.moments(norm.moments, norm.epsilon, channels)?,
            table: table.address(),
            channels: channels as u32,
        };
        self.add(self.flat(Kind::NormFunctions, channels), &job, &[&table]);

        let Epilogue { activation, store: request, .. } = *epilogue;
        self.queue.recorder.iter_mut().for_each(|recorder| recorder.add_write(&request));
        let deferred = DeferredNorm { x: norm.x.clone(), table, activation, request };
        let measuring = self.normalize_by(&deferred, StoreRequest { measure_only: true, ..request })?;
        let tensor =
            QTensor::on_device(Arc::new(deferred), shape, request.format, request.shift, UNKNOWN_MAXIMUM);
        Ok(Output { tensors: vec![tensor.marked_as_deferred()], ..measuring })
    }

    fn table(&mut self, table: &Arc<Region>) -> Result<u64> {
        self.result(&(table.clone() as Handle), table)
    }

    fn normalize_by(&mut self, norm: &DeferredNorm, request: StoreRequest) -> Result<Output> {
        let shape @ [.., channels] = norm.x.shape();
        let table = self.table(&norm.table)?;
        let [centre, gain, offset] = [CENTRES, GAINS, OFFSETS].map(|row| Source {
            address: table + u64::from(row) * (channels * size_of::<f32>()) as u64,
            scale: 1.0,
            is_present: true,
            carrier: source::F32,
            ..Source::default()
        });
        let job = Normalize { x: self.source(&norm.x)?, centre, gain, offset, ..Normalize::default() };
        self.normalize(job, shape, &Epilogue { activation: norm.activation, ..Epilogue::only(request) })
    }

    /// The same tensor with codes in memory.
    pub(super) fn written(&mut self, tensor: &QTensor) -> Result<QTensor> {
        let Some(norm) = tensor.handle().and_then(|handle| handle.downcast_ref::<DeferredNorm>()) else {
            return Ok(tensor.clone());
        };
        let output = self.normalize_by(norm, StoreRequest { count: false, ..norm.request })?;
        output.tensor()?.reshaped(tensor.shape())
    }

    /// The same, for a read.
    pub fn write_out(&mut self, tensor: &QTensor) -> Result<QTensor> {
        self.with_op("batch norm", false, |planner| planner.written(tensor))
    }

    pub(super) fn on_load(&mut self, norm: &DeferredNorm) -> Result<OnLoad> {
        let x = self.source(&norm.x)?;
        let rounder = self.rounder(Codes::Stored(norm.request.format), Rounding::Nearest)?;
        Ok(OnLoad {
            table: self.table(&norm.table)?,
            scale: x.scale,
            scale_follows: x.scale_follows,
            inverse_scale: power_of_two(-norm.request.shift) as f32,
            inverse_follows: Follows::InverseScale(norm.request.variable),
            channels: norm.x.shape()[3] as u32,
            has_relu: norm.activation == Activation::Relu,
            lowest: rounder.lowest,
            highest: rounder.highest,
        })
    }
}
