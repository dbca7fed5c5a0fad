//! A tensor in a number format: as an engine holds it, and as the host does.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use bytemuck::{cast_slice, pod_collect_to_vec};
use candle_core::{DType, Device, Tensor};
use half::{bf16, f16};
use rayon::prelude::*;

use super::foreign::HostValues;
use crate::format::{Carrier, Format, power_of_two};
use crate::support::parallel;

/// Bytes are widened in tasks of at least this many. Fewer take less time than handing them to a thread.
const SHORTEST_TASK: usize = 1 << 16;

/// Something in a device's memory. Only the engine that made it knows what.
pub type Handle = Arc<dyn Any + Send + Sync>;

/// Codes in the host's memory. The 16-bit floats are held as their bits.
#[derive(Debug)]
pub(super) enum Buffer {
    I16(Vec<i16>),
    F16(Vec<i16>),
    BF16(Vec<i16>),
    F32(Vec<f32>),
}

/// A caller's float32 values.
#[derive(Clone)]
struct Lent(HostValues);

impl fmt::Debug for Lent {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        (*self.0).as_ref().fmt(out)
    }
}

#[derive(Clone, Debug)]
enum Place {
    Host(Arc<Buffer>),
    Lent(Lent),
    Device(Handle),
}

/// Some of a [`Buffer`].
#[derive(Clone, Copy)]
pub enum Codes<'a> {
    I16(&'a [i16]),
    F16(&'a [i16]),
    BF16(&'a [i16]),
    F32(&'a [f32]),
}

impl Codes<'_> {
    /// One code, widened to float32.
    #[inline]
    pub(super) fn at(self, position: usize) -> f32 {
        match self {
            Self::I16(codes) => codes[position].into(),
            Self::F16(codes) => f16::from_bits(codes[position] as u16).to_f32(),
            Self::BF16(codes) => bf16::from_bits(codes[position] as u16).to_f32(),
            Self::F32(codes) => codes[position],
        }
    }
}

/// A tensor that an engine holds: codes of a format, and one scale for all of them. Cloning it shares the codes.
///
/// Its kernel may not have run yet, so only [`Engine::read`](super::Engine::read) gives its values.
#[derive(Clone, Debug)]
pub struct QTensor {
    pub format: Format,
    /// Values are the codes times 2^shift.
    pub shift: i32,
    shape: [usize; 4],
    /// Of its codes, which are in the format's carrier.
    place: Place,
    /// Where the tensor begins in the buffer, which it may share with others.
    start: usize,
    /// Γ. No code is larger in magnitude, which is what keeps the tuned engine's integer sums from overflowing.
    pub(super) max_mantissa: f64,
}

impl QTensor {
    pub fn shape(&self) -> [usize; 4] {
        self.shape
    }

    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }

    /// What the codes take in memory.
    pub fn bytes(&self) -> usize {
        self.len() * self.format.carrier().bytes()
    }

    /// What the codes are multiplied by to give the values.
    pub fn scale(&self) -> f64 {
        power_of_two(self.shift)
    }

    /// The same codes in the same order, as a tensor of another shape.
    pub fn reshaped(&self, shape: [usize; 4]) -> Result<Self> {
        ensure!(
            shape.iter().product::<usize>() == self.len(),
            "a tensor of {:?} cannot become {shape:?}",
            self.shape
        );
        Ok(Self { shape, ..self.clone() })
    }

    pub(super) fn new(
        buffer: Buffer,
        shape: [usize; 4],
        format: Format,
        shift: i32,
        max_mantissa: f64,
    ) -> Self {
        Self { format, shift, shape, place: Place::Host(Arc::new(buffer)), start: 0, max_mantissa }
    }

    pub fn on_device(
        handle: Handle,
        shape: [usize; 4],
        format: Format,
        shift: i32,
        max_mantissa: f64,
    ) -> Self {
        Self { format, shift, shape, place: Place::Device(handle), start: 0, max_mantissa }
    }

    /// Present if the codes lie on a device.
    pub fn handle(&self) -> Option<&Handle> {
        if let Place::Device(handle) = &self.place { Some(handle) } else { None }
    }

    /// Whether both are the very same codes on a device.
    pub fn shares_handle_with(&self, other: &Self) -> bool {
        self.handle().zip(other.handle()).is_some_and(|(own, other)| Arc::ptr_eq(own, other))
    }

    /// Float32 values as they are. There must be one for each position.
    pub(super) fn from_values(values: Vec<f32>, shape: [usize; 4]) -> Self {
        assert_eq!(values.len(), shape.iter().product::<usize>(), "values do not fill the shape {shape:?}");
        Self::new(Buffer::F32(values), shape, Format::FLOAT32, 0, f32::MAX.into())
    }

    /// One float32 for each channel.
    pub(super) fn vector(values: Vec<f32>) -> Self {
        let shape = [1, 1, 1, values.len()];
        Self::from_values(values, shape)
    }

    /// Codes that are given as float32, and that the format's carrier holds exactly.
    pub(super) fn from_codes(
        codes: Vec<f32>,
        shape: [usize; 4],
        format: Format,
        shift: i32,
        max_mantissa: f64,
    ) -> Self {
        let narrow = |bits: fn(f32) -> i16| codes.iter().copied().map(bits).collect();
        let buffer = match format.carrier() {
            Carrier::I16 => Buffer::I16(narrow(|code| code as i16)),
            Carrier::F16 => Buffer::F16(narrow(|code| f16::from_f32(code).to_bits() as i16)),
            Carrier::BF16 => Buffer::BF16(narrow(|code| bf16::from_f32(code).to_bits() as i16)),
            Carrier::F32 => Buffer::F32(codes),
        };
        Self::new(buffer, shape, format, shift, max_mantissa)
    }

    /// The codes of `shape` from the position `start` on. It shares them.
    pub(super) fn part(&self, start: usize, shape: [usize; 4]) -> Self {
        assert!(start + shape.iter().product::<usize>() <= self.len(), "a part lies beyond its tensor");
        Self { shape, start: self.start + start, ..self.clone() }
    }

    /// A tensor of `shape` with this one's codes from `positions`. An absent position gives zero.
    pub(super) fn gather(&self, shape: [usize; 4], positions: impl Iterator<Item = Option<usize>>) -> Self {
        fn pick<T: Copy + Default>(
            codes: &[T],
            positions: impl Iterator<Item = Option<usize>>,
            len: usize,
        ) -> Vec<T> {
            let mut picked = Vec::with_capacity(len);
            positions.for_each(|position| picked.push(position.map_or_else(T::default, |at| codes[at])));
            assert_eq!(picked.len(), len, "positions do not fill a shape");
            picked
        }
        let len = shape.iter().product();
        let buffer = match self.codes() {
            Codes::I16(codes) => Buffer::I16(pick(codes, positions, len)),
            Codes::F16(codes) => Buffer::F16(pick(codes, positions, len)),
            Codes::BF16(codes) => Buffer::BF16(pick(codes, positions, len)),
            Codes::F32(codes) => Buffer::F32(pick(codes, positions, len)),
        };
        Self::new(buffer, shape, self.format, self.shift, self.max_mantissa)
    }

    pub(super) fn codes(&self) -> Codes<'_> {
        let range = self.start..self.start + self.len();
        let buffer = match &self.place {
            Place::Host(buffer) => buffer,
            Place::Lent(Lent(values)) => return Codes::F32(&(**values).as_ref()[range]),
            Place::Device(_) => unreachable!("an engine on the host was given a device's tensor"),
        };
        match &**buffer {
            Buffer::I16(codes) => Codes::I16(&codes[range]),
            Buffer::F16(codes) => Codes::F16(&codes[range]),
            Buffer::BF16(codes) => Codes::BF16(&codes[range]),
            Buffer::F32(codes) => Codes::F32(&codes[range]),
        }
    }

    /// The codes, widened to float32.
    pub(super) fn codes_to_vec(&self) -> Vec<f32> {
        match self.codes() {
            Codes::I16(codes) => codes.iter().copied().map(f32::from).collect(),
            Codes::F32(codes) => codes.to_vec(),
            codes => (0..self.len()).map(|position| codes.at(position)).collect(),
        }
    }

    /// The values.
    pub(super) fn to_vec(&self) -> Vec<f32> {
        let mut values = self.codes_to_vec();
        let scale = self.scale() as f32;
        values.iter_mut().for_each(|value| *value *= scale);
        values
    }
}

/// A tensor whose codes the host can see: one that was read from an engine, or that is to be uploaded.
#[derive(Clone, Debug)]
pub struct HostTensor(pub(super) QTensor);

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
        let (place, max_mantissa) = (Place::Lent(Lent(values)), f32::MAX.into());
        Ok(Self(QTensor { format: Format::FLOAT32, shift: 0, shape, place, start: 0, max_mantissa }))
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

/// Tests of other folders look at the tensors of engines that run on the host.
#[cfg(test)]
impl QTensor {
    pub fn given(values: Vec<f32>, shape: [usize; 4]) -> Self {
        Self::from_values(values, shape)
    }

    pub fn peek(&self) -> Vec<f32> {
        self.to_vec()
    }
}
