//! The training or validation images of a set, under a limit and a view.

use std::sync::Arc;

use anyhow::Result;
use image::RgbImage;
use rand::Rng;
use rand::seq::SliceRandom;
use sha2::{Digest, Sha256};

use super::read_ahead::ReadAhead;
use super::store::{Blocks, StoredSplit, in_class_order};
use super::{Unreadable, View};
use crate::support::ranks::Ranks;

/// Images by index. Clones share the index.
#[derive(Clone)]
pub struct Split {
    /// "training" or "validation".
    pub(super) role: &'static str,
    view: View,
    stored: Arc<StoredSplit>,
    /// The stored indices that the limit keeps, ascending.
    kept: Arc<[u32]>,
    /// Whether training batches are cropped at random and flipped, in a view that does so.
    augment: bool,
    /// The network's output for each stored label, if a class list gives them.
    outputs: Option<Arc<[u32]>>,
    /// Which part of each batch is read, and of how many.
    pub(super) part: (usize, usize),
}

impl Split {
    pub(super) fn new(role: &'static str, stored: StoredSplit, view: View, limit: Option<usize>) -> Self {
        let len = stored.images.len();
        let kept = match (limit, &stored.labels) {
            (Some(limit), Some(labels)) if limit < len && in_class_order(labels) => {
                spread(labels, limit).into()
            }
            _ => (0..len.min(limit.unwrap_or(len)) as u32).collect(),
        };
        Self { role, view, stored: Arc::new(stored), kept, augment: true, outputs: None, part: (0, 1) }
    }

    pub(super) fn with_augmentation(self, augment: bool) -> Self {
        Self { augment, ..self }
    }

    pub(super) fn with_outputs(self, outputs: Option<&[u32]>) -> Self {
        Self { outputs: outputs.map(Arc::from), ..self }
    }

    /// The same images, in batches that hold only this rank's share of theirs.
    pub fn for_rank(&self, ranks: &Ranks) -> Self {
        Self { part: (ranks.index(), ranks.count()), ..self.clone() }
    }

    /// The number of images, which is never zero.
    pub fn len(&self) -> usize {
        self.kept.len()
    }

    pub fn view(&self) -> View {
        self.view
    }

    /// The file, key or row that an image comes from.
    pub fn name_of(&self, index: usize) -> String {
        self.stored.images.name(self.kept[index] as usize)
    }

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

    /// What `inspect` makes of each image's index and pixels, in order.
    pub(super) fn each<T: Send + 'static>(
        &self,
        inspect: impl Fn(usize, Result<RgbImage>) -> T + Send + Sync + 'static,
    ) -> ReadAhead<T> {
        let split = self.clone();
        ReadAhead::new(rayon::current_num_threads(), self.len() as u64, move |index| {
            inspect(index as usize, split.load(index as usize))
        })
    }

    pub(super) fn load(&self, index: usize) -> Result<RgbImage> {
        self.stored.images.load(self.kept[index] as usize)
    }

    pub(super) fn label(&self, index: usize) -> Option<u32> {
        self.stored.labels.as_ref().map(|labels| self.output_for(labels[self.kept[index] as usize]))
    }

    fn output_for(&self, stored_label: u32) -> u32 {
        self.outputs.as_ref().map_or(stored_label, |outputs| outputs[stored_label as usize])
    }

    /// Writes the view of one image, augmented by `chance` if there is any.
    pub(super) fn render(&self, index: usize, chance: Option<u64>, out: &mut [u8]) -> Result<()> {
        let image = self.stored.images.load_for(self.kept[index] as usize, self.view.short_side())?;
        self.view.render(&image, chance.filter(|_| self.augment), out)
    }

    /// Every index once, in random order.
    ///
    /// A store that reads whole blocks has its blocks shuffled, and then its images within each
    /// window of blocks. So each block is read once, and only one window is in memory.
    pub(super) fn shuffled(&self, rng: &mut impl Rng) -> Vec<u32> {
        let Some(Blocks { runs, window }) = self.stored.images.blocks() else {
            let mut order: Vec<u32> = (0..self.len() as u32).collect();
            order.shuffle(rng);
            return order;
        };
        let kept_before = |run: usize| match runs.get(run) {
            Some(&(start, _)) => self.kept.partition_point(|&index| (index as usize) < start) as u32,
            None => self.len() as u32,
        };
        let mut blocks: Vec<_> = (0..runs.len())
            .map(|run| (kept_before(run)..kept_before(run + 1), runs[run].1))
            .filter(|(indices, _)| !indices.is_empty())
            .collect();
        blocks.shuffle(rng);
        let mut order = Vec::with_capacity(self.len());
        let mut window_start = 0;
        let mut held = 0;
        for (indices, bytes) in blocks {
            if held + bytes > window {
                order[window_start..].shuffle(rng);
                (window_start, held) = (order.len(), 0);
            }
            order.extend(indices);
            held += bytes;
        }
        order[window_start..].shuffle(rng);
        order
    }

    pub(super) fn identify(&self, hash: &mut Sha256) {
        hash.update((self.len() as u64).to_le_bytes());
        self.stored.images.identify(hash);
        for &label in self.stored.labels.iter().flatten() {
            hash.update(self.output_for(label).to_le_bytes());
        }
    }
}

/// The first image of each class, then the second of each, and so on up to `count`.
fn spread(labels: &[u32], count: usize) -> Vec<u32> {
    let mut seen = vec![0u32; labels.iter().max().map_or(0, |&last| last as usize + 1)];
    let mut ranked: Vec<(u32, u32)> = (0..)
        .zip(labels)
        .map(|(index, &label)| {
            seen[label as usize] += 1;
            (seen[label as usize], index)
        })
        .collect();
    ranked.select_nth_unstable(count);
    let mut kept: Vec<u32> = ranked[..count].iter().map(|&(_, index)| index).collect();
    kept.sort_unstable();
    kept
}
