//! The checksums that publishers give for their files.

use std::io::{self, Read};

use anyhow::{Result, ensure};
use md5::Md5;
use sha2::{Digest, Sha256};

use crate::support::hex;

/// In lower-case hexadecimal.
#[derive(Clone, Copy)]
pub enum Checksum<'a> {
    Md5(&'a str),
    Sha256(&'a str),
}

impl Checksum<'_> {
    /// Reads `file` to its end, and fails unless it has this checksum.
    pub(super) fn verify(self, file: impl Read) -> Result<()> {
        let (kind, expected, actual) = match self {
            Self::Md5(expected) => ("MD5", expected, digest::<Md5>(file)?),
            Self::Sha256(expected) => ("SHA-256", expected, digest::<Sha256>(file)?),
        };
        ensure!(actual == expected, "its {kind} checksum is {actual}, but should be {expected}");
        Ok(())
    }
}

fn digest<D: Digest>(mut file: impl Read) -> io::Result<String> {
    let mut hash = D::new();
    let mut buffer = vec![0; 1 << 16];
    loop {
        match file.read(&mut buffer) {
            Ok(0) => return Ok(hex(&hash.finalize())),
            Ok(count) => hash.update(&buffer[..count]),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
}
