//! A tensor in a number format.

use anyhow::Result;
use candle_core::{CpuStorage, DType, Device, Storage, Tensor};
use rayon::prelude::*;

use crate::format::{Carrier, Format, power_of_two};
use crate::support::parallel;

/// Bytes are widened in tasks of at least this many. Fewer take less time than handing them to a thread.
const SHORTEST_TASK: usize = 1 << 16;

/// A quantized tensor: codes of a format, and one scale for all of them. Cloning it shares the codes.
#[derive(Clone, Debug)]
pub struct QTensor {
    /// Contiguous. In the format's carrier on a CPU's tuned engine, and in float32 on the candle engine.
    pub codes: Tensor,
    pub format: Format,
    /// Values are the codes times 2^shift.
    pub shift: i32,
    /// Γ. No code is larger in magnitude, which is what keeps integer sums from overflowing.
    pub max_mantissa: f64,
}

impl QTensor {
    /// Float32 values as they are.
    pub fn exact(values: Tensor) -> Result<Self> {
        Ok(Self {
            codes: values.contiguous()?,
            format: Format::FLOAT32,
            shift: 0,
            max_mantissa: f32::MAX.into(),
        })
    }

    pub fn from_values(values: Vec<f32>, shape: [usize; 4], device: &Device) -> Result<Self> {
        Self::exact(Tensor::from_vec(values, &shape, device)?)
    }

    /// Bytes as the integers that they are.
    pub fn from_bytes(bytes: &[u8], shape: [usize; 4], device: &Device) -> Result<Self> {
        let codes: Vec<i16> = parallel::shared(|| {
            bytes.par_iter().with_min_len(SHORTEST_TASK).map(|&byte| byte.into()).collect()
        });
        Self::place(Tensor::from_vec(codes, &shape, &Device::Cpu)?, Format::FLEX16, 0, u8::MAX.into(), device)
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

    /// Moves codes from the host to `device`. GPUs cannot cast from int16, so they get float32.
    pub fn place(
        codes: Tensor,
        format: Format,
        shift: i32,
        max_mantissa: f64,
        device: &Device,
    ) -> Result<Self> {
        let codes = if device.is_cpu() { codes } else { codes.to_dtype(DType::F32)?.to_device(device)? };
        Ok(Self { codes: codes.contiguous()?, format, shift, max_mantissa })
    }

    pub fn shape(&self) -> Result<[usize; 4]> {
        Ok(self.codes.dims4()?.into())
    }

    pub fn len(&self) -> usize {
        self.codes.elem_count()
    }

    /// One slice along the first axis. It shares the codes.
    pub fn image(&self, index: usize) -> Result<Self> {
        Ok(Self { codes: self.codes.narrow(0, index, 1)?, ..self.clone() })
    }

    /// What the codes are multiplied by to give the values.
    pub fn scale(&self) -> f64 {
        power_of_two(self.shift)
    }

    /// The values, widened to float32.
    pub fn values(&self) -> Result<Tensor> {
        let codes = self.codes.to_dtype(DType::F32)?;
        Ok(if self.shift == 0 {
            codes
        } else {
            codes.broadcast_mul(&Tensor::new(self.scale() as f32, codes.device())?)?
        })
    }

    /// The codes on the host, in the format's carrier.
    pub fn codes_on_host(&self) -> Result<Tensor> {
        Ok(self.codes.to_device(&Device::Cpu)?.to_dtype(Self::carrier_type(self.format))?)
    }

    /// The codes on the host, widened to float32.
    pub fn codes_to_vec(&self) -> Result<Vec<f32>> {
        // Every batch norm calls this on one thread, so mantissas on the host are widened without candle's copies.
        let (storage, layout) = self.codes.storage_and_layout();
        if let Storage::Cpu(CpuStorage::I16(codes)) = &*storage
            && let Some((start, end)) = layout.contiguous_offsets()
        {
            return Ok(codes[start..end].iter().copied().map(f32::from).collect());
        }
        drop(storage);
        Ok(self.codes.to_dtype(DType::F32)?.flatten_all()?.to_vec1()?)
    }

    /// The values on the host.
    pub fn to_vec(&self) -> Result<Vec<f32>> {
        let mut values = self.codes_to_vec()?;
        let scale = self.scale() as f32;
        values.iter_mut().for_each(|value| *value *= scale);
        Ok(values)
    }

    /// At most `count` of the values, spread over the whole tensor. Tensors of one shape give the same positions.
    pub fn sample(&self, count: usize) -> Result<Vec<f32>> {
        let stride = self.len().div_ceil(count);
        // Without the varying offset, a stride that is a multiple of the channels would see only one of them.
        let positions = (0..self.len() / stride).map(|index| index * stride + index * index % stride);
        let (storage, layout) = self.codes.storage_and_layout();
        let positions = positions.map(|position| layout.start_offset() + position);
        let scale = self.scale() as f32;
        Ok(match &*storage {
            Storage::Cpu(CpuStorage::I16(codes)) => {
                positions.map(|at| f32::from(codes[at]) * scale).collect()
            }
            Storage::Cpu(CpuStorage::F16(codes)) => positions.map(|at| codes[at].to_f32() * scale).collect(),
            Storage::Cpu(CpuStorage::BF16(codes)) => positions.map(|at| codes[at].to_f32() * scale).collect(),
            Storage::Cpu(CpuStorage::F32(codes)) => positions.map(|at| codes[at] * scale).collect(),
            _ => Self { codes: self.codes_on_host()?, ..self.clone() }.sample(count)?,
        })
    }
}
