//! The bytes of an unfinished download, kept in the cache from one command to the next.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};

use super::Checksum;
use crate::support::files::{self, PARTIAL};
use crate::support::{interrupt, note};

/// How often a process that waits for another's download tries the lock again.
const LOCK_INTERVAL: Duration = Duration::from_millis(100);

/// The start of a file, in `.NAME.partial`.
///
/// A lock spares racing processes a second download, but nothing depends on it. Where the file system has
/// no locks they write the same bytes to the same places, and each installs only a copy that it has checked.
pub struct Partial {
    file: File,
    path: PathBuf,
    len: u64,
    /// The variable that moves the cache, for errors to name.
    cache_variable: &'static str,
}

impl Partial {
    /// Opens or makes the partial file for `name`, once no other process is filling it.
    pub fn open(folder: &Path, name: &str, cache_variable: &'static str) -> Result<Self> {
        let path = folder.join(format!(".{name}{PARTIAL}"));
        // Only downloads use such a name, but writing through a link would change another file.
        files::check_replaceable(&path, |_| true)?;
        let open = || {
            fs::create_dir_all(folder)?;
            let named = File::options().read(true).write(true).create(true).truncate(false).open(&path);
            // In a shared cache the partial file may be another user's.
            named.or_else(|_| tempfile::tempfile_in(folder))
        };
        let mut has_waited = false;
        loop {
            // The file is opened anew each time, since its holder removes it at the end.
            let mut file = open().with_context(|| {
                format!(
                    "cannot write to the cache {}; set {cache_variable} to another folder",
                    folder.display()
                )
            })?;
            if !matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
                let len = file.seek(SeekFrom::End(0))?;
                return Ok(Self { file, path, len, cache_variable });
            }
            if !has_waited {
                note(format_args!("waiting for another download of {name} into {}", folder.display()));
                has_waited = true;
            }
            interrupt::check()?;
            std::thread::sleep(LOCK_INTERVAL);
        }
    }

    /// The number of bytes held.
    pub fn held(&self) -> u64 {
        self.len
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        let written = self.file.seek(SeekFrom::Start(self.len)).and_then(|_| self.file.write_all(bytes));
        written.with_context(|| {
            format!(
                "cannot write {}; make room, or set {} to another folder",
                self.path.display(),
                self.cache_variable
            )
        })?;
        self.len += bytes.len() as u64;
        Ok(())
    }

    /// Throws the bytes away.
    pub fn clear(&mut self) -> Result<()> {
        self.file.set_len(0).with_context(|| format!("cannot write {}", self.path.display()))?;
        self.len = 0;
        Ok(())
    }

    pub fn verify(&mut self, checksum: Checksum) -> Result<()> {
        self.file.rewind()?;
        checksum.verify(&self.file)
    }

    /// Puts a checked copy at `destination` in one step, and removes the partial file.
    ///
    /// Renaming would not do: without a lock, another process may still be writing to the file.
    pub fn install(mut self, destination: &Path, checksum: Checksum) -> Result<()> {
        self.file.rewind()?;
        files::replace_with(destination, |copy| checksum.verify(Tee { source: &self.file, copy }))?;
        self.len = 0;
        Ok(())
    }
}

/// A reader that writes out all that is read from it.
struct Tee<'a> {
    source: &'a File,
    copy: &'a mut dyn Write,
}

impl Read for Tee<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        self.copy.write_all(&buffer[..count])?;
        Ok(count)
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        if self.len == 0 {
            // A file that stays behind does no harm: the next download checks what it holds.
            let _ = fs::remove_file(&self.path);
        }
    }
}
