//! Working on a caller's stream and memory, such as PyTorch's.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::Gpu;
use super::device::Span;
use super::memory::{ALIGNMENT, Region};
use super::plan::{checked_len, floats_in};
use super::results::contents;
use crate::engine::{CudaMemory, Guest, QTensor};

impl Guest for Gpu {
    fn enter(&self, stream: u64) -> Result<()> {
        self.planner().queue.device.use_stream(stream)
    }

    fn wrap(&self, memory: CudaMemory, shape: [usize; 4]) -> Result<QTensor> {
        let span = Span { address: memory.address(), len: checked_len(shape)? * size_of::<f32>() };
        ensure!(
            span.address.is_multiple_of(ALIGNMENT as u64),
            "a tensor must begin at a multiple of {ALIGNMENT} bytes"
        );
        Ok(floats_in(Arc::new(Region::foreign(span)), shape))
    }

    fn copy_out(&self, x: &QTensor, room: CudaMemory) -> Result<()> {
        let region: &Region = contents(x.handle().context("a result is not on the GPU")?)?;
        let queue = &mut self.planner().queue;
        queue.submit_all()?;
        queue.device.copy(Span { address: region.address(), len: x.bytes() }, room.address())
    }

    fn leave(&self) -> Result<()> {
        self.planner().queue.submit_all()
    }
}
