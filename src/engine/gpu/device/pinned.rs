//! Host memory that a GPU can copy from and to while the host goes on.
#![allow(unsafe_code)]

use std::ptr::NonNull;

use cudarc::driver::{DriverError, result};

pub struct Pinned {
    start: NonNull<u8>,
    len: usize,
}

// SAFETY: it owns its bytes, and any thread may use or free pinned memory.
unsafe impl Send for Pinned {}

impl Pinned {
    /// The thread must have a current context.
    pub fn new(len: usize) -> Result<Self, DriverError> {
        // SAFETY: the new bytes are zeroed before anything reads them.
        let start = unsafe {
            let start = result::malloc_host(len, 0)?.cast::<u8>();
            start.write_bytes(0, len);
            NonNull::new_unchecked(start)
        };
        Ok(Self { start, len })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// # Safety
    ///
    /// No queued copy may use these bytes while the slice lives.
    pub unsafe fn bytes(&mut self, offset: usize, len: usize) -> &mut [u8] {
        assert!(offset + len <= self.len, "bytes lie beyond pinned memory");
        // SAFETY: the range is within the allocation, and `self` is borrowed as long as the slice.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr().add(offset), len) }
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        // SAFETY: `malloc_host` gave this pointer, and the driver waits for copies that use it.
        let _ = unsafe { result::free_host(self.start.as_ptr().cast()) };
    }
}
