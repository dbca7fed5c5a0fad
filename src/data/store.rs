//! What every on-disk form provides: images by index, and their labels.

use anyhow::Result;
use image::RgbImage;
use sha2::Sha256;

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

    /// Set if images are only cheap to read together with their neighbours.
    fn blocks(&self) -> Option<Blocks> {
        None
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
pub struct Stored {
    pub images: Box<dyn Images>,
    pub labels: Option<Vec<u32>>,
}

/// A data set as it is stored.
pub struct Found {
    pub description: String,
    pub classes: usize,
    pub train: Stored,
    /// A fault here is kept for later, because only classifiers mind it.
    pub val: Option<Result<Stored>>,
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
