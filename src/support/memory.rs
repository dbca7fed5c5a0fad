//! The limits on this process's memory, and the two ways to keep within them.
//!
//! A command that knows its need asks [`shortage`] before it starts. For all that no estimate foresees, the
//! allocator counts large blocks here, and the process ends with a message before the system would kill it.

use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Once, OnceLock};

use super::machine::{MemoryLimit, memory_limits};

pub const MIB: f64 = (1 << 20) as f64;
const GIB: f64 = (1 << 30) as f64;
/// The resident memory of a run with next to no tensors.
const PROGRAM: f64 = 32.0 * MIB;
/// The address space of the program's code and libraries, and of the 128 MiB that mimalloc reserves at least.
const PROGRAM_ADDRESS_SPACE: f64 = 192.0 * MIB;
/// The address space that a worker's stack of 16 MiB and an image decoder's of 2 MiB take.
const THREAD_ADDRESS_SPACE: f64 = 18.0 * MIB;
/// Smaller blocks are too many to count at no cost.
const SMALLEST_COUNTED_BLOCK: usize = 1 << 16;

/// The lowest limit, and the message for reaching it, which cannot be put together once memory has run out.
static GUARD: OnceLock<(u64, String)> = OnceLock::new();
static BYTES_IN_USE: AtomicU64 = AtomicU64::new(0);

fn size(bytes: f64) -> String {
    if bytes < GIB { format!("{:.0} MiB", bytes / MIB) } else { format!("{:.1} GiB", bytes / GIB) }
}

fn describe(limit: &MemoryLimit) -> String {
    format!("the limit here is {}, set by {}", size(limit.bytes as f64), limit.source)
}

/// Says how so many bytes and threads, with the program itself, exceed a limit, if they do.
pub fn shortage(bytes: f64, threads: usize) -> Option<String> {
    memory_limits().into_iter().find_map(|limit| {
        let (need, cause) = if limit.counts_address_space {
            let stacks = THREAD_ADDRESS_SPACE * threads as f64;
            (bytes + PROGRAM_ADDRESS_SPACE + stacks, format!(" with `threads` at {threads}"))
        } else {
            (bytes + PROGRAM, String::new())
        };
        (need > limit.bytes as f64)
            .then(|| format!("about {} of memory{cause}, and {}", size(need), describe(&limit)))
    })
}

/// From now on, running out of memory ends the process with a message and the status for wrong usage.
pub fn guard() {
    let limit = memory_limits().swap_remove(0);
    let message = format!(
        "error: this needs more memory, and {}; give a smaller batch, network or input, or fewer threads\n",
        describe(&limit)
    );
    GUARD.get_or_init(|| (limit.bytes, message));
}

/// The allocator's way to take a block of so many bytes. `allocate` answers null if the system refuses.
#[inline]
pub fn counted(bytes: usize, allocate: impl FnOnce() -> *mut u8) -> *mut u8 {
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
pub fn release(bytes: usize) {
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
