//! What the operating system says about this machine and process.

use std::fs;
use std::sync::LazyLock;

use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};

#[cfg(unix)]
use super::unix as system;

/// Other systems are not asked.
#[cfg(not(unix))]
mod system {
    pub fn memory_ulimits() -> Vec<(u64, &'static str)> {
        Vec::new()
    }

    pub fn has_ended(_process: u32) -> bool {
        false
    }
}

pub use system::has_ended;

/// The value of the first `name: value` line of a file.
fn field(file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    let value = text.lines().filter_map(|line| line.split_once(':')).find(|(key, _)| key.trim() == name)?.1;
    Some(value.trim().to_owned())
}

pub fn processor() -> String {
    field("/proc/cpuinfo", "model name").unwrap_or_else(|| std::env::consts::ARCH.to_owned())
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The cores that this process may use, in words that are the same for the same cores.
pub fn allowed_cores() -> String {
    field("/proc/self/status", "Cpus_allowed_list").unwrap_or_default()
}

pub fn peak_rss_mib() -> Option<u64> {
    let kibibytes: u64 = field("/proc/self/status", "VmHWM")?.strip_suffix(" kB")?.parse().ok()?;
    Some(kibibytes / 1024)
}

pub fn host_name() -> String {
    System::host_name().unwrap_or_else(|_| "unknown".into())
}

/// One bound on the memory of this process.
pub struct MemoryLimit {
    pub bytes: u64,
    /// What sets it, in words for a message.
    pub source: &'static str,
    /// Whether pages count as soon as they are reserved, as a thread's whole stack is.
    pub counts_address_space: bool,
}

fn installed_and_cgroup_memory() -> Option<[u64; 2]> {
    let mut machine = System::new().ok()?;
    let id = sysinfo::get_current_pid().ok()?;
    machine.refresh_memory();
    let nothing = ProcessRefreshKind::nothing().without_tasks();
    machine.refresh_processes_specifics(ProcessesToUpdate::Some(&[id]), false, nothing);
    let group = machine.process(id).and_then(|process| process.cgroup_limits());
    // A system that hides its memory, as one without /proc does, is said to have none.
    let installed = Some(machine.total_memory()).filter(|&bytes| bytes > 0)?;
    Some([installed, group.map_or(installed, |group| group.total_memory)])
}

/// The machine's memory and the limits of a container, a scheduler or the shell, with the lowest first.
pub fn memory_limits() -> Vec<MemoryLimit> {
    let resident = |bytes, source| MemoryLimit { bytes, source, counts_address_space: false };
    let reserved = |(bytes, source)| MemoryLimit { bytes, source, counts_address_space: true };
    static MEMORY: LazyLock<Option<[u64; 2]>> = LazyLock::new(installed_and_cgroup_memory);
    let [installed, of_group] = MEMORY.unwrap_or([u64::MAX; 2]);
    let mut limits =
        vec![resident(installed, "the machine"), resident(of_group, "the job's or container's cgroup")];
    limits.extend(system::memory_ulimits().into_iter().map(reserved));
    limits.sort_by_key(|limit| limit.bytes);
    limits
}
