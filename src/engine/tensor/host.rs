//! A tensor in a number format, as the host holds it.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use bytemuck::{cast_slice, pod_collect_to_vec};
use candle_core::{DType, Device, Tensor};
use half::{bf16, f16};
use rayon::prelude::*;

use super::{Buffer, Codes, Lent, Place, QTensor};
use crate::engine::foreign::HostValues;
use crate::format::{Carrier, Format};
use crate::support::parallel;

/// Bytes are widened in tasks of at least this many. Fewer take less time than handing them to a thread.
const SHORTEST_TASK: usize = 1 << 16;

/// A tensor whose codes the host can see: one that was read from an engine, or that is to be uploaded.
#[derive(Clone, Debug)]
pub struct HostTensor(pub(in crate::engine) QTensor);

impl HostTensor {
    /// Float32 values as they are.
    pub fn from_values(values: Vec<f32>, shape: [usize; 4]) -> Result<Self> {
        ensure!(
            values.len() == shape.iter().product::<usize>(),
            "{} values do not fill {shape:?}",
            values.len()
        );
        Ok(Self(QTensor::from_values(values, shape)))
    }

    /// One float32 for each channel.
    pub fn vector(values: Vec<f32>) -> Self {
        Self(QTensor::vector(values))
    }

    /// A caller's float32 values, without a copy.
    pub fn lent(values: HostValues, shape: [usize; 4]) -> Result<Self> {
        let len = (*values).as_ref().len();
        ensure!(len == shape.iter().product::<usize>(), "{len} values do not fill {shape:?}");
        Ok(Self(QTensor::at(Place::Lent(Lent(values)), shape, Format::FLOAT32, 0, f32::MAX.into())))
    }

    /// Bytes as the integers that they are.
    pub fn from_pixels(bytes: &[u8], shape: [usize; 4]) -> Result<Self> {
        ensure!(
            bytes.len() == shape.iter().product::<usize>(),
            "{} bytes do not fill {shape:?}",
            bytes.len()
        );
        let widen = || bytes.par_iter().with_min_len(SHORTEST_TASK).map(|&byte| byte.into()).collect();
        Ok(Self(QTensor::new(Buffer::I16(parallel::shared(widen)), shape, Format::FLEX16, 0, u8::MAX.into())))
    }

    /// Codes of this format, which are given as float32.
    pub fn from_codes(codes: Vec<f32>, shape: [usize; 4], format: Format, shift: i32) -> Self {
        Self(QTensor::from_codes(codes, shape, format, shift, 0.0)).with_own_max_mantissa()
    }

    /// The inverse of [`Self::bytes`]. No code may be larger in magnitude than `max_mantissa`.
    pub fn from_bytes(
        bytes: &[u8],
        shape: [usize; 4],
        format: Format,
        shift: i32,
        max_mantissa: f64,
    ) -> Result<Self> {
        let len = shape.iter().product::<usize>() * format.carrier().bytes();
        ensure!(
            bytes.len() == len,
            "{} bytes are not the codes of a {format} tensor of {shape:?}",
            bytes.len()
        );
        let buffer = match format.carrier() {
            Carrier::I16 => Buffer::I16(pod_collect_to_vec(bytes)),
            Carrier::F16 => Buffer::F16(pod_collect_to_vec(bytes)),
            Carrier::BF16 => Buffer::BF16(pod_collect_to_vec(bytes)),
            Carrier::F32 => Buffer::F32(pod_collect_to_vec(bytes)),
        };
        Ok(Self(QTensor::new(buffer, shape, format, shift, max_mantissa)))
    }

    pub fn shape(&self) -> [usize; 4] {
        self.0.shape
    }

    pub fn format(&self) -> Format {
        self.0.format
    }

    /// Values are the codes times 2^shift.
    pub fn shift(&self) -> i32 {
        self.0.shift
    }

    /// Γ, or a bound on it if no site stored the tensor.
    pub fn max_mantissa(&self) -> f64 {
        self.0.max_mantissa
    }

    /// The same with the Γ that a store would have reported. That is NaN if any code is.
    pub fn with_own_max_mantissa(mut self) -> Self {
        let codes = self.0.codes();
        // As integers, the bits of magnitudes have their order, with NaN above infinity.
        let largest = (0..self.0.len()).map(|position| codes.at(position).abs().to_bits()).max();
        self.0.max_mantissa = f32::from_bits(largest.unwrap_or(0)).into();
        self
    }

    /// The codes, widened to float32.
    pub fn codes(&self) -> Vec<f32> {
        self.0.codes_to_vec()
    }

    pub fn values(&self) -> Vec<f32> {
        self.0.to_vec()
    }

    /// As [`Self::values`], without a copy if nothing else holds them and they are float32.
    pub fn into_values(mut self) -> Vec<f32> {
        let (len, is_unscaled) = (self.0.len(), self.0.shift == 0);
        if let Place::Host(buffer) = &mut self.0.place
            && let Some(Buffer::F32(values)) = Arc::get_mut(buffer)
            && is_unscaled
            && values.len() == len
        {
            return std::mem::take(values);
        }
        self.values()
    }

    /// The codes as they lie in memory, in the format's carrier.
    pub fn bytes(&self) -> &[u8] {
        match self.0.codes() {
            Codes::I16(codes) | Codes::F16(codes) | Codes::BF16(codes) => cast_slice(codes),
            Codes::F32(codes) => cast_slice(codes),
        }
    }

    /// The type that holds the codes of `format` in the least room.
    pub fn carrier_type(format: Format) -> DType {
        match format.carrier() {
            Carrier::I16 => DType::I16,
            Carrier::F16 => DType::F16,
            Carrier::BF16 => DType::BF16,
            Carrier::F32 => DType::F32,
        }
    }

    /// The codes, in their carrier, for a file.
    pub fn to_candle(&self) -> Result<Tensor> {
        Ok(Tensor::from_raw_buffer(
            self.bytes(),
            Self::carrier_type(self.format()),
            &self.shape(),
            &Device::Cpu,
        )?)
    }

    /// The inverse of [`Self::to_candle`].
    pub fn from_candle(codes: &Tensor, format: Format, shift: i32, max_mantissa: f64) -> Result<Self> {
        let flat = codes.flatten_all()?;
        let buffer = match (codes.dtype(), format.carrier()) {
            (DType::I16, Carrier::I16) => Buffer::I16(flat.to_vec1()?),
            (DType::F16, Carrier::F16) => Buffer::F16(bytemuck::cast_vec(flat.to_vec1::<f16>()?)),
            (DType::BF16, Carrier::BF16) => Buffer::BF16(bytemuck::cast_vec(flat.to_vec1::<bf16>()?)),
            (DType::F32, Carrier::F32) => Buffer::F32(flat.to_vec1()?),
            _ => bail!("the codes are not stored as {format} is"),
        };
        Ok(Self(QTensor::new(buffer, codes.dims4()?.into(), format, shift, max_mantissa)))
    }
}
