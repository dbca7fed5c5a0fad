//! The memory limit of a Linux control group, which is how containers and Slurm confine a job.

use std::fs;
use std::path::{Path, PathBuf};

/// The tightest limit in bytes on this process's group and the groups above it, in cgroup v1 or v2.
pub fn memory_limit() -> Option<u64> {
    let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
    let mounts = fs::read("/proc/self/mountinfo").ok()?;
    tightest_limit(&groups, &String::from_utf8_lossy(&mounts))
}

/// `groups` and `mounts` are the texts of /proc/self/cgroup and /proc/self/mountinfo.
fn tightest_limit(groups: &str, mounts: &str) -> Option<u64> {
    mounts.lines().filter_map(Mount::parse).filter_map(|mount| mount.limit(groups)).min()
}

fn names_memory(controllers: &str) -> bool {
    controllers.split(',').any(|controller| controller == "memory")
}

/// A mounted hierarchy of groups that can limit memory.
struct Mount {
    /// The group at the top of the mount. In a container it is often the container's own.
    root: PathBuf,
    folder: PathBuf,
    is_v1: bool,
}

impl Mount {
    /// Reads a line `ID PARENT DEVICE ROOT FOLDER ... - TYPE SOURCE OPTIONS`.
    fn parse(line: &str) -> Option<Self> {
        let (place, file_system) = line.split_once(" - ")?;
        let is_v1 = match file_system.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => false,
            ["cgroup", _, options] if names_memory(options) => true,
            _ => return None,
        };
        let mut paths = place.split(' ').skip(3).map(|path| PathBuf::from(path.replace("\\040", " ")));
        let root = paths.next()?;
        let folder = paths.next()?;
        Some(Self { root, folder, is_v1 })
    }

    /// Each line of `groups` is `ID:CONTROLLERS:GROUP`, and that of v2 names no controllers.
    fn limit(&self, groups: &str) -> Option<u64> {
        let group = groups.lines().find_map(|line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
            let is_ours = if self.is_v1 { names_memory(controllers) } else { controllers.is_empty() };
            is_ours.then_some(Path::new(group))
        })?;
        let file = if self.is_v1 { "memory.limit_in_bytes" } else { "memory.max" };
        let read = |group: &Path| fs::read_to_string(self.folder.join(group).join(file)).ok();
        let below_root = group.strip_prefix(&self.root).ok()?;
        below_root.ancestors().filter_map(|group| read(group)?.trim().parse().ok()).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_is_found_in_either_version() {
        let top = tempfile::tempdir().unwrap();
        fs::create_dir_all(top.path().join("job/step")).unwrap();
        for (file, limit) in [
            ("memory.limit_in_bytes", "7000\n"),
            ("job/memory.limit_in_bytes", "5000\n"),
            ("job/step/memory.limit_in_bytes", "9223372036854771712\n"),
            ("job/memory.max", "3000\n"),
            ("job/step/memory.max", "max\n"),
        ] {
            fs::write(top.path().join(file), limit).unwrap();
        }
        let limit = |groups: &str, root: &str, file_system: &str| {
            let folder = top.path().display().to_string().replace(' ', "\\040");
            tightest_limit(groups, &format!("36 32 0:33 {root} {folder} rw shared:9 - {file_system}"))
        };
        let v1 = "cgroup cgroup rw,cpu,memory";
        assert_eq!(limit("5:pids:/\n4:cpu,memory:/job/step\n0::/", "/", v1), Some(5000));
        assert_eq!(limit("4:memory:/docker/abc", "/docker/abc", v1), Some(7000));
        assert_eq!(limit("4:memory:/job", "/", "cgroup cgroup rw,pids"), None);
        assert_eq!(limit("4:memory:/\n0::/job/step", "/", "cgroup2 cgroup2 rw"), Some(3000));
        assert_eq!(limit("0::/", "/", "cgroup2 cgroup2 rw"), None);
    }
}
