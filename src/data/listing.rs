//! Reading folders as users keep them: with links, hidden files and the droppings of file managers.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// Calls `visit` with the name of each visible file or folder, and whether it is a folder.
pub fn each_entry(folder: &Path, mut visit: impl FnMut(OsString, bool)) -> Result<()> {
    let mut attempt = || -> io::Result<()> {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let name = entry.file_name();
            if is_hidden(&name) {
                continue;
            }
            let mut kind = entry.file_type()?;
            if kind.is_symlink() {
                kind = fs::metadata(entry.path()).map_or(kind, |target| target.file_type());
            }
            // A broken link counts as a file, to be reported. A pipe or device would block a read.
            if kind.is_dir() || kind.is_file() || kind.is_symlink() {
                visit(name, kind.is_dir());
            }
        }
        Ok(())
    };
    attempt().with_context(|| format!("cannot list {}", folder.display()))
}

pub fn is_hidden(name: &OsStr) -> bool {
    name.as_encoded_bytes().starts_with(b".")
        || ["__MACOSX", "@eaDir", "lost+found"].iter().any(|junk| name == *junk)
}

/// A folder's contents, sorted, without the images, of which there may be millions.
#[derive(Default)]
pub struct Listing {
    pub folders: Vec<PathBuf>,
    pub files: Vec<PathBuf>,
}

impl Listing {
    pub fn of(folder: &Path) -> Result<Self> {
        let mut listing = Self::default();
        each_entry(folder, |name, is_folder| {
            if is_folder {
                listing.folders.push(folder.join(name));
            } else if !has_image_ending(name.as_ref()) {
                listing.files.push(folder.join(name));
            }
        })?;
        listing.folders.sort();
        listing.files.sort();
        Ok(listing)
    }
}

pub fn has_ending(path: &Path, endings: &[&str]) -> bool {
    path.extension().is_some_and(|ending| endings.iter().any(|known| ending.eq_ignore_ascii_case(known)))
}

pub fn has_image_ending(path: &Path) -> bool {
    has_ending(path, &["jpeg", "jpg", "png", "webp", "bmp"])
}

/// The last part of a path, in lower case.
pub fn lower_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// Up to `count` bytes from the start of a file.
pub fn start_of(path: &Path, count: u64) -> io::Result<Vec<u8>> {
    let mut start = Vec::with_capacity(count as usize);
    File::open(path)?.take(count).read_to_end(&mut start)?;
    Ok(start)
}

/// The split that a file or folder belongs to, best for validation first: ImageNet's test labels are secret.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Train,
    Validation,
    Test,
}

impl Role {
    /// From a word in a name such as `val`, `train-00000-of-00294.parquet` or `bedroom_train_lmdb`.
    pub fn of(path: &Path) -> Option<Self> {
        lower_name(path).rsplit(|letter: char| !letter.is_alphabetic()).find_map(Self::of_word)
    }

    pub fn of_word(word: &str) -> Option<Self> {
        match word {
            "train" | "training" => Some(Self::Train),
            "val" | "valid" | "validation" => Some(Self::Validation),
            "test" | "testing" => Some(Self::Test),
            _ => None,
        }
    }
}
