//! The types of a tensor's elements, and their bytes.

use std::mem::take;

use anyhow::{Result, bail};
use half::{bf16, f16};

use super::dims;
use crate::onnx::proto::TensorProto;

#[derive(Clone, Copy, PartialEq)]
pub enum ElementType {
    Float32,
    Float64,
    Float16,
    Bfloat16,
    Uint8,
    Int8,
    Int32,
    Int64,
    Bool,
}

impl ElementType {
    /// From its number in `TensorProto.DataType`.
    pub fn of(code: i32) -> Result<Self> {
        Ok(match code {
            1 => Self::Float32,
            2 => Self::Uint8,
            3 => Self::Int8,
            6 => Self::Int32,
            7 => Self::Int64,
            9 => Self::Bool,
            10 => Self::Float16,
            11 => Self::Float64,
            16 => Self::Bfloat16,
            _ => bail!("ONNX's data type {code} is not supported; export the network in float32"),
        })
    }

    pub fn is_float(self) -> bool {
        matches!(self, Self::Float32 | Self::Float64 | Self::Float16 | Self::Bfloat16)
    }

    fn bytes(self) -> usize {
        match self {
            Self::Uint8 | Self::Int8 | Self::Bool => 1,
            Self::Float16 | Self::Bfloat16 => 2,
            Self::Float32 | Self::Int32 => 4,
            Self::Float64 | Self::Int64 => 8,
        }
    }

    /// The element at `position`, which `data` must hold.
    pub(super) fn decode(self, data: &[u8], position: usize) -> f64 {
        fn element<const BYTES: usize>(data: &[u8], position: usize) -> [u8; BYTES] {
            data.as_chunks().0[position]
        }
        match self {
            Self::Float32 => f32::from_le_bytes(element(data, position)).into(),
            Self::Float64 => f64::from_le_bytes(element(data, position)),
            Self::Float16 => f16::from_le_bytes(element(data, position)).into(),
            Self::Bfloat16 => bf16::from_le_bytes(element(data, position)).into(),
            Self::Uint8 | Self::Bool => data[position].into(),
            Self::Int8 => i8::from_le_bytes(element(data, position)).into(),
            Self::Int32 => i32::from_le_bytes(element(data, position)).into(),
            Self::Int64 => i64::from_le_bytes(element(data, position)) as f64,
        }
    }
}

/// How many bytes a tensor's shape and type call for.
pub fn byte_length(tensor: &TensorProto) -> Result<u64> {
    let count = dims::count(&dims::from_integers(&tensor.dims)?)?;
    Ok(count as u64 * ElementType::of(tensor.data_type)?.bytes() as u64)
}

/// Turns a tensor's list of numbers into raw bytes, so that there is one form to decode and to hash. A tensor of
/// an unknown type stays as it is, and is refused only if the network needs it.
pub fn make_raw(tensor: &mut TensorProto) {
    let Ok(element_type) = ElementType::of(tensor.data_type) else { return };
    if !tensor.raw_data.is_empty() {
        return;
    }
    tensor.raw_data = match element_type {
        ElementType::Float32 => take(&mut tensor.float_data).into_iter().flat_map(f32::to_le_bytes).collect(),
        ElementType::Float64 => {
            take(&mut tensor.double_data).into_iter().flat_map(f64::to_le_bytes).collect()
        }
        ElementType::Int64 => take(&mut tensor.int64_data).into_iter().flat_map(i64::to_le_bytes).collect(),
        _ => {
            let low_bytes = |value: i32| value.to_le_bytes().into_iter().take(element_type.bytes());
            take(&mut tensor.int32_data).into_iter().flat_map(low_bytes).collect()
        }
    };
}
