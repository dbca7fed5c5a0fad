//! Skipping the images that cannot be decoded, and keeping their tally.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Result, ensure};
use image::RgbImage;
use serde::{Deserialize, Serialize};

use super::split::Split;
use crate::support::warn;

/// The unreadable images met so far in each split. It goes into checkpoints, so that a resumed run
/// neither names nor counts one twice.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Unreadable(BTreeMap<String, BTreeSet<usize>>);

/// Whether a run stops when `unreadable` of a split's `images` are.
pub fn too_many(unreadable: usize, images: usize) -> bool {
    unreadable * 100 > images
}

impl Unreadable {
    /// Names each of these skipped images that is new, and fails past 1% of the split.
    pub fn record(&mut self, split: &Split, skipped: &[usize]) -> Result<()> {
        skipped.iter().try_for_each(|&index| self.add(split, index))
    }

    /// The number of different images, over all splits.
    pub fn count(&self) -> usize {
        self.0.values().map(BTreeSet::len).sum()
    }

    fn add(&mut self, split: &Split, index: usize) -> Result<()> {
        let known = self.0.entry(split.name.to_owned()).or_default();
        if known.insert(index) {
            let cause = split.load(index).err().map_or(String::new(), |error| format!(": {error:#}"));
            warn(format_args!("skipping {}{cause}", split.name_of(index)));
        }
        ensure!(
            !too_many(known.len(), split.len()),
            "more than 1% of the {} images cannot be read ({} of {} so far); `flextrain data PATH` lists \
             them all, to be replaced or removed",
            split.name,
            known.len(),
            split.len()
        );
        Ok(())
    }
}

impl Split {
    /// Every readable image at its own size, decoded ahead. The others are named and left out, and
    /// there is an error once they pass 1%.
    pub fn native_images(&self) -> impl Iterator<Item = Result<RgbImage>> + Send + use<> {
        let split = self.clone();
        let mut unreadable = Unreadable::default();
        self.each(|_, image| image.ok()).enumerate().filter_map(move |(index, image)| match image {
            Ok(None) => unreadable.add(&split, index).err().map(Err),
            other => other.transpose(),
        })
    }
}
