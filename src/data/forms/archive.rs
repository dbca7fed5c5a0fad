//! Archives. CIFAR's are read as they are, and so are WebDataset's shards; the others get the commands to
//! unpack them.

use std::fs::{self, File};
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use flate2::bufread::MultiGzDecoder;

use super::cifar::{self, BatchFiles};
use crate::data::entry::{has_ending, has_image_ending, is_hidden, lower_name, refuse_lfs_pointer, start_of};
use crate::data::store::Found;

/// Over five times CIFAR-10.
const MAX_EXPANSION: u64 = 1 << 30;
/// CIFAR's archives have a batch among their first few members.
const MAX_MEMBERS_BEFORE_A_BATCH: usize = 64;
/// Enough images to see whether they come with labels or captions.
const INSPECTED_IMAGES: usize = 3;
pub const GZIP: &[u8] = &[0x1f, 0x8b];
pub const ZIP: &[u8] = b"PK\x03\x04";

pub fn is_tar(start: &[u8]) -> bool {
    start.get(257..262) == Some(b"ustar")
}

pub enum Contents {
    Cifar(cifar::Set),
    /// One of WebDataset's shards.
    Shard,
    Other {
        /// What the archive is, and the commands that unpack it.
        advice: String,
        /// Whether it holds images, or archives of them, that do not lie beside it already.
        hides_images: bool,
    },
}

/// What an archive holds, by its first members.
pub fn identify(path: &Path) -> Result<Contents> {
    let start = start_of(path, 512).with_context(|| format!("cannot read {}", path.display()))?;
    refuse_lfs_pointer(path).with_context(|| format!("cannot read {}", path.display()))?;
    if start.starts_with(ZIP) {
        return Ok(identify_zip(path, &start));
    }
    let mut archive = tar::Archive::new(contents(path)?);
    let mut members: Vec<PathBuf> = Vec::new();
    for entry in archive.entries()?.take(MAX_MEMBERS_BEFORE_A_BATCH) {
        let mut entry = entry.map_err(|error| damaged(path, error))?;
        let member = entry.path().map_err(|error| damaged(path, error))?.into_owned();
        if member.file_name().is_none_or(is_hidden) || entry.header().entry_type().is_dir() {
            continue;
        }
        let mut first_byte = [0];
        let read = entry.read(&mut first_byte).map_err(|error| damaged(path, error))?;
        if let Some(set) = cifar::Set::of_file(&member, entry.size(), &first_byte[..read]) {
            return Ok(Contents::Cifar(set));
        }
        members.push(member);
        let images = members.iter().filter(|member| has_image_ending(member)).count();
        if images >= INSPECTED_IMAGES || entry.size() > MAX_EXPANSION / 16 {
            break;
        }
    }
    let first =
        members.first().with_context(|| format!("{} holds no files; fetch it again", path.display()))?;
    if is_shard(path, &members) {
        return Ok(Contents::Shard);
    }
    let holds_images = members.iter().any(|member| has_image_ending(member) || has_ending(member, &["tar"]));
    let hides_images = holds_images && !is_unpacked(path, first);
    Ok(Contents::Other { advice: advice_for_tar(path, first), hides_images })
}

fn identify_zip(path: &Path, start: &[u8]) -> Contents {
    // The name of a zip's first member follows a header of 30 bytes, in which its length is at 26.
    let name_length = start.get(26).map_or(0, |&length| usize::from(length));
    let first = String::from_utf8_lossy(start.get(30..30 + name_length).unwrap_or_default());
    Contents::Other {
        advice: format!(
            "{} is a zip archive. Unpack it, then give --data the folder:\n  unzip {}",
            path.display(),
            quote(path)
        ),
        hides_images: !is_unpacked(path, Path::new(&*first)),
    }
}

/// The name that the files of one WebDataset sample share: their path up to the first dot of the file's name.
pub fn sample_key(member: &Path) -> PathBuf {
    let name = member.file_name().unwrap_or_default().to_string_lossy();
    member.with_file_name(name.split('.').next().unwrap_or_default())
}

/// In a shard an image lies beside its label or caption. Without those, only its numbered name gives it away.
fn is_shard(path: &Path, members: &[PathBuf]) -> bool {
    let is_sample = |pair: &[PathBuf]| {
        sample_key(&pair[0]) == sample_key(&pair[1])
            && has_image_ending(&pair[0]) != has_image_ending(&pair[1])
    };
    let name = lower_name(path);
    let number = name.split('.').next().and_then(|stem| stem.rsplit(['-', '_']).next()).unwrap_or_default();
    let is_numbered = number.len() >= 2 && number.starts_with('0') && number.parse::<u64>().is_ok()
        || number.len() >= 3 && number.parse::<u64>().is_ok() && name.contains('-');
    let is_flat_image =
        |member: &PathBuf| has_image_ending(member) && member.iter().filter(|part| *part != ".").count() == 1;
    members.windows(2).any(is_sample) || is_numbered && members.iter().all(is_flat_image)
}

/// Whether the archive's first member lies beside it, or a folder with its name or that of its top folder.
fn is_unpacked(path: &Path, first_member: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let stem = [".tar.gz", ".tgz", ".tar", ".zip"].iter().find_map(|ending| name.strip_suffix(ending));
    let top = first_member.iter().find(|part| *part != ".").and_then(|top| top.to_str());
    let is_filled = |name: &str| {
        let place = path.with_file_name(name);
        place.is_file() || fs::read_dir(place).is_ok_and(|mut entries| entries.next().is_some())
    };
    [stem, top].into_iter().flatten().any(is_filled)
}

fn advice_for_tar(path: &Path, first_member: &Path) -> String {
    let name = path.display();
    let quoted = quote(path);
    let member = lower_name(first_member);
    let has_wordnet_id =
        member.starts_with('n') && member[1..].starts_with(|letter: char| letter.is_ascii_digit());
    let is_of_one_class =
        lower_name(path).strip_suffix(".tar").is_some_and(|class| member.starts_with(&format!("{class}_")));
    if has_wordnet_id && has_ending(first_member, &["tar"]) {
        format!(
            "{name} is ImageNet's training archive. Unpack it, then give --data the folder above `train`:\n  \
             mkdir -p train && tar -xf {quoted} -C train\n  {UNPACK_CLASSES}"
        )
    } else if has_wordnet_id && is_of_one_class {
        format!(
            "{name} is one class of ImageNet. Unpack them all, from the folder above `train`:\n  {UNPACK_CLASSES}"
        )
    } else if member.starts_with("ilsvrc2012_val_") && first_member.components().count() <= 2 {
        format!(
            "{name} is ImageNet's validation archive. Unpack it and its labels beside `train`:\n  \
             mkdir -p val && tar -xf {quoted} -C val\n  tar -xf ILSVRC2012_devkit_t12.tar.gz"
        )
    } else {
        format!(
            "{name} is a tar archive of neither CIFAR nor WebDataset samples, which alone are read as they are. \
             Unpack it, then give --data the folder:\n  tar -xf {quoted}"
        )
    }
}

const UNPACK_CLASSES: &str =
    r#"for f in train/*.tar; do mkdir -p "${f%.tar}" && tar -xf "$f" -C "${f%.tar}" && rm "$f"; done"#;

pub fn open(set: cifar::Set, path: &Path) -> Result<Found> {
    let mut archive = tar::Archive::new(contents(path)?);
    let mut batches = BatchFiles::new(set);
    let mut expansion = 0u64;
    for entry in archive.entries()? {
        let mut entry = entry.map_err(|error| damaged(path, error))?;
        expansion = expansion.saturating_add(entry.size());
        ensure!(
            expansion <= MAX_EXPANSION,
            "{} expands beyond the limit of 1 GiB, so it is not {set}",
            path.display()
        );
        let inner = entry.path().map_err(|error| damaged(path, error))?.into_owned();
        if batches.wants(&inner) && !entry.header().entry_type().is_dir() {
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
    anyhow!("{} is {}", path.display(), damage(&error))
}

/// Completes "the archive is …".
pub fn damage(error: &io::Error) -> String {
    // tar's messages can quote raw bytes of the file.
    let cause: String =
        error.to_string().chars().take_while(|letter| matches!(letter, ' '..='~')).take(80).collect();
    format!("cut off, damaged or not a tar archive ({cause}); fetch it again")
}

/// A path as a shell takes it.
fn quote(path: &Path) -> String {
    let text = path.display().to_string();
    match text.chars().all(|letter| letter.is_alphanumeric() || "/._-+".contains(letter)) {
        true => text,
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
