//! What a file is, by its first bytes.

use std::io::{self, Read};
use std::path::Path;

use flate2::read::GzDecoder;

use super::decode::{looks_like_image, unread_image_format};
use super::forms::table::TableForm;
use super::forms::{archive, cifar, lmdb};
use super::listing::{has_ending, has_text_ending, lower_name, start_of};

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
    Unread(Unread),
    Other,
}

/// A form of data that flextrain knows but does not read.
#[derive(Clone, Copy, PartialEq)]
pub struct Unread {
    /// Completes "FILE is …".
    pub what: &'static str,
    pub advice: &'static str,
}

const CONVERT: &str = "Write its images as class folders (train/CLASS and val/CLASS) or as parquet";
const UNPACK: &str = "Unpack it, then give --data the folder";

/// Each form's first bytes, its endings for where those say too little, what it is, and what to do.
const UNREAD: [(&[u8], &[&str], &str, &str); 13] = [
    (b"\x93NUMPY", &["npy"], "a NumPy array", CONVERT),
    (b"", &["npz"], "a file of NumPy arrays", CONVERT),
    (b"\x89HDF\r\n", &["h5", "hdf5"], "an HDF5 file", CONVERT),
    (b"MATLAB ", &[], "a MATLAB file", CONVERT),
    (b"\x0a\x23\xd7\xce", &[], "an MXNet record file", CONVERT),
    (b"", &["tfrecord", "tfrecords"], "a TensorFlow record file", CONVERT),
    (b"", &["beton", "ffcv"], "an FFCV file", CONVERT),
    (b"", &["pt", "pkl", "pickle"], "a Python pickle or a PyTorch file", CONVERT),
    (b"\xfd7zXZ", &[], "compressed with xz", UNPACK),
    (b"BZh", &[], "compressed with bzip2", UNPACK),
    (b"\x28\xb5\x2f\xfd", &[], "compressed with Zstandard", UNPACK),
    (b"7z\xbc\xaf", &[], "a 7-Zip archive", UNPACK),
    (b"Rar!", &[], "a RAR archive", UNPACK),
];

impl Unread {
    fn of(path: &Path, start: &[u8]) -> Option<Self> {
        if let [0, 0, 8, 1 | 3, ..] = start {
            return Some(Self { what: "an IDX file", advice: CONVERT });
        }
        if let [0x80, 2..=5, ..] = start {
            return Some(Self { what: "a Python pickle", advice: CONVERT });
        }
        if let Some(what) = unread_image_format(start) {
            return Some(Self { what, advice: "Convert such images to JPEG, PNG or WebP" });
        }
        if lower_name(path).contains(".tfrecord-") {
            return Some(Self { what: "a TensorFlow record file", advice: CONVERT });
        }
        let fits = |(magic, endings, ..): &&(&[u8], &[&str], _, _)| {
            (!magic.is_empty() && start.starts_with(magic)) || has_ending(path, endings)
        };
        UNREAD.iter().find(fits).map(|&(_, _, what, advice)| Self { what, advice })
    }

    pub fn explain(self, path: &Path) -> String {
        format!("{} is {}, which flextrain does not read. {}", path.display(), self.what, self.advice)
    }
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
        } else if archive::is_tar(&start) {
            Self::Archive
        } else if let Some(unread) = Unread::of(path, &start) {
            Self::Unread(unread)
        } else if start.starts_with(archive::GZIP) {
            Self::of_gzip(path)?
        } else if start.starts_with(archive::ZIP) || has_ending(path, &["tar"]) {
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

    /// A gzip file that does not unpack counts as an archive, whose reader says that it is damaged.
    fn of_gzip(path: &Path) -> io::Result<Self> {
        let mut inner = Vec::new();
        let unpacked = GzDecoder::new(std::fs::File::open(path)?).take(START).read_to_end(&mut inner);
        if unpacked.is_err() || archive::is_tar(&inner) {
            return Ok(Self::Archive);
        }
        let compressed = Unread { what: "a single file compressed with gzip", advice: UNPACK };
        Ok(Self::Unread(Unread::of(&path.with_extension(""), &inner).unwrap_or(compressed)))
    }
}
