//! The calls to a Unix system that the standard library does not offer.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_int};
use std::io;

/// Whether the process ignores `signal`, as it does SIGHUP when `nohup` has started it.
pub fn is_ignored(signal: c_int) -> bool {
    // SAFETY: the struct holds only integers and nullable pointers, so all zeros are a valid value.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    // SAFETY: given no new action, the call only writes the current one to `action`.
    let status = unsafe { libc::sigaction(signal, std::ptr::null(), &mut action) };
    status == 0 && action.sa_sigaction == libc::SIG_IGN
}

/// The soft limits in bytes that `ulimit` has set on memory, each with the flag that sets it.
#[allow(clippy::unnecessary_cast, reason = "`rlim_t` is not `u64` on every system")]
pub fn memory_ulimits() -> Vec<(u64, &'static str)> {
    let mut limits = Vec::new();
    for (resource, command) in [(libc::RLIMIT_AS, "`ulimit -v`"), (libc::RLIMIT_DATA, "`ulimit -d`")] {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the call only writes to `limit`.
        let status = unsafe { libc::getrlimit(resource, &mut limit) };
        if status == 0 && limit.rlim_cur != libc::RLIM_INFINITY {
            limits.push((limit.rlim_cur as u64, command));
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

/// The machine's memory in bytes.
pub fn installed_memory() -> Option<u64> {
    // SAFETY: the call takes and returns plain integers.
    let ask = |name| u64::try_from(unsafe { libc::sysconf(name) }).ok();
    ask(libc::_SC_PHYS_PAGES)?.checked_mul(ask(libc::_SC_PAGESIZE)?)
}

pub fn host_name() -> Option<String> {
    // POSIX allows 255 bytes and the closing zero.
    let mut name = [0u8; 256];
    // SAFETY: the call writes at most `name.len()` bytes to `name`.
    let status = unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len()) };
    let name = CStr::from_bytes_until_nul(&name).ok()?;
    (status == 0).then(|| name.to_string_lossy().into_owned())
}

/// Whether this machine is certain to have no process of that number.
pub fn has_ended(process: u32) -> bool {
    let Ok(process @ 1..) = libc::pid_t::try_from(process) else { return false };
    // SAFETY: the call takes plain integers, and with signal 0 it sends nothing.
    let status = unsafe { libc::kill(process, 0) };
    status != 0 && io::Error::last_os_error().raw_os_error() == Some(libc::ESRCH)
}
