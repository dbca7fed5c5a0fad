//! Archives. CIFAR-10's are read as they are; the others are too large, and get the commands to unpack them.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use flate2::bufread::MultiGzDecoder;

use super::cifar::{self, BatchFiles};
use crate::data::listing::{has_ending, has_image_ending, is_hidden, lower_name, start_of};
use crate::data::store::Found;

/// Over five times CIFAR-10.
const MAX_EXPANSION: u64 = 1 << 30;
/// CIFAR-10's archives have a batch among their first few entries.
const MAX_ENTRIES_BEFORE_A_BATCH: usize = 64;
const GZIP: &[u8] = &[0x1f, 0x8b];
const ZIP: &[u8] = b"PK\x03\x04";

pub fn has_magic(start: &[u8]) -> bool {
    start.starts_with(GZIP) || start.starts_with(ZIP) || start.get(257..262) == Some(b"ustar")
}

/// Succeeds for an archive of CIFAR-10. For any other, the error says what it is and what to do.
pub fn check(path: &Path) -> Result<()> {
    let (name, quoted) = (path.display(), quote(path));
    let start = start_of(path, 512).with_context(|| format!("cannot read {name}"))?;
    if start.starts_with(ZIP) {
        // A zip starts with the name of its first entry.
        let is_lsun = [b"_lmdb".as_slice(), b".mdb"]
            .iter()
            .any(|sign| start.windows(sign.len()).any(|bytes| bytes == *sign));
        let what = if is_lsun { "LSUN's zip archive" } else { "a zip archive" };
        bail!("{name} is {what}. Unpack it, then give --data the folder:\n  unzip {quoted}");
    }
    let mut archive = tar::Archive::new(contents(path)?);
    for entry in archive.entries()?.take(MAX_ENTRIES_BEFORE_A_BATCH) {
        let entry = entry.map_err(|error| damaged(path, error))?;
        let inner = entry.path().map_err(|error| damaged(path, error))?;
        let inner_name = lower_name(&inner);
        if inner.file_name().is_some_and(is_hidden) {
            continue;
        } else if cifar::is_batch(&inner) {
            return Ok(());
        } else if inner_name.starts_with('n') && has_ending(&inner, &["tar"]) {
            bail!(
                "{name} is ImageNet's training archive. Unpack it, then give --data the folder above `train`:\n  \
                 mkdir -p train && tar -xf {quoted} -C train\n  {UNPACK_CLASSES}"
            );
        } else if lower_name(path)
            .strip_suffix(".tar")
            .is_some_and(|class| inner_name.starts_with(&format!("{class}_")))
            && inner_name.starts_with('n')
        {
            bail!(
                "{name} is one class of ImageNet. Unpack them all, from the folder above `train`:\n  {UNPACK_CLASSES}"
            );
        } else if inner_name.starts_with("ilsvrc2012_val_") && inner.components().count() <= 2 {
            bail!(
                "{name} is ImageNet's validation archive. Unpack it and its labels beside `train`:\n  \
                 mkdir -p val && tar -xf {quoted} -C val\n  tar -xf ILSVRC2012_devkit_t12.tar.gz"
            );
        } else if has_image_ending(&inner) || entry.size() > MAX_EXPANSION / 16 {
            break;
        }
    }
    bail!(
        "{name} is not CIFAR-10, the one archive that is read as it is. Unpack it, then give --data the folder:\n  tar -xf {quoted}"
    )
}

const UNPACK_CLASSES: &str =
    r#"for f in train/*.tar; do mkdir -p "${f%.tar}" && tar -xf "$f" -C "${f%.tar}" && rm "$f"; done"#;

pub fn open(path: &Path) -> Result<Found> {
    let mut archive = tar::Archive::new(contents(path)?);
    let (mut batches, mut expansion) = (BatchFiles::default(), 0u64);
    for entry in archive.entries()? {
        let mut entry = entry.map_err(|error| damaged(path, error))?;
        expansion = expansion.saturating_add(entry.size());
        ensure!(
            expansion <= MAX_EXPANSION,
            "{} expands beyond the limit of 1 GiB, so it is not CIFAR-10",
            path.display()
        );
        let inner = entry.path().map_err(|error| damaged(path, error))?.into_owned();
        if cifar::is_batch(&inner) {
            let mut bytes = Vec::with_capacity(entry.size() as usize);
            entry.read_to_end(&mut bytes).map_err(|error| damaged(path, error))?;
            if bytes.len() as u64 != entry.size() {
                return Err(damaged(path, io::ErrorKind::UnexpectedEof.into()));
            }
            batches.add(&inner, Ok(bytes)).with_context(|| format!("in {}", path.display()))?;
        }
    }
    // gzip's checksum comes after tar's last entry.
    io::copy(&mut archive.into_inner(), &mut io::sink()).map_err(|error| damaged(path, error))?;
    batches.finish(path)
}

/// The tar stream, bounded even where no entry's header declares a size.
fn contents(path: &Path) -> Result<impl Read> {
    let attempt = || -> io::Result<Box<dyn Read>> {
        let file = BufReader::with_capacity(1 << 16, File::open(path)?);
        Ok(if start_of(path, 2)? == GZIP { Box::new(MultiGzDecoder::new(file)) } else { Box::new(file) })
    };
    Ok(attempt().with_context(|| format!("cannot read {}", path.display()))?.take(MAX_EXPANSION + (1 << 20)))
}

fn damaged(path: &Path, error: io::Error) -> anyhow::Error {
    // tar's messages can quote raw bytes of the file.
    let cause: String =
        error.to_string().chars().take_while(|letter| matches!(letter, ' '..='~')).take(80).collect();
    anyhow!(
        "{} is cut off, damaged or not a tar archive ({cause}); delete it and fetch it again",
        path.display()
    )
}

/// A path as a shell takes it.
fn quote(path: &Path) -> String {
    let text = path.display().to_string();
    match text.chars().all(|letter| letter.is_alphanumeric() || "/._-+".contains(letter)) {
        true => text,
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
