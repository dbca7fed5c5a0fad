//! CIFAR-10's batch files, held in memory. A binary record is a label byte and three colour planes.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use image::RgbImage;
use sha2::{Digest, Sha256};

use super::cifar_python;
use crate::data::listing::lower_name;
use crate::data::store::{Found, Images, Stored};
use crate::support::note;

const SIDE: usize = 32;
const CLASSES: usize = 10;
const TRAINING_BATCHES: usize = 5;
pub const IMAGE_BYTES: usize = 3 * SIDE * SIDE;
const RECORD_BYTES: usize = 1 + IMAGE_BYTES;
/// Over thirty times a real batch.
pub const MAX_BATCH_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Train(u8),
    Test,
}

impl Part {
    /// Only its name says which part of the set a batch is; its contents say which form it has.
    fn of(path: &Path) -> Option<Self> {
        let name = lower_name(path);
        match name.strip_suffix(".bin").unwrap_or(&name) {
            "test_batch" => Some(Self::Test),
            name => name.strip_prefix("data_batch_")?.parse().ok().map(Self::Train),
        }
    }
}

pub fn is_batch(path: &Path) -> bool {
    Part::of(path).is_some()
}

pub fn open(files: &[PathBuf]) -> Result<Found> {
    let mut batches = BatchFiles::default();
    for path in files {
        let read = || -> Result<Vec<u8>> {
            ensure!(
                fs::metadata(path)?.len() <= MAX_BATCH_BYTES,
                "it is beyond the limit of 1 GiB for a batch"
            );
            Ok(fs::read(path)?)
        };
        batches.add(path, read())?;
    }
    batches.finish(files.first().and_then(|file| file.parent()).unwrap_or(Path::new(".")))
}

/// The batches met so far in a folder or an archive, as binary records.
#[derive(Default)]
pub struct BatchFiles {
    parts: BTreeMap<Part, (String, Vec<u8>)>,
    pickled: bool,
}

impl BatchFiles {
    pub fn add(&mut self, path: &Path, contents: Result<Vec<u8>>) -> Result<()> {
        let Some(part) = Part::of(path) else { return Ok(()) };
        let attempt = || -> Result<Vec<u8>> {
            let bytes = contents?;
            // Labels are below 10, and no pickle starts with such a byte.
            let pickled = matches!(bytes.first(), Some(0x80 | b'}' | b'('));
            self.pickled |= pickled;
            check(if pickled { cifar_python::records(&bytes)? } else { bytes })
        };
        let records =
            { attempt }().with_context(|| format!("cannot read the CIFAR-10 batch {}", path.display()))?;
        self.parts.insert(part, (lower_name(path), records));
        Ok(())
    }

    pub fn finish(mut self, place: &Path) -> Result<Found> {
        let test = self.parts.remove(&Part::Test);
        let train: Vec<_> = self.parts.into_values().collect();
        ensure!(
            !train.is_empty(),
            "{} lacks CIFAR-10's training files, data_batch_1 to data_batch_5",
            place.display()
        );
        if train.len() < TRAINING_BATCHES {
            note(format_args!(
                "warning: {} has only {} of CIFAR-10's {TRAINING_BATCHES} training batches",
                place.display(),
                train.len()
            ));
        }
        Ok(Found {
            description: format!("CIFAR-10 ({})", if self.pickled { "Python" } else { "binary" }),
            classes: CLASSES,
            train: Records(train).into(),
            val: test.map(|test| Ok(Records(vec![test]).into())),
        })
    }
}

fn check(records: Vec<u8>) -> Result<Vec<u8>> {
    ensure!(!records.is_empty(), "it is empty; fetch it again");
    ensure!(
        records.len().is_multiple_of(RECORD_BYTES),
        "it is cut off: {} bytes are not a whole number of {RECORD_BYTES}-byte records; fetch it again",
        records.len()
    );
    let mut labels = records.iter().step_by(RECORD_BYTES).enumerate();
    if let Some((record, label)) = labels.find(|(_, label)| usize::from(**label) >= CLASSES) {
        bail!(
            "it is damaged: record {} has the label {label}, but labels are 0 to 9; fetch it again",
            record + 1
        );
    }
    Ok(records)
}

/// Each file's name and records.
struct Records(Vec<(String, Vec<u8>)>);

impl Records {
    /// The file that holds an image, and the image's place in it.
    fn find(&self, mut index: usize) -> (&(String, Vec<u8>), usize) {
        let mut file = 0;
        while index >= self.0[file].1.len() / RECORD_BYTES {
            index -= self.0[file].1.len() / RECORD_BYTES;
            file += 1;
        }
        (&self.0[file], index)
    }
}

impl From<Records> for Stored {
    fn from(records: Records) -> Self {
        let labels = records.0.iter().flat_map(|(_, bytes)| bytes.iter().step_by(RECORD_BYTES));
        Self { labels: Some(labels.map(|&label| label.into()).collect()), images: Box::new(records) }
    }
}

impl Images for Records {
    fn len(&self) -> usize {
        self.0.iter().map(|(_, bytes)| bytes.len() / RECORD_BYTES).sum()
    }

    fn name(&self, index: usize) -> String {
        let ((name, _), place) = self.find(index);
        format!("{name}, record {}", place + 1)
    }

    fn load(&self, index: usize) -> Result<RgbImage> {
        let ((_, bytes), place) = self.find(index);
        let planes = bytes[place * RECORD_BYTES + 1..][..IMAGE_BYTES].as_chunks::<{ SIDE * SIDE }>().0;
        let mut image = RgbImage::new(SIDE as u32, SIDE as u32);
        for (at, pixel) in image.as_chunks_mut::<3>().0.iter_mut().enumerate() {
            *pixel = [planes[0][at], planes[1][at], planes[2][at]];
        }
        Ok(image)
    }

    fn identify(&self, hash: &mut Sha256) {
        self.0.iter().for_each(|(_, bytes)| hash.update(crc32fast::hash(bytes).to_le_bytes()));
    }
}
