//! One entry of a folder, and what its name and first bytes say.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Result, ensure};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum EntryKind {
    File,
    Folder,
    BrokenLink,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub name: OsString,
    pub kind: EntryKind,
}

pub fn is_hidden(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(b".")
        || ["__MACOSX", "__pycache__", "@eaDir", "lost+found", "Thumbs.db", "desktop.ini"]
            .iter()
            .any(|junk| name == *junk)
}

pub fn has_ending(path: &Path, endings: &[&str]) -> bool {
    path.extension().is_some_and(|ending| endings.iter().any(|known| ending.eq_ignore_ascii_case(known)))
}

pub fn has_image_ending(path: &Path) -> bool {
    has_ending(path, &["jpeg", "jpg", "png", "webp", "bmp", "ppm", "pgm", "pbm", "pnm", "tif", "tiff", "gif"])
}

/// Whether a file is by its name one of the notes and annotations that come with images.
pub fn has_text_ending(path: &Path) -> bool {
    has_ending(
        path,
        &["xml", "txt", "json", "jsonl", "csv", "tsv", "md", "html", "yaml", "yml", "toml", "cls"],
    )
}

/// The last part of a path, in lower case.
pub fn lower_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// Up to `count` bytes from the start of a file.
pub fn start_of(path: &Path, count: u64) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    File::open(path)?.take(count).read_to_end(&mut start)?;
    Ok(start)
}

/// A clone without Git LFS holds a few lines of text in place of each large file.
pub fn refuse_lfs_pointer(path: &Path) -> Result<()> {
    let is_pointer = start_of(path, 24)?.starts_with(b"version https://git-lfs");
    ensure!(!is_pointer, "it is only a Git LFS pointer; run `git lfs pull`");
    Ok(())
}
