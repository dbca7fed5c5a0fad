//! The calls to a Unix system that the standard library does not offer.

use rustix::io::Errno;
use rustix::process::{Pid, Resource, getrlimit, test_kill_process};

/// The soft limits in bytes that `ulimit` has set on memory, each with the flag that sets it.
pub fn memory_ulimits() -> Vec<(u64, &'static str)> {
    let mut limits = Vec::new();
    for (resource, command) in [(Resource::As, "`ulimit -v`"), (Resource::Data, "`ulimit -d`")] {
        if let Some(bytes) = getrlimit(resource).current {
            limits.push((bytes, command));
        }
    }
    limits
}

/// Whether this machine is certain to have no process of that number.
pub fn has_ended(process: u32) -> bool {
    let Some(process) = i32::try_from(process).ok().and_then(Pid::from_raw) else { return false };
    test_kill_process(process) == Err(Errno::SRCH)
}
