//! Float32 values that another program owns, such as a PyTorch tensor's. Kernels read them where they lie.
#![allow(unsafe_code)]

use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::{Engine, HostTensor, Op, QTensor};
use crate::format::Format;

/// Values in the host's memory, with whatever keeps them alive.
pub type HostValues = Arc<dyn AsRef<[f32]> + Send + Sync>;

/// The caller's stream on a GPU.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stream {
    pub device: usize,
    pub handle: u64,
}

/// Room for values on a GPU.
#[derive(Clone, Copy, Debug)]
pub struct CudaMemory {
    stream: Stream,
    address: u64,
    len: usize,
}

impl CudaMemory {
    /// # Safety
    /// `stream` is a live stream of its device's primary context. From `address` on lie `len` values on that device, which may
    /// be read up to the next multiple of 16 bytes. They stay there for all work that the next call queues on the stream.
    pub unsafe fn new(stream: Stream, address: u64, len: usize) -> Self {
        Self { stream, address, len }
    }

    pub fn address(self) -> u64 {
        self.address
    }
}

#[derive(Clone)]
pub enum Foreign {
    Host(HostValues),
    Cuda(CudaMemory),
}

impl Foreign {
    pub fn stream(&self) -> Option<Stream> {
        if let Self::Cuda(memory) = self { Some(memory.stream) } else { None }
    }
}

impl From<Vec<f32>> for Foreign {
    fn from(values: Vec<f32>) -> Self {
        Self::Host(Arc::new(values))
    }
}

/// An engine that can work on its caller's stream and memory.
pub trait Guest {
    /// Queues all later work on this stream.
    fn enter(&self, stream: u64) -> Result<()>;

    fn wrap(&self, memory: CudaMemory, shape: [usize; 4]) -> Result<QTensor>;

    /// Queues a copy of the float32 tensor `x`.
    fn copy_out(&self, x: &QTensor, room: CudaMemory) -> Result<()>;

    /// Puts all its work into the stream, after which the caller may use the memory again there.
    fn leave(&self) -> Result<()>;
}

impl dyn Engine + '_ {
    pub fn as_guest(&self) -> Result<&dyn Guest> {
        self.guest().context("this engine cannot reach a GPU's memory")
    }

    /// The caller's values as a tensor. They are copied only if they lie on the host and the engine does not.
    pub fn borrow_values(&self, values: &Foreign, shape: [usize; 4]) -> Result<QTensor> {
        match values {
            Foreign::Host(values) => self.upload(HostTensor::lent(values.clone(), shape)?),
            Foreign::Cuda(memory) => {
                ensure!(memory.len == shape.iter().product::<usize>(), "{memory:?} does not fit {shape:?}");
                self.as_guest()?.wrap(*memory, shape)
            }
        }
    }

    /// The values of `x` for the caller: in its `room` on a GPU, or else returned.
    pub fn hand_over(&self, mut x: QTensor, room: Option<CudaMemory>) -> Result<Vec<f32>> {
        if x.format != Format::FLOAT32 || x.shift != 0 {
            x = self.run_exact(Op::Copy(&x))?.tensor()?;
        }
        if let Some(room) = room {
            ensure!(room.len == x.len(), "{room:?} does not fit {:?}", x.shape());
            return self.as_guest()?.copy_out(&x, room).map(|()| Vec::new());
        }
        let read = self.read_tensor(&x)?;
        drop(x);
        Ok(read.into_values())
    }
}
