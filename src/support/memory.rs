//! Whether a need fits the limits on this process's memory. A call that knows its need asks before it starts.

use super::machine::{MemoryLimit, memory_limits};

pub const MIB: f64 = (1 << 20) as f64;
const GIB: f64 = (1 << 30) as f64;
/// The resident memory of a run with next to no tensors.
const PROGRAM: f64 = 32.0 * MIB;
/// The address space of the program's code and libraries, and of the 128 MiB that mimalloc reserves at least.
const PROGRAM_ADDRESS_SPACE: f64 = 192.0 * MIB;
/// The address space that a worker's stack of 16 MiB and an image decoder's of 2 MiB take.
const THREAD_ADDRESS_SPACE: f64 = 18.0 * MIB;

fn size(bytes: f64) -> String {
    if bytes < GIB { format!("{:.0} MiB", bytes / MIB) } else { format!("{:.1} GiB", bytes / GIB) }
}

pub fn describe_limit(limit: &MemoryLimit) -> String {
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
            .then(|| format!("about {} of memory{cause}, and {}", size(need), describe_limit(&limit)))
    })
}
