//! The allocator, and each thread's scratch buffers.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::thread::LocalKey;

use mimalloc::MiMalloc;

use crate::support::memory::{counted, release};

/// In bytes. It is also the size of the widest vector.
const CACHE_LINE: usize = 64;
/// Blocks of fewer bytes are seldom read by vectors, and aligning them would waste much of their room.
const SMALLEST_ALIGNED_BLOCK: usize = 4 * CACHE_LINE;

/// mimalloc, which hands a step's freed tensors to the next step without page faults. This wrapper starts
/// all but small blocks on a cache line, so that no vector load spans two, and counts them against the limit
/// on memory.
struct CacheAligned;

#[global_allocator]
static ALLOCATOR: CacheAligned = CacheAligned;

fn aligned(layout: Layout) -> Layout {
    if layout.size() < SMALLEST_ALIGNED_BLOCK {
        layout
    } else {
        layout.align_to(CACHE_LINE).unwrap_or(layout)
    }
}

// SAFETY: each call goes to mimalloc with the same layout, or the same stricter one, for one block.
unsafe impl GlobalAlloc for CacheAligned {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the size is the caller's, which is not zero.
        counted(layout.size(), || unsafe { MiMalloc.alloc(aligned(layout)) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        counted(layout.size(), || unsafe { MiMalloc.alloc_zeroed(aligned(layout)) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        release(layout.size());
        // SAFETY: the block came from mimalloc with this layout.
        unsafe { MiMalloc.dealloc(block, aligned(layout)) }
    }
}

/// Stops mimalloc from returning pages that have been free for a second: a step can take longer than
/// that, and the next one needs them all again.
pub fn keep_freed_pages() {
    /// `mi_option_purge_delay`, which the bindings do not name.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    const NEVER: std::ffi::c_long = -1;
    static SET: std::sync::Once = std::sync::Once::new();
    // SAFETY: this writes one integer that mimalloc only ever reads, and either value is valid.
    SET.call_once(|| unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, NEVER) });
}

thread_local! {
    /// For a copy of an operand, in the layout that a kernel's inner loop reads.
    pub static OPERAND_SCRATCH: Cell<Vec<u32>> = const { Cell::new(Vec::new()) };
    /// For a task's results on their way to the sink.
    pub static RESULT_SCRATCH: Cell<Vec<u32>> = const { Cell::new(Vec::new()) };
    /// For the high bits of exact integer sums.
    pub static HIGH_PARTS_SCRATCH: Cell<Vec<u32>> = const { Cell::new(Vec::new()) };
}

/// One of a thread's scratch buffers, with whatever its last user left in it. Dropping it gives the buffer
/// back to the thread.
pub struct Scratch<T: Default + 'static = Vec<u32>> {
    home: &'static LocalKey<Cell<T>>,
    pub buffer: T,
}

impl<T: Default> Scratch<T> {
    /// Takes the buffer as it is.
    pub fn take(home: &'static LocalKey<Cell<T>>) -> Self {
        Self { home, buffer: home.take() }
    }
}

impl Scratch {
    /// Takes the buffer, with room for at least this many words.
    pub fn new(home: &'static LocalKey<Cell<Vec<u32>>>, words: usize) -> Self {
        let mut scratch = Self::take(home);
        if scratch.buffer.len() < words {
            scratch.buffer = vec![0; words];
        }
        scratch
    }
}

impl<T: Default> Drop for Scratch<T> {
    fn drop(&mut self) {
        self.home.set(std::mem::take(&mut self.buffer));
    }
}
