//! Writing files so that a crash or a full disk never leaves half of one.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};

/// The ending of a file that is still being written.
pub const PARTIAL: &str = ".partial";

/// How often and how far apart a rename is tried again on Windows: for five seconds in all.
const RENAME_RETRIES: u32 = 50;
const RENAME_PAUSE: Duration = Duration::from_millis(100);

/// Puts a file on disk, as far as its file system can. Some network and FUSE mounts have no `fsync`.
pub fn sync(file: &File) -> io::Result<()> {
    match file.sync_all() {
        Err(error) if matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::InvalidInput) => Ok(()),
        // macOS answers so on a network share, and the standard library has no kind for it.
        #[cfg(unix)]
        Err(error) if error.raw_os_error() == Some(libc::ENOTSUP) => Ok(()),
        outcome => outcome,
    }
}

/// Makes a rename to `path` outlast a power cut. Windows and some mounts cannot, which is no failure.
fn sync_folder_of(path: &Path) {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
    let _ = File::open(folder.unwrap_or(Path::new("."))).and_then(|folder| folder.sync_all());
}

/// Windows refuses to rename over a file while a viewer or a virus scanner has it open, so that is waited out.
fn rename(from: &Path, to: &Path) -> io::Result<()> {
    const SHARING_VIOLATION: i32 = 32;
    let is_in_use = |error: &io::Error| {
        cfg!(windows)
            && (error.kind() == ErrorKind::PermissionDenied
                || error.raw_os_error() == Some(SHARING_VIOLATION))
    };
    for _ in 0..RENAME_RETRIES {
        match fs::rename(from, to) {
            Err(error) if is_in_use(&error) => std::thread::sleep(RENAME_PAUSE),
            outcome => return outcome,
        }
    }
    fs::rename(from, to)
}

/// Replaces `path` with what `fill` writes, or leaves it as it was.
pub fn replace_with(path: &Path, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let mut name = path.as_os_str().to_owned();
    // A process's number would not do: machines and containers that share a folder repeat each other's.
    let unique = RandomState::new().hash_one(std::process::id());
    name.push(format!(".{unique:016x}{PARTIAL}"));
    let partial = PathBuf::from(name);
    let attempt = || -> Result<()> {
        let mut writer = BufWriter::new(File::create(&partial)?);
        fill(&mut writer)?;
        let file = writer.into_inner().map_err(|error| error.into_error())?;
        sync(&file)?;
        // Some network file systems cannot rename a file that is open.
        drop(file);
        rename(&partial, path)?;
        sync_folder_of(path);
        Ok(())
    };
    attempt()
        .inspect_err(|_| drop(fs::remove_file(&partial)))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Replaces `path` with `bytes`, or leaves it as it was.
pub fn replace(path: &Path, bytes: impl AsRef<[u8]>) -> Result<()> {
    replace_with(path, |file| Ok(file.write_all(bytes.as_ref())?))
}
