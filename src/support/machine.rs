//! What the operating system says about this machine and process. Only Linux is asked.

use std::fs;
use std::path::Path;

/// The value of the first `name: value` line of a file.
fn field(file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    let value = text.lines().filter_map(|line| line.split_once(':')).find(|(key, _)| key.trim() == name)?.1;
    Some(value.trim().to_owned())
}

fn kibibytes(file: &str, name: &str) -> Option<u64> {
    field(file, name)?.strip_suffix(" kB")?.parse().ok()
}

pub fn processor() -> String {
    field("/proc/cpuinfo", "model name").unwrap_or_else(|| std::env::consts::ARCH.to_owned())
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

pub fn peak_rss_mib() -> Option<u64> {
    Some(kibibytes("/proc/self/status", "VmHWM")? / 1024)
}

/// In bytes: the machine's memory, or less inside a container or a Slurm job. 1 TiB if unknown.
pub fn memory_limit() -> u64 {
    let group = format!(
        "/sys/fs/cgroup{}",
        field("/proc/self/cgroup", "0").unwrap_or_default().trim_start_matches(':')
    );
    let limit = |group: &Path| fs::read_to_string(group.join("memory.max")).ok()?.trim().parse().ok();
    let installed = kibibytes("/proc/meminfo", "MemTotal").map_or(1 << 40, |size| size * 1024);
    Path::new(&group).ancestors().filter_map(limit).fold(installed, u64::min)
}
