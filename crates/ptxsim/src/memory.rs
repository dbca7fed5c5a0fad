//! A device's memory, as the host sees it.

use crate::error::Result;
use crate::machine::Machine;

/// The global memory of one device. It also keeps the registers and shared memory that launches reuse.
#[derive(Default)]
pub struct Memory {
    pub(crate) machine: Machine,
}

impl Memory {
    /// Returns the address of a new buffer, aligned to 256 bytes. It reads as NaN in every float format.
    pub fn allocate(&mut self, len: usize) -> u64 {
        self.machine.global.allocate(len)
    }

    /// Frees the buffer that starts at `address`. Any later access to it is an error.
    pub fn free(&mut self, address: u64) -> Result<()> {
        self.machine.global.free(address)
    }

    /// The `len` bytes at `address`, which must lie inside one buffer.
    pub fn bytes(&self, address: u64, len: usize) -> Result<&[u8]> {
        self.machine.global.bytes(address, len)
    }

    /// The `len` bytes at `address`, which must lie inside one buffer.
    pub fn bytes_mut(&mut self, address: u64, len: usize) -> Result<&mut [u8]> {
        self.machine.global.bytes_mut(address, len)
    }
}
