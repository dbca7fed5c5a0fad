//! Tar archives as inputs, with checksums that no mutation breaks.

use std::io::Write;

use anyhow::Result;
use flate2::Compression;
use flate2::write::GzEncoder;
use tar::{Builder, Header};

use crate::data::forms::archive::is_tar;

const BLOCK_BYTES: usize = 512;

/// A tar whose members have these names and contents.
pub fn pack(members: &[(&str, &[u8])]) -> Result<Vec<u8>> {
    let mut archive = Builder::new(Vec::new());
    for &(name, contents) in members {
        let mut header = Header::new_gnu();
        header.set_size(contents.len() as u64);
        archive.append_data(&mut header, name, contents)?;
    }
    Ok(archive.into_inner()?)
}

/// The input with a correct checksum in each block that looks like a member's header.
pub fn with_checksums(input: &[u8]) -> Vec<u8> {
    let mut archive = input.to_vec();
    for block in archive.as_chunks_mut::<BLOCK_BYTES>().0 {
        if is_tar(block) {
            let mut header = Header::from_byte_slice(block).clone();
            header.set_cksum();
            *block = *header.as_bytes();
        }
    }
    archive
}

pub fn gzip(archive: &[u8]) -> Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(archive)?;
    Ok(encoder.finish()?)
}
