//! The checksums that publishers give for their files.

use std::io::{self, Read};

use anyhow::{Result, ensure};
use md5::Md5;
use sha2::{Digest, Sha256};

use crate::support::hex;

/// A hash is in lower-case hexadecimal.
#[derive(Clone, Copy)]
pub enum Checksum<'a> {
    Md5(&'a str),
    Sha256(&'a str),
    /// The number of bytes, for a file whose publisher gives no hash of its contents.
    Length(u64),
}

impl Checksum<'_> {
    /// Reads `file` to its end, and fails unless it has this checksum.
    pub(super) fn verify(self, mut file: impl Read) -> Result<()> {
        let (kind, expected, actual) = match self {
            Self::Md5(expected) => ("MD5", expected, digest::<Md5>(file)?),
            Self::Sha256(expected) => ("SHA-256", expected, digest::<Sha256>(file)?),
            Self::Length(expected) => {
                let actual = io::copy(&mut file, &mut io::sink())?;
                ensure!(actual == expected, "it has {actual} bytes, but should have {expected}");
                return Ok(());
            }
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
