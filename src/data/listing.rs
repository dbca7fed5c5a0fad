//! Reading folders as users keep them: with links, hidden files, the droppings of file managers, and
//! whatever flextrain itself has written there.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::entry::{Entry, EntryKind, has_image_ending, is_hidden};
use super::{hub, own};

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
