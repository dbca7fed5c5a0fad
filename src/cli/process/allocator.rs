//! The allocator. It counts large blocks, so that a need which no estimate foresaw ends the process with a message
//! before the system would kill it.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Once, OnceLock};

use flextrain::internal::support::machine::memory_limits;
use flextrain::internal::support::memory::describe_limit;
use mimalloc::MiMalloc;

/// Smaller blocks are too many to count at no cost.
const SMALLEST_COUNTED_BLOCK: usize = 1 << 16;

/// The lowest limit, and the message for reaching it, which cannot be put together once memory has run out.
static GUARD: OnceLock<(u64, String)> = OnceLock::new();
static BYTES_IN_USE: AtomicU64 = AtomicU64::new(0);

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
    // SAFETY: this writes one integer that mimalloc only ever reads, and either value is valid.
    unsafe { libmimalloc_sys::mi_option_set(PURGE_DELAY, NEVER) };
}

/// Call this before starting threads. glibc reserves 64 MiB of address space for each thread's own heap,
/// which the tensors never use. Under a ulimit, this makes the threads share one heap.
pub fn save_address_space() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if memory_limits().iter().any(|limit| limit.counts_address_space) {
        // SAFETY: the call takes plain integers, and sets one that `malloc` only reads.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}

/// From now on, running out of memory ends the process with a message and the status for wrong usage.
pub fn guard() {
    let limit = memory_limits().swap_remove(0);
    let message = format!(
        "error: this needs more memory, and {}; give a smaller batch, network or input, or fewer threads\n",
        describe_limit(&limit)
    );
    GUARD.get_or_init(|| (limit.bytes, message));
}

/// The allocator's way to take a block of so many bytes. `allocate` answers null if the system refuses.
#[inline]
fn counted(bytes: usize, allocate: impl FnOnce() -> *mut u8) -> *mut u8 {
    if bytes >= SMALLEST_COUNTED_BLOCK {
        let in_use = BYTES_IN_USE.fetch_add(bytes as u64, Ordering::Relaxed).saturating_add(bytes as u64);
        if GUARD.get().is_some_and(|&(limit, _)| in_use > limit) {
            run_out();
        }
    }
    let block = allocate();
    if block.is_null() {
        run_out();
    }
    block
}

/// The allocator has freed a block of so many bytes.
#[inline]
fn release(bytes: usize) {
    if bytes >= SMALLEST_COUNTED_BLOCK {
        BYTES_IN_USE.fetch_sub(bytes as u64, Ordering::Relaxed);
    }
}

#[cold]
fn run_out() {
    /// Other threads that run out wait here for the end.
    static ENDING: Once = Once::new();
    let Some((_, message)) = GUARD.get() else { return };
    ENDING.call_once(|| {
        let _ = std::io::stderr().write_all(message.as_bytes());
        std::process::exit(2);
    });
}
