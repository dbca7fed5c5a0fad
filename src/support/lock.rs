//! Keeping a second process out of a folder, also on a file system that has no locks.
//!
//! The system's lock on `.lock` is used where there is one, because it ends however the process does.
//! Elsewhere a process leaves a marker, `.lock-PID-HOST`, and only then looks for the markers of others.
//! Of two that come at once, at least one therefore sees the other and gives way.
//! A marker that a killed process left is removed once that process is certain to be dead.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::machine;

const MARKER_PREFIX: &str = ".lock-";

/// Opens a file to lock. Windows cannot lock one that is open only for appending, and NFS needs it writable.
pub fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).open(path)
}

/// The sole right to write to a folder, until this is dropped.
pub struct FolderLock {
    _file: File,
    marker: Option<PathBuf>,
}

impl FolderLock {
    /// Creates the folder if need be. Fails if another process holds it.
    pub fn acquire(folder: &Path) -> Result<Self> {
        Self::acquire_with(folder, File::try_lock)
    }

    fn acquire_with(folder: &Path, try_lock: fn(&File) -> Result<(), TryLockError>) -> Result<Self> {
        let unwritable = || format!("cannot write to the folder {}", folder.display());
        fs::create_dir_all(folder).with_context(unwritable)?;
        let file = open(&folder.join(".lock")).with_context(unwritable)?;
        let marker = match try_lock(&file) {
            Ok(()) => None,
            Err(TryLockError::WouldBlock) => {
                bail!("another process is using {}: wait for it, or give another --out", folder.display())
            }
            Err(TryLockError::Error(_)) => {
                let marker = folder.join(format!("{MARKER_PREFIX}{}-{}", std::process::id(), host()));
                let text = SlurmJob::current().map(|job| format!("{} {}\n", job.id, job.restarts));
                fs::write(&marker, text.unwrap_or_default()).with_context(unwritable)?;
                Some(marker)
            }
        };
        let lock = Self { _file: file, marker };
        // Even with the system's lock in hand: another machine may mount the same folder without locks.
        lock.refuse_other_markers(folder)?;
        Ok(lock)
    }

    /// Removes the markers of dead processes, and fails on any other but our own.
    fn refuse_other_markers(&self, folder: &Path) -> Result<()> {
        let entries = fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))?;
        for path in entries.flatten().map(|entry| entry.path()) {
            let Some((process, owner_host)) = marker_owner(&path) else { continue };
            if self.marker.as_ref() == Some(&path) {
                continue;
            }
            let has_ended_here = owner_host == host() && machine::has_ended(process);
            if !has_ended_here && !is_from_before_requeue(&path) {
                bail!(
                    "another process is using {} (number {process} on {owner_host}): wait for it, or give another \
                     --out. If it was killed, remove {}",
                    folder.display(),
                    path.display()
                );
            }
            // A marker that stays behind is only found dead again.
            let _ = fs::remove_file(&path);
        }
        Ok(())
    }
}

impl Drop for FolderLock {
    fn drop(&mut self) {
        if let Some(marker) = &self.marker {
            let _ = fs::remove_file(marker);
        }
    }
}

/// One start of a Slurm job. The marker of a process in a job holds these two numbers.
struct SlurmJob {
    id: u64,
    restarts: u64,
}

impl SlurmJob {
    fn current() -> Option<Self> {
        let number = |name: &str| std::env::var(name).ok()?.parse().ok();
        Some(Self { id: number("SLURM_JOB_ID")?, restarts: number("SLURM_RESTART_COUNT").unwrap_or(0) })
    }

    fn of_marker(marker: &Path) -> Option<Self> {
        let text = fs::read_to_string(marker).ok()?;
        let (id, restarts) = text.trim().split_once(' ')?;
        Some(Self { id: id.parse().ok()?, restarts: restarts.parse().ok()? })
    }
}

/// Whether an earlier start of this very job left the marker. Slurm has ended that one, on whichever node.
fn is_from_before_requeue(marker: &Path) -> bool {
    let starts = SlurmJob::of_marker(marker).zip(SlurmJob::current());
    starts.is_some_and(|(then, now)| then.id == now.id && then.restarts < now.restarts)
}

/// The machine's name, in characters that any file system takes.
fn host() -> String {
    machine::host_name().replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_")
}

/// The process and the host that a marker names.
fn marker_owner(path: &Path) -> Option<(u32, &str)> {
    let (process, host) = path.file_name()?.to_str()?.strip_prefix(MARKER_PREFIX)?.split_once('-')?;
    Some((process.parse().ok()?, host))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn without_locks(folder: &Path) -> Result<FolderLock> {
        FolderLock::acquire_with(folder, |_| Err(TryLockError::Error(io::ErrorKind::Unsupported.into())))
    }

    #[test]
    fn without_locks_a_marker_keeps_others_out_while_it_is_held() {
        let folder = tempfile::tempdir().unwrap();
        let lock = without_locks(folder.path()).unwrap();
        let refusal = FolderLock::acquire(folder.path()).err().unwrap().to_string();
        assert!(refusal.contains(&format!("number {}", std::process::id())), "{refusal}");
        drop(lock);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }

    #[test]
    #[cfg(unix)]
    fn only_a_dead_process_of_this_machine_loses_its_marker() {
        let folder = tempfile::tempdir().unwrap();
        let ours = folder.path().join(format!(".lock-{}-{}", i32::MAX, host()));
        fs::write(&ours, "").unwrap();
        without_locks(folder.path()).unwrap();
        assert!(!ours.exists());

        let foreign = folder.path().join(format!(".lock-{}-other-node", i32::MAX));
        fs::write(&foreign, "").unwrap();
        let refusal = without_locks(folder.path()).err().unwrap().to_string();
        assert!(refusal.ends_with(&format!("remove {}", foreign.display())), "{refusal}");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
    }
}
