//! NumPy's `.npz`: a zip archive with a `.npy` file for each named array.
//!
//! npyz's own archives would bring a second, older version of the zip crate.

use std::fs::File;
use std::io::{BufReader, Cursor, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use npyz::npz::file_name_from_array_name as entry_name;
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::npy::{self, Array, DAMAGED};

/// The comment of an archive that flextrain wrote.
const OUR_COMMENT: &str = "Written by flextrain";

pub struct NpzReader(ZipArchive<BufReader<File>>);

impl NpzReader {
    pub fn open(path: &Path) -> Result<Self> {
        let file = BufReader::new(File::open(path)?);
        ZipArchive::new(file).map(Self).context("it is not an .npz file, or it is cut off")
    }

    pub fn contains(&self, name: &str) -> bool {
        self.0.index_for_name(&entry_name(name)).is_some()
    }

    /// Reads one array, unless it expands to more than `max_bytes`.
    pub fn array(&mut self, name: &str, max_bytes: u64) -> Result<Array> {
        let entry = self.0.by_name(&entry_name(name)).context(DAMAGED)?;
        let size = entry.size();
        ensure!(size <= max_bytes, "`{name}` is beyond the limit of {} MiB", max_bytes >> 20);
        let mut bytes = Vec::new();
        // Asking for one byte more reaches the end, where the checksum is verified.
        entry.take(size.saturating_add(1)).read_to_end(&mut bytes).context(DAMAGED)?;
        npy::parse(name, &bytes)
    }
}

/// The bytes of an `.npz` file. Each array is given by its name and its bytes from [`npy::encode`].
pub fn encode(arrays: &[(&str, Vec<u8>)]) -> Result<Vec<u8>> {
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    archive.set_comment(OUR_COMMENT)?;
    // Measured floats hardly compress.
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    for (name, bytes) in arrays {
        archive.start_file(entry_name(name), options)?;
        archive.write_all(bytes)?;
    }
    Ok(archive.finish()?.into_inner())
}

/// Whether [`encode`] made this file.
pub fn is_ours(path: &Path) -> bool {
    NpzReader::open(path).is_ok_and(|archive| archive.0.comment() == OUR_COMMENT.as_bytes())
}
