//! An epilogue as a kernel's record, with the memory that it writes.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::planner::{Codes, KnownRounder, Planner, carrier_tag, checked_len, scales_of_sums, stored_in};
use crate::engine::gpu::kernels::activation::{self, Function};
use crate::engine::gpu::kernels::record::Field;
use crate::engine::gpu::kernels::round::{self, Rounder};
use crate::engine::gpu::kernels::sink::{self, Store};
use crate::engine::gpu::memory::{Purpose, Region};
use crate::engine::gpu::results::{DeviceSums, Meaning, Measurement};
use crate::engine::gpu::schedule::Work;
use crate::engine::gpu::variables::{Follows, Scales};
use crate::engine::{Activation, Epilogue, Output, Reduction, Sums};
use crate::format::{Format, Grid, Rounding, power_of_two};
use crate::quant::StoreRequest;

pub fn function(activation: Activation) -> Function {
    let (kind, first, second) = match activation {
        Activation::Identity => (activation::IDENTITY, 0.0, 0.0),
        Activation::Relu => (activation::RELU, 0.0, 0.0),
        Activation::LeakyRelu(slope) => (activation::LEAKY_RELU, slope, 0.0),
        Activation::Tanh => (activation::TANH, 0.0, 0.0),
        Activation::Clip { low, high } => (activation::CLIP, low, high),
        Activation::Sigmoid => (activation::SIGMOID, 0.0, 0.0),
        Activation::HardSigmoid { slope, offset } => (activation::HARD_SIGMOID, slope, offset),
        Activation::Silu => (activation::SILU, 0.0, 0.0),
        Activation::HardSwish => (activation::HARD_SWISH, 0.0, 0.0),
        Activation::Gelu => (activation::GELU, 0.0, 0.0),
        Activation::GeluTanh => (activation::GELU_TANH, 0.0, 0.0),
    };
    Function { kind, first, second }
}

/// Without its noise, and without the address of any steps.
fn rounder(grid: Grid, rounding: Rounding) -> Rounder {
    let (mantissa_bits, least_exponent) = grid.binades.unwrap_or_default();
    let [range_start, range_end] = grid.range();
    Rounder {
        noise_key: 0,
        key_follows: Follows::Nothing,
        steps: 0,
        steps_follow: Follows::Nothing,
        rounding: rounding_tag(rounding),
        lowest: grid.lowest as f32,
        highest: grid.highest as f32,
        range_start,
        range_end,
        has_binades: grid.binades.is_some(),
        smallest_normal: power_of_two(least_exponent) as f32,
        half_codes_per_binade: power_of_two(mantissa_bits - 1) as f32,
        spacing: power_of_two(-mantissa_bits) as f32,
        overflows: grid.overflow.is_some(),
        overflow: grid.overflow.unwrap_or_default() as f32,
        zero: grid.zero,
        step_count: grid.levels.map_or(0, |levels| levels.steps(rounding).len() as u32),
    }
}

fn rounding_tag(rounding: Rounding) -> u32 {
    match rounding {
        Rounding::Nearest => round::NEAREST,
        Rounding::TowardZero => round::TOWARD_ZERO,
        Rounding::Stochastic => round::STOCHASTIC,
    }
}

fn path(request: &StoreRequest) -> u32 {
    match request.format {
        Format::FLOAT32 => sink::UNROUNDED,
        _ if request.rounding != Rounding::Nearest => sink::TO_GRID,
        Format::FLOAT16 | Format::BFLOAT16 => sink::TO_CARRIER,
        format if format.has_exact_sums() => sink::TO_MANTISSA,
        _ => sink::TO_GRID,
    }
}

/// Whether a kernel's threads keep their channels, so that it can take exact sums as it stores.
#[derive(Clone, Copy, PartialEq)]
pub enum Channels {
    Kept,
    Mixed,
}

/// A result that one or more jobs are about to store.
pub struct Storing<'a> {
    pub record: Store,
    pub shape: [usize; 4],
    request: StoreRequest,
    reduction: Option<Reduction<'a>>,
    codes: Option<Arc<Region>>,
    report: Region,
    /// If the jobs take them.
    sums: Option<Arc<Region>>,
}

impl Storing<'_> {
    /// Whether a thread may take an octet of any row of the result, if that is aligned.
    pub fn allows_octets(&self) -> bool {
        let is_by_channel = self.record.bias.is_present || self.record.has_sums;
        !is_by_channel || self.record.channels.is_multiple_of(8)
    }

    /// The shared memory that the sums need.
    pub fn shared_bytes(&self) -> u32 {
        if self.record.has_sums { sink::SUMS_BYTES } else { 0 }
    }
}

impl Planner {
    /// Without its noise.
    pub(super) fn rounder(&mut self, codes: Codes, rounding: Rounding) -> Result<Rounder> {
        if let Some(known) =
            self.rounders.iter().find(|known| (known.codes, known.rounding) == (codes, rounding))
        {
            return Ok(known.rounder);
        }
        let grid = match codes {
            Codes::Stored(format) => format.grid(),
            Codes::Elements(element) => element.grid(),
        };
        let steps = grid.levels.map(|levels| {
            let numbers = levels.steps(rounding).iter().flat_map(|step| [step.start, step.inner, step.outer]);
            self.queue.upload(bytemuck::cast_slice(&Vec::from_iter(numbers)))
        });
        let steps = steps.transpose()?;
        let rounder = Rounder { steps: steps.as_ref().map_or(0, Region::address), ..rounder(grid, rounding) };
        self.rounders.push(KnownRounder { codes, rounding, rounder, _steps: steps });
        Ok(rounder)
    }

    fn rounder_for(&mut self, request: &StoreRequest, len: usize) -> Result<Rounder> {
        let is_stochastic = request.rounding == Rounding::Stochastic;
        Ok(Rounder {
            noise_key: request.noise_key_for(len),
            key_follows: if is_stochastic { Follows::NoiseKey(request.variable) } else { Follows::Nothing },
            ..self.rounder(Codes::Stored(request.format), request.rounding)?
        })
    }

    pub(super) fn begin_store<'a>(
        &mut self,
        shape @ [.., channel_count]: [usize; 4],
        epilogue: &Epilogue<'a>,
        channels: Channels,
    ) -> Result<Storing<'a>> {
        epilogue.check(shape)?;
        ensure!(
            epilogue.bias.is_none_or(|bias| bias.len() == channel_count),
            "a bias does not fit {shape:?}"
        );
        let len = checked_len(shape)?;
        let Epilogue { store: request, reduction, .. } = *epilogue;
        self.queue.recorder.iter_mut().for_each(|recorder| recorder.add_write(&request));
        let has_sums = channels == Channels::Kept
            && reduction.is_some_and(|reduction| reduction.is_exact(request.format));
        // Other sums are taken from the stored codes, so even a measuring pass keeps those for a while.
        let has_codes = !request.measure_only || (reduction.is_some() && !has_sums);
        let codes = has_codes.then(|| self.allocate(len * request.format.carrier().bytes())).transpose()?;
        let sums = has_sums
            .then(|| self.allocate_for(Purpose::Sums, channel_count * size_of::<[i64; 2]>()))
            .transpose()?;
        let report = self.allocate_report()?;
        let address = |region: &Option<Arc<Region>>| region.as_ref().map_or(0, |region| region.address());
        let record = Store {
            output: address(&codes),
            report: report.address(),
            sums: address(&sums),
            inverse_scale: power_of_two(-request.shift) as f32,
            scale_follows: Follows::InverseScale(request.variable),
            has_counts: request.count,
            bias: self.optional(epilogue.bias)?,
            addend: self.optional(epilogue.add)?,
            activated: self.optional(epilogue.activated())?,
            factor: self.optional(epilogue.reduction_factor().filter(|_| has_sums))?,
            differentiated: function(epilogue.derivative.map(|(function, _)| function).unwrap_or_default()),
            activation: function(epilogue.activation),
            rounder: self.rounder_for(&request, len)?,
            carrier: carrier_tag(request.format),
            path: path(&request),
            channels: channel_count as u32,
            has_sums,
        };
        Ok(Storing { record, shape, request, reduction, codes, report, sums })
    }

    /// Queues a job that stores some or all of the result.
    pub(super) fn add_storing(&mut self, work: Work, record: &impl Field, storing: &Storing) {
        let work = Work { shared_bytes: work.shared_bytes.max(storing.shared_bytes()), ..work };
        let level = self.add(work, record, &[]);
        storing.codes.iter().chain(&storing.sums).for_each(|output| output.mark_written(level));
    }

    /// Takes the channel sums that the jobs did not.
    pub(super) fn end_store(&mut self, storing: Storing) -> Result<Output> {
        let Storing { shape, request, reduction, codes, report, sums, .. } = storing;
        codes.iter().for_each(|codes| codes.set_variable(request.variable));
        let stored = codes.map(|region| stored_in(region, shape, request.format, request.shift));
        let sums = match (reduction, sums, &stored) {
            (Some(reduction), Some(region), _) => {
                let exact_scales =
                    Some(scales_of_sums(Scales::of(request.shift, request.variable), reduction));
                Some(Sums::on_device(Arc::new(DeviceSums { region, exact_scales }), shape[3]))
            }
            (Some(reduction), None, Some(stored)) => Some(self.channel_sums(stored, reduction)?),
            _ => None,
        };
        let measured = Measurement::pending(report, Meaning::Store(request, shape.iter().product()));
        Ok(Output { tensors: Vec::from_iter(stored.filter(|_| !request.measure_only)), measured, sums })
    }

    /// Stores a result with the one job that `job` makes of the store's record, and whose threads mix their channels.
    pub(super) fn store_by<R: Field>(
        &mut self,
        shape: [usize; 4],
        epilogue: &Epilogue,
        work: Work,
        job: impl FnOnce(Store) -> R,
    ) -> Result<Output> {
        let storing = self.begin_store(shape, epilogue, Channels::Mixed)?;
        self.add_storing(work, &job(storing.record), &storing);
        self.end_store(storing)
    }
}
