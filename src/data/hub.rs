//! The Hugging Face hub's cache. It keeps each file once in `blobs`, under a name that says nothing, and
//! links to it from `snapshots/REVISION`. `refs/main` names the current revision.

use std::fs;
use std::path::{Path, PathBuf};

use super::entry::{Entry, has_ending, is_hidden};

pub fn is_repository(folder: &Path) -> bool {
    folder.join("snapshots").is_dir() && (folder.join("blobs").is_dir() || folder.join("refs").is_dir())
}

/// The snapshot of the main branch, unless no more than its README was ever fetched.
pub fn current_snapshot(repository: &Path) -> Option<PathBuf> {
    let revision = fs::read_to_string(repository.join("refs/main")).ok()?;
    let snapshot = repository.join("snapshots").join(Path::new(revision.trim()).file_name()?);
    let mut entries = fs::read_dir(&snapshot).ok()?.flatten();
    entries
        .any(|entry| !is_hidden(&entry.file_name()) && !has_ending(&entry.path(), &["md"]))
        .then_some(snapshot)
}

/// Whether this is where a repository, or the whole cache, keeps its files.
pub fn is_blob_store(folder: &Path) -> bool {
    folder.ends_with("blobs")
        && (folder.join(".huggingface-shared-blobs").exists() || is_repository(&folder.join("..")))
}

/// Takes the blobs and the other revisions out of a folder's entries, so that each file is met once.
pub fn remove_duplicates(folder: &Path, entries: &mut Vec<Entry>) {
    entries.retain(|entry| entry.name != "blobs" || !is_blob_store(&folder.join("blobs")));
    if folder.ends_with("snapshots")
        && let Some(current) = current_snapshot(&folder.join(".."))
    {
        entries.retain(|entry| Some(entry.name.as_os_str()) == current.file_name());
    }
}
