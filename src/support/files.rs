//! Writing files so that a crash or a full disk never leaves half of one, and no user's file is lost.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::error::usage;

/// How the name of a file that is still being written begins and ends.
const PARTIAL_PREFIX: &str = ".flextrain-";
pub const PARTIAL: &str = ".partial";

/// Whether a file of this name is one that [`replace_with`] has not finished.
pub fn is_partial(name: &str) -> bool {
    name.starts_with(PARTIAL_PREFIX) && name.ends_with(PARTIAL)
}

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

/// Refuses to go on if something that flextrain did not write lies at `path`.
///
/// `is_ours` knows an existing file by its contents. An empty file holds nothing to lose.
pub fn check_replaceable(path: &Path, is_ours: impl FnOnce(&Path) -> bool) -> Result<()> {
    // flextrain makes no links, so one that lies here is the user's, wherever it leads.
    let Ok(metadata) = fs::symlink_metadata(path) else { return Ok(()) };
    ensure!(
        metadata.is_file() && (metadata.len() == 0 || is_ours(path)),
        usage(format!(
            "this would replace {}, which flextrain did not write: move it, or write to another place",
            path.display()
        ))
    );
    Ok(())
}

/// The first `count` bytes of a file, or fewer if it is shorter or cannot be read.
pub fn first_bytes(path: &Path, count: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    let _ = File::open(path).and_then(|file| file.take(count).read_to_end(&mut bytes));
    bytes
}

/// Replaces `path` with what `fill` writes, or leaves it as it was.
pub fn replace_with(path: &Path, fill: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let attempt = || -> Result<()> {
        // `File::create_new` leaves the permissions to the umask, where a temporary file's would be private.
        let mut partial = tempfile::Builder::new()
            .prefix(PARTIAL_PREFIX)
            .suffix(PARTIAL)
            .make_in(folder, |path| File::create_new(path))?;
        let mut writer = BufWriter::new(partial.as_file_mut());
        fill(&mut writer)?;
        sync(writer.into_inner().map_err(|error| error.into_error())?)?;
        // This closes the file first, since some network file systems cannot rename one that is open.
        partial.into_temp_path().persist(path).map_err(|error| error.error)?;
        // This makes the new name outlast a power cut. Windows and some mounts cannot, which is no failure.
        let _ = File::open(folder).and_then(|folder| folder.sync_all());
        Ok(())
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

/// Replaces `path` with `bytes`, or leaves it as it was.
pub fn replace(path: &Path, bytes: impl AsRef<[u8]>) -> Result<()> {
    replace_with(path, |file| Ok(file.write_all(bytes.as_ref())?))
}
