//! What every on-disk form provides: images by index, and their labels.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::Result;
use image::RgbImage;
use sha2::Sha256;

use super::split_name::SplitName;

/// About so many bytes of a split's images go into its fingerprint.
pub const CHECKED_BYTES: u64 = 256 << 20;

/// The images of one split, in a fixed order.
pub trait Images: Send + Sync {
    fn len(&self) -> usize;

    /// How a message names an image, so that the user can find it.
    fn name(&self, index: usize) -> String;

    /// The image at its own size.
    fn load(&self, index: usize) -> Result<RgbImage>;

    /// The image for a view that will scale its short side to `side`. Only generated images can use that.
    fn load_for(&self, index: usize, _side: usize) -> Result<RgbImage> {
        self.load(index)
    }

    /// Feeds `hash` with what tells this set from others, without reading all of a large one.
    fn identify(&self, hash: &mut Sha256);

    /// The CRC-32 of each encoded image, or of evenly spaced ones in a split beyond [`CHECKED_BYTES`].
    /// Empty for a form that `identify` covers well enough.
    fn checksums(&self) -> Vec<u32> {
        Vec::new()
    }

    /// Set if images are only cheap to read together with their neighbours.
    fn blocks(&self) -> Option<Blocks> {
        None
    }

    /// Makes the images at these ascending indices cheap to read one by one, in spite of their blocks.
    fn allow_any_order(&self, _indices: &[u32]) -> Result<()> {
        Ok(())
    }
}

/// Runs of images that are read as a whole.
pub struct Blocks {
    /// Each run's first index and size in bytes.
    pub runs: Vec<(usize, u64)>,
    /// How many bytes of runs may be in use at a time.
    pub window: u64,
}

/// One split as it is stored. It is never empty.
pub struct StoredSplit {
    pub images: Box<dyn Images>,
    pub labels: Option<Vec<u32>>,
    /// How the split is incomplete or contradicts itself. Any fault refuses it, unless a run has begun with it.
    pub faults: Vec<String>,
}

/// A data set as it is stored.
pub struct Found {
    /// The form in words, with no paths.
    pub description: String,
    /// `None` for generated images.
    pub path: Option<PathBuf>,
    pub classes: usize,
    /// Empty if the form knows its classes only by number.
    pub class_names: Vec<String>,
    /// Why the training images have no labels, if something on disk suggests that they should.
    pub why_unlabelled: Option<String>,
    /// The training images, or the images to score if the set was opened for evaluation.
    pub train: StoredSplit,
    /// The name on disk of the split that is scored: of `val`, or without that of `train`.
    pub scored_name: Option<String>,
    /// Why the labels to score cannot be taken for a network's outputs without a class list.
    pub why_unmatched: Option<String>,
    /// An error here is kept for later, because only classifiers mind it.
    pub val: Option<Result<StoredSplit>>,
}

impl Found {
    /// A set without classes.
    pub fn new(description: impl Into<String>, train: StoredSplit, val: Option<Result<StoredSplit>>) -> Self {
        Self {
            description: description.into(),
            path: None,
            classes: 0,
            class_names: Vec::new(),
            why_unlabelled: None,
            train,
            scored_name: None,
            why_unmatched: None,
            val,
        }
    }

    pub fn with_classes(self, class_names: Vec<String>) -> Self {
        Self { classes: class_names.len(), class_names, ..self }
    }

    pub fn scoring(self, name: &str) -> Self {
        Self { scored_name: Some(name.into()), ..self }
    }

    pub fn scored_split(&self) -> Option<SplitName> {
        SplitName::of(Path::new(self.scored_name.as_ref()?))
    }

    /// Keeps only the images to score: the validation split if there is one, else the training split.
    pub fn into_scored(self) -> Result<Self> {
        Ok(match self.val {
            Some(val) => Self { train: val?, val: None, ..self },
            None => self.scoring("train"),
        })
    }

    pub fn classes_with_images(&self) -> BTreeSet<usize> {
        let splits = std::iter::once(&self.train).chain(self.val.iter().flatten());
        splits.flat_map(|split| split.labels.iter().flatten()).map(|&label| label as usize).collect()
    }

    /// A class's name, or else its number.
    pub fn class_name(&self, class: usize) -> String {
        self.class_names.get(class).cloned().unwrap_or_else(|| class.to_string())
    }
}

/// Up to `count` evenly spaced indices below `len`.
pub fn spaced(len: usize, count: usize) -> impl Iterator<Item = usize> {
    (0..len).step_by(len.div_ceil(count).max(1))
}

/// The first few of `names`, for a message.
pub fn some_of(names: impl IntoIterator<Item = impl ToString>) -> String {
    const SHOWN: usize = 5;
    let mut names = names.into_iter();
    let shown = names.by_ref().take(SHOWN).map(|name| name.to_string()).collect::<Vec<_>>().join(", ");
    match names.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}
