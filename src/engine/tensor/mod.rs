//! A tensor in a number format, as an engine holds it.

mod host;

use std::any::Any;
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use anyhow::{Result, ensure};
use half::{bf16, f16};

pub use self::host::HostTensor;
use super::foreign::HostValues;
use crate::format::{Carrier, Format, power_of_two};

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

/// Codes that an engine on the host has put off computing, since its kernels can work them out as they load them.
struct Deferred {
    /// What those kernels need for that. Only the engine knows what.
    recipe: Box<dyn Any + Send + Sync>,
    /// Gives the whole tensor, for any other reader.
    compute: Box<dyn Fn() -> QTensor + Send + Sync>,
    computed: OnceLock<QTensor>,
}

impl Deferred {
    fn computed(&self) -> &QTensor {
        self.computed.get().unwrap_or_else(|| {
            // A thread that waits for its kernel takes other tasks, which may ask for this tensor too. So it holds no lock.
            let tensor = (self.compute)();
            self.computed.get_or_init(|| tensor)
        })
    }
}

impl fmt::Debug for Deferred {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.computed().fmt(out)
    }
}

#[derive(Clone, Debug)]
enum Place {
    Deferred(Arc<Deferred>),
    Host(Arc<Buffer>),
    Lent(Lent),
    Device(Handle),
    /// What a device's kernels work the codes out from.
    DeferredOnDevice(Handle),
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
    #[inline(always)]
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
    /// Each channel's least code and then each one's greatest, if the kernel that stored the tensor found them.
    channel_ranges: Option<Arc<Buffer>>,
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
        Ok(Self { shape, channel_ranges: None, ..self.clone() })
    }

    pub(super) fn new(
        buffer: Buffer,
        shape: [usize; 4],
        format: Format,
        shift: i32,
        max_mantissa: f64,
    ) -> Self {
        Self::at(Place::Host(Arc::new(buffer)), shape, format, shift, max_mantissa)
    }

    fn at(place: Place, shape: [usize; 4], format: Format, shift: i32, max_mantissa: f64) -> Self {
        Self { format, shift, shape, place, start: 0, max_mantissa, channel_ranges: None }
    }

    pub(super) fn with_channel_ranges(self, ranges: Option<Buffer>) -> Self {
        Self { channel_ranges: ranges.map(Arc::new), ..self }
    }

    /// Two pixels: each channel's least value, and its greatest.
    pub(super) fn channel_ranges(&self) -> Option<Self> {
        let place = Place::Host(self.channel_ranges.clone()?);
        Some(Self::at(place, [1, 1, 2, self.shape[3]], self.format, self.shift, self.max_mantissa))
    }

    /// A tensor of `shape` with this one's format, scale and Γ, whose codes are computed only if they are asked for.
    pub(super) fn deferred(
        &self,
        shape: [usize; 4],
        recipe: impl Any + Send + Sync,
        compute: impl Fn() -> Self + Send + Sync + 'static,
    ) -> Self {
        let deferred =
            Deferred { recipe: Box::new(recipe), compute: Box::new(compute), computed: OnceLock::new() };
        Self::at(Place::Deferred(Arc::new(deferred)), shape, self.format, self.shift, self.max_mantissa)
    }

    /// What a deferred tensor follows from, until its codes have been computed.
    pub(super) fn recipe(&self) -> Option<&(dyn Any + Send + Sync)> {
        let Place::Deferred(deferred) = &self.place else { return None };
        (self.start == 0 && deferred.computed.get().is_none()).then_some(&*deferred.recipe)
    }

    pub fn on_device(
        handle: Handle,
        shape: [usize; 4],
        format: Format,
        shift: i32,
        max_mantissa: f64,
    ) -> Self {
        Self::at(Place::Device(handle), shape, format, shift, max_mantissa)
    }

    /// Present if the codes lie on a device.
    pub fn handle(&self) -> Option<&Handle> {
        if let Place::Device(handle) | Place::DeferredOnDevice(handle) = &self.place {
            Some(handle)
        } else {
            None
        }
    }

    /// Says of a tensor on a device that its handle holds no codes.
    pub fn marked_as_deferred(self) -> Self {
        Self { place: self.handle().cloned().map_or(self.place, Place::DeferredOnDevice), ..self }
    }

    /// Whether its readers work its codes out from another tensor, so that keeping it takes no memory.
    pub fn is_deferred(&self) -> bool {
        matches!(self.place, Place::DeferredOnDevice(_)) || self.recipe().is_some()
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
        Self { shape, start: self.start + start, channel_ranges: None, ..self.clone() }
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
        self.codes_in(self.start..self.start + self.len())
    }

    fn codes_in(&self, range: Range<usize>) -> Codes<'_> {
        let buffer = match &self.place {
            Place::Deferred(deferred) => return deferred.computed().codes_in(range),
            Place::Host(buffer) => buffer,
            Place::Lent(Lent(values)) => return Codes::F32(&(**values).as_ref()[range]),
            Place::Device(_) | Place::DeferredOnDevice(_) => {
                unreachable!("an engine on the host was given a device's tensor")
            }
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
