//! Reading folders as users keep them: with links, hidden files, the droppings of file managers, and
//! whatever flextrain itself has written there.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::{hub, own};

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

/// What in a folder could be data, in no order.
pub fn entries(folder: &Path) -> Result<Vec<Entry>> {
    let mut entries = visible_entries(folder).with_context(|| format!("cannot list {}", folder.display()))?;
    own::remove_output(folder, &mut entries);
    hub::remove_duplicates(folder, &mut entries);
    Ok(entries)
}

fn visible_entries(folder: &Path) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let name = entry.file_name();
        if is_hidden(&name) {
            continue;
        }
        let mut file_type = entry.file_type()?;
        if file_type.is_symlink() {
            file_type = fs::metadata(entry.path()).map_or(file_type, |target| target.file_type());
        }
        let kind = match file_type {
            _ if file_type.is_dir() => EntryKind::Folder,
            _ if file_type.is_file() => EntryKind::File,
            _ if file_type.is_symlink() => EntryKind::BrokenLink,
            // A pipe or a device would block a read.
            _ => continue,
        };
        entries.push(Entry { name, kind });
    }
    Ok(entries)
}

pub fn is_hidden(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(b".")
        || ["__MACOSX", "@eaDir", "lost+found", "Thumbs.db", "desktop.ini"].iter().any(|junk| name == *junk)
}

/// A folder's contents, sorted. Files with an image's ending are only counted, since there may be millions.
#[derive(Default)]
pub struct Listing {
    pub folders: Vec<PathBuf>,
    pub files: Vec<PathBuf>,
    pub images: usize,
}

impl Listing {
    pub fn of(folder: &Path) -> Result<Self> {
        let mut listing = Self::default();
        for Entry { name, kind } in entries(folder)? {
            match kind {
                EntryKind::Folder => listing.folders.push(folder.join(name)),
                _ if has_image_ending(name.as_ref()) => listing.images += 1,
                _ => listing.files.push(folder.join(name)),
            }
        }
        listing.folders.sort();
        listing.files.sort();
        Ok(listing)
    }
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
