//! The two places where kernels run. Everything above [`Device`] is the same code with and without a GPU.

mod cuda;
mod pinned;
mod simulator;

use anyhow::Result;

pub use self::cuda::Cuda;
pub use self::simulator::Simulator;
use super::compile::{Compiled, Target};

pub struct Chip {
    /// For a run's record.
    pub description: String,
    pub target: Target,
    /// Jobs are cut into enough blocks to fill them.
    pub multiprocessors: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct KernelId(pub usize);

#[derive(Clone, Copy)]
pub struct GraphId(pub usize);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Launch {
    pub kernel: KernelId,
    pub blocks: u32,
    pub shared_bytes: u32,
    /// The address of its part of the table.
    pub table: u64,
}

/// Some of a device's memory.
#[derive(Clone, Copy, Default)]
pub struct Span {
    pub address: u64,
    pub len: usize,
}

/// Writes, launches and reads happen in the order of their calls. Only `read` and `free` wait for them.
pub trait Device: Send {
    fn chip(&self) -> &Chip;

    /// In bytes, if the device has memory of its own.
    fn free_memory(&self) -> Option<u64>;

    /// The address of so many new bytes, unless the device has no room for them.
    fn allocate(&mut self, len: usize) -> Result<Option<u64>>;

    fn free(&mut self, address: u64) -> Result<()>;

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<()>;

    fn zero(&mut self, span: Span) -> Result<()>;

    fn copy(&mut self, from: Span, to: u64) -> Result<()>;

    /// Goes on in a caller's stream, once the work in any other has ended.
    fn use_stream(&mut self, _stream: u64) -> Result<()> {
        Ok(())
    }

    /// The bytes of each span in turn.
    fn read(&mut self, spans: &[Span]) -> Result<&[u8]>;

    fn load(&mut self, kernel: &Compiled) -> Result<KernelId>;

    fn launch(&mut self, launch: &Launch) -> Result<()>;

    /// Keeps these launches, so that one call can start them all.
    fn record(&mut self, launches: &[Launch]) -> Result<GraphId>;

    fn replay(&mut self, graph: GraphId) -> Result<()>;
}
