//! What a file is, by its first bytes.

use std::io::{self, Read};
use std::path::Path;

use flate2::read::GzDecoder;

use super::decode::looks_like_image;
use super::entry::{has_ending, has_text_ending, lower_name, start_of};
use super::forms::table::TableForm;
use super::forms::{archive, cifar, lmdb};

/// Enough for a tar header.
const START: u64 = 512;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    CifarBatch(cifar::Set),
    Table(TableForm),
    Lmdb,
    /// A tar, compressed with gzip or not, or a zip. `archive::identify` says what it holds.
    Archive,
    Image,
    Other,
}

impl Kind {
    pub fn of(path: &Path) -> io::Result<Self> {
        // An ending is believed for a damaged or missing table, so that its own reader says what is wrong.
        let by_ending = TableForm::of_ending(path);
        let start = match start_of(path, START) {
            Ok(start) => start,
            Err(error) => return by_ending.map(Self::Table).ok_or(error),
        };
        Ok(if let Some(set) = cifar::Set::of_file(path, path.metadata()?.len(), &start) {
            Self::CifarBatch(set)
        } else if let Some(form) = TableForm::of_magic(&start).or(by_ending) {
            Self::Table(form)
        } else if lmdb::has_magic(&start) || lower_name(path) == "data.mdb" {
            Self::Lmdb
        } else if is_archive(path, &start)? {
            Self::Archive
        } else if looks_like_image(&start) {
            Self::Image
        } else {
            Self::Other
        })
    }

    /// As [`Self::of`], for one file among many: notes are not opened, and what cannot be is nothing.
    pub fn guess(path: &Path) -> Self {
        if has_text_ending(path) { Self::Other } else { Self::of(path).unwrap_or(Self::Other) }
    }
}

/// An ending is believed too, so that the archive's reader can say that it is damaged.
fn is_archive(path: &Path, start: &[u8]) -> io::Result<bool> {
    if has_ending(path, &["tar", "tgz", "zip"]) || lower_name(path).ends_with(".tar.gz") {
        return Ok(true);
    }
    if !start.starts_with(archive::GZIP) {
        return Ok(archive::is_tar(start));
    }
    let mut inner = Vec::new();
    let unpacked = GzDecoder::new(std::fs::File::open(path)?).take(START).read_to_end(&mut inner);
    Ok(unpacked.is_err() || archive::is_tar(&inner))
}
