//! Several files in one input, laid out so that a mutation breaks no checksum or length field.

use std::io::{Cursor, Read, Write};

use anyhow::{Context, Result};
use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

const SEPARATOR: &[u8] = b"\n--part--\n";

pub fn join(parts: &[&[u8]]) -> Vec<u8> {
    parts.join(SEPARATOR)
}

pub fn split(mut input: &[u8]) -> Vec<&[u8]> {
    let mut parts = Vec::new();
    while let Some(end) = input.windows(SEPARATOR.len()).position(|window| window == SEPARATOR) {
        parts.push(&input[..end]);
        input = &input[end + SEPARATOR.len()..];
    }
    parts.push(input);
    parts
}

/// An input whose parts are the names and the contents of a zip archive's files, by turns.
pub fn from_zip(archive: &[u8]) -> Result<Vec<u8>> {
    let mut archive = ZipArchive::new(Cursor::new(archive))?;
    let names: Vec<String> = archive.file_names().flatten().map(Into::into).collect();
    let mut parts = Vec::new();
    for name in names {
        let mut contents = Vec::new();
        archive.by_name(&name)?.read_to_end(&mut contents)?;
        parts.push(name.into_bytes());
        parts.push(contents);
    }
    Ok(parts.join(SEPARATOR))
}

/// The reverse of [`from_zip`]. An input that is an archive already stays as it is, so that damage to
/// the archive's own records is tried too.
pub fn to_zip(input: &[u8]) -> Result<Vec<u8>> {
    if input.starts_with(b"PK") {
        return Ok(input.to_vec());
    }
    let options = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
    for file in split(input).chunks(2) {
        archive.start_file(str::from_utf8(file[0])?, options)?;
        archive.write_all(file.get(1).context("a name has no contents")?)?;
    }
    Ok(archive.finish()?.into_inner())
}
