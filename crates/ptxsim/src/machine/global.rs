//! Global memory: separate buffers, far apart in the address space.

use crate::error::{Error, Result, bail};

/// An address holds its buffer's number above these bits, so no 32-bit index reaches another buffer.
const OFFSET_BITS: u32 = 40;
/// The top bit of an address is left for shared memory's window.
const MAX_BUFFERS: usize = (1 << (63 - OFFSET_BITS)) - 1;
/// Repeated, this is a NaN as a float16, a bfloat16, a float32 and a float64, and is large as an integer.
const POISON: [u8; 2] = 0x7ffd_u16.to_le_bytes();

#[derive(Default)]
pub struct Global {
    /// A freed buffer keeps its place for as long as possible, so that a stale address is an error.
    buffers: Vec<Option<Vec<u8>>>,
}

impl Global {
    pub fn allocate(&mut self, len: usize) -> u64 {
        let mut bytes = POISON.repeat(len.div_ceil(POISON.len()));
        bytes.truncate(len);
        let index = self.vacant_index();
        self.buffers[index] = Some(bytes);
        (index as u64 + 1) << OFFSET_BITS
    }

    pub fn free(&mut self, address: u64) -> Result<()> {
        let (index, offset) = split(address);
        match self.buffers.get_mut(index) {
            Some(buffer @ Some(_)) if offset == 0 => *buffer = None,
            _ => bail!("{address:#x} is not the start of a live buffer"),
        }
        Ok(())
    }

    #[inline(always)]
    pub fn bytes(&self, address: u64, len: usize) -> Result<&[u8]> {
        let (index, offset) = split(address);
        let buffer = self.buffers.get(index).and_then(Option::as_deref);
        let buffer_len = buffer.map(<[u8]>::len);
        let bytes = buffer.and_then(|buffer| buffer.get(offset..offset.checked_add(len)?));
        bytes.ok_or_else(|| out_of_bounds(address, len, buffer_len))
    }

    #[inline(always)]
    pub fn bytes_mut(&mut self, address: u64, len: usize) -> Result<&mut [u8]> {
        let (index, offset) = split(address);
        let buffer = self.buffers.get_mut(index).and_then(Option::as_deref_mut);
        let buffer_len = buffer.as_deref().map(<[u8]>::len);
        let bytes = buffer.and_then(|buffer| buffer.get_mut(offset..offset.checked_add(len)?));
        bytes.ok_or_else(|| out_of_bounds(address, len, buffer_len))
    }

    fn vacant_index(&mut self) -> usize {
        if self.buffers.len() >= MAX_BUFFERS
            && let Some(index) = self.buffers.iter().position(Option::is_none)
        {
            return index;
        }
        self.buffers.push(None);
        self.buffers.len() - 1
    }
}

/// Splits an address into its buffer's index and an offset.
#[inline(always)]
fn split(address: u64) -> (usize, usize) {
    let index = (address >> OFFSET_BITS).wrapping_sub(1);
    let offset = address % (1 << OFFSET_BITS);
    (index as usize, offset as usize)
}

#[cold]
fn out_of_bounds(address: u64, len: usize, buffer_len: Option<usize>) -> Error {
    let (_, offset) = split(address);
    let place = match buffer_len {
        Some(buffer_len) => format!("at offset {offset} of a buffer of {buffer_len}"),
        None => "in no live buffer".to_string(),
    };
    Error::new(format_args!("{len} bytes at {address:#x} are out of bounds, {place}"))
}
