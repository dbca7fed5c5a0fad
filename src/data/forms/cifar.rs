//! The batch files of CIFAR-10 and CIFAR-100, held in memory as records of a label byte and three colour planes.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use image::RgbImage;
use sha2::{Digest, Sha256};

use super::cifar_python;
use crate::data::entry::lower_name;
use crate::data::store::{Found, Images, StoredSplit};
use crate::support::counted;

const SIDE: usize = 32;
const IMAGE_BYTES: usize = 3 * SIDE * SIDE;
const RECORD_BYTES: usize = 1 + IMAGE_BYTES;
/// Over six times CIFAR-100's training file.
const MAX_BATCH_BYTES: u64 = 1 << 30;

const CIFAR_10_CLASSES: &str = "airplane automobile bird cat deer dog frog horse ship truck";
const CIFAR_100_CLASSES: &str = "\
    apple aquarium_fish baby bear beaver bed bee beetle bicycle bottle bowl boy bridge bus butterfly camel can \
    castle caterpillar cattle chair chimpanzee clock cloud cockroach couch crab crocodile cup dinosaur dolphin \
    elephant flatfish forest fox girl hamster house kangaroo keyboard lamp lawn_mower leopard lion lizard lobster \
    man maple_tree motorcycle mountain mouse mushroom oak_tree orange orchid otter palm_tree pear pickup_truck \
    pine_tree plain plate poppy porcupine possum rabbit raccoon ray road rocket rose sea seal shark shrew skunk \
    skyscraper snail snake spider squirrel streetcar sunflower sweet_pepper table tank telephone television tiger \
    tractor train trout tulip turtle wardrobe whale willow_tree wolf woman worm";

#[derive(Clone, Copy, PartialEq)]
pub enum Set {
    Ten,
    Hundred,
}

impl fmt::Display for Set {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "CIFAR-{}", self.classes())
    }
}

impl Set {
    /// The set of which a file is a batch, from its name, its size and its first bytes.
    pub fn of_file(path: &Path, size: u64, start: &[u8]) -> Option<Self> {
        if Self::Ten.part(path).is_some() {
            return Some(Self::Ten);
        }
        Self::Hundred.part(path)?;
        // Many other things are called `train` or `train.bin`.
        let has_whole_records = size > 0 && size.is_multiple_of(Self::Hundred.file_record_bytes() as u64);
        let is_in_its_folder = path.parent().is_some_and(|folder| lower_name(folder).contains("cifar"));
        let is_batch = match path.extension() {
            Some(_) => has_whole_records || is_in_its_folder,
            None => is_pickle(start),
        };
        is_batch.then_some(Self::Hundred)
    }

    /// Only its name says which part of the set a batch is; its contents say which form it has.
    fn part(self, path: &Path) -> Option<Part> {
        let name = lower_name(path);
        match (self, name.strip_suffix(".bin").unwrap_or(&name)) {
            (Self::Ten, "test_batch") | (Self::Hundred, "test") => Some(Part::Test),
            (Self::Hundred, "train") => Some(Part::Train(1)),
            (Self::Ten, name) => name.strip_prefix("data_batch_")?.parse().ok().map(Part::Train),
            _ => None,
        }
    }

    fn classes(self) -> usize {
        if self == Self::Ten { 10 } else { 100 }
    }

    fn class_names(self) -> Vec<String> {
        let names = if self == Self::Ten { CIFAR_10_CLASSES } else { CIFAR_100_CLASSES };
        names.split(' ').map(str::to_owned).collect()
    }

    /// In CIFAR-100's binary files, a coarse label comes before the fine one.
    fn file_record_bytes(self) -> usize {
        RECORD_BYTES + usize::from(self == Self::Hundred)
    }

    fn published_images(self, part: Part) -> usize {
        if self == Self::Hundred && part != Part::Test { 50_000 } else { 10_000 }
    }

    /// The records in a batch file of either form.
    fn records(self, bytes: Vec<u8>) -> Result<Vec<u8>> {
        ensure!(!bytes.is_empty(), "it is empty; fetch it again");
        let records = if is_pickle(&bytes) {
            let labels = if self == Self::Ten { "labels" } else { "fine_labels" };
            cifar_python::records(&bytes, labels, IMAGE_BYTES)?
        } else {
            let size = self.file_record_bytes();
            ensure!(
                bytes.len().is_multiple_of(size),
                "it is cut off: {} bytes are not a whole number of {size}-byte records; fetch it again",
                bytes.len()
            );
            match self {
                Self::Ten => bytes,
                Self::Hundred => Vec::from_iter(bytes.chunks(size).map(|record| &record[1..])).concat(),
            }
        };
        ensure!(!records.is_empty(), "it holds no images");
        let mut labels = records.iter().step_by(RECORD_BYTES).zip(1..);
        if let Some((label, record)) = labels.find(|(label, _)| usize::from(**label) >= self.classes()) {
            bail!(
                "record {record} has the label {label}, but labels are 0 to {}, so it is another set or damaged",
                self.classes() - 1
            );
        }
        Ok(records)
    }
}

/// A binary batch starts with a label below 20, and no pickle starts with such a byte.
fn is_pickle(start: &[u8]) -> bool {
    matches!(start.first(), Some(0x80 | b'}' | b'('))
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Train(u8),
    Test,
}

pub fn open(set: Set, files: &[PathBuf]) -> Result<Found> {
    read_batches(set, files)?.finish(files.first().and_then(|file| file.parent()).unwrap_or(Path::new(".")))
}

/// The test batch alone, or the training batches if there is none. A lone batch is what the user picked.
pub fn open_scored(set: Set, files: &[PathBuf]) -> Result<Found> {
    let (test_files, training_files): (Vec<_>, Vec<_>) =
        files.iter().cloned().partition(|file| set.part(file) == Some(Part::Test));
    let mut batches = read_batches(set, &test_files)?;
    let holds_a_published_batch = |file: &PathBuf| {
        fs::metadata(file)
            .is_ok_and(|file| file.len() >= (set.published_images(Part::Test) * IMAGE_BYTES) as u64)
    };
    let fault = batches.odd_size(Part::Test).filter(|_| training_files.iter().any(holds_a_published_batch));
    let Some(test) = batches.parts.remove(&Part::Test) else {
        let mut found = open(set, files)?.into_scored()?;
        found.train.faults.retain(|_| files.len() > 1);
        return Ok(found);
    };
    let found = Found::new(batches.description(), Records(vec![test]).into_split(fault), None);
    Ok(found.with_classes(set.class_names()).scoring("test"))
}

fn read_batches(set: Set, files: &[PathBuf]) -> Result<BatchFiles> {
    let mut batches = BatchFiles::new(set);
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
    Ok(batches)
}

/// The batches met so far in a folder or an archive.
pub struct BatchFiles {
    set: Set,
    /// Each part's file name and records.
    parts: BTreeMap<Part, (String, Vec<u8>)>,
    pickled: bool,
}

impl BatchFiles {
    pub fn new(set: Set) -> Self {
        Self { set, parts: BTreeMap::new(), pickled: false }
    }

    pub fn wants(&self, path: &Path) -> bool {
        self.set.part(path).is_some()
    }

    pub fn add(&mut self, path: &Path, contents: Result<Vec<u8>>) -> Result<()> {
        let Some(part) = self.set.part(path) else { return Ok(()) };
        self.pickled |= contents.as_deref().is_ok_and(is_pickle);
        let records = contents
            .and_then(|bytes| self.set.records(bytes))
            .with_context(|| format!("cannot read the {} batch {}", self.set, path.display()))?;
        if let Some((other, _)) = self.parts.get(&part).filter(|(_, known)| *known != records) {
            bail!(
                "{} and {other} are the same batch by name, but differ; remove one of them",
                path.display()
            );
        }
        self.parts.insert(part, (lower_name(path), records));
        Ok(())
    }

    pub fn finish(mut self, place: &Path) -> Result<Found> {
        let set = self.set;
        let is_small_on_purpose = self.is_small_on_purpose();
        let odd_size = |part| self.odd_size(part).filter(|_| !is_small_on_purpose);
        let training_fault = self.missing_batches(place).or((1..=5).map(Part::Train).find_map(odd_size));
        let test_fault = odd_size(Part::Test);
        let description = self.description();
        let test = self.parts.remove(&Part::Test);
        let train: Vec<_> = self.parts.into_values().collect();
        let training_files = match set {
            Set::Ten => "files, data_batch_1 to data_batch_5",
            Set::Hundred => "file, train or train.bin",
        };
        ensure!(!train.is_empty(), "{} lacks {set}'s training {training_files}", place.display());
        let scored_name = test.as_ref().map(|_| "test".into());
        let val = test.map(|test| Ok(Records(vec![test]).into_split(test_fault)));
        let found = Found::new(description, Records(train).into_split(training_fault), val);
        Ok(Found { scored_name, ..found.with_classes(set.class_names()) })
    }

    fn description(&self) -> String {
        format!("{} ({})", self.set, if self.pickled { "Python" } else { "binary" })
    }

    fn missing_batches(&self, place: &Path) -> Option<String> {
        let held = (1..=5).filter(|&number| self.parts.contains_key(&Part::Train(number))).count();
        (self.set == Set::Ten && held < 5).then(|| {
            format!(
                "{} is incomplete: it has only {held} of CIFAR-10's 5 training batches. Fetch the missing ones; \
                 --train-limit trains on fewer images",
                place.display()
            )
        })
    }

    /// A fault if a batch has another size than the published one.
    fn odd_size(&self, part: Part) -> Option<String> {
        let (name, records) = self.parts.get(&part)?;
        let images = records.len() / RECORD_BYTES;
        let published = self.set.published_images(part);
        (images != published).then(|| {
            let images = counted(images, "image");
            format!(
                "{}'s {name} has {images}, not {published}, so it is cut off or altered; fetch it again",
                self.set
            )
        })
    }

    /// Such a set has equal training batches, and no batch of the published size.
    fn is_small_on_purpose(&self) -> bool {
        let training_sizes = self.parts.range(..Part::Test).map(|(_, (_, records))| records.len());
        BTreeSet::from_iter(training_sizes).len() <= 1
            && self.parts.keys().all(|&part| self.odd_size(part).is_some())
    }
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

    fn into_split(self, fault: Option<String>) -> StoredSplit {
        let labels = self.0.iter().flat_map(|(_, bytes)| bytes.iter().step_by(RECORD_BYTES));
        let labels = Some(labels.map(|&label| label.into()).collect());
        StoredSplit { images: Box::new(self), labels, faults: Vec::from_iter(fault) }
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
