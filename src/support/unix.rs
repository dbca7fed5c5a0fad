//! The calls to a Unix system that the standard library does not offer.
#![allow(unsafe_code)]

use std::ffi::c_int;

use rustix::io::Errno;
use rustix::process::{Pid, Resource, getrlimit, test_kill_process};

/// Whether the process ignores `signal`, as it does SIGHUP when `nohup` has started it.
pub fn is_ignored(signal: c_int) -> bool {
    // SAFETY: the struct holds only integers and nullable pointers, so all zeros are a valid value.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    // SAFETY: given no new action, the call only writes the current one to `action`.
    let status = unsafe { libc::sigaction(signal, std::ptr::null(), &mut action) };
    status == 0 && action.sa_sigaction == libc::SIG_IGN
}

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

/// Call this before starting threads. glibc reserves 64 MiB of address space for each thread's own heap,
/// which the tensors never use. Under a ulimit, this makes the threads share one heap.
pub fn save_address_space() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if !memory_ulimits().is_empty() {
        static SET: std::sync::Once = std::sync::Once::new();
        // SAFETY: the call takes plain integers, and sets one that `malloc` only reads.
        SET.call_once(|| _ = unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) });
    }
}

/// Whether this machine is certain to have no process of that number.
pub fn has_ended(process: u32) -> bool {
    let Some(process) = i32::try_from(process).ok().and_then(Pid::from_raw) else { return false };
    test_kill_process(process) == Err(Errno::SRCH)
}
