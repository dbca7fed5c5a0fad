//! The training or validation images of a set, under a limit and a view.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use image::RgbImage;
use rand::Rng;
use rand::seq::SliceRandom;
use sha2::{Digest, Sha256};

use super::read_ahead::ReadAhead;
use super::store::{Blocks, StoredSplit};
use super::view::View;
use crate::support::ranks::Ranks;

/// Images by index. Clones share the index.
#[derive(Clone)]
pub struct Split {
    /// "training" or "validation".
    pub(super) name: &'static str,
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
    pub(super) fn new(
        name: &'static str,
        stored: Arc<StoredSplit>,
        view: View,
        limit: Option<usize>,
    ) -> Self {
        let len = stored.images.len();
        let kept = match (limit, &stored.labels) {
            (Some(limit), Some(labels)) if limit < len && in_class_order(labels) => {
                spread(labels, limit).into()
            }
            _ => (0..len.min(limit.unwrap_or(len)) as u32).collect(),
        };
        Self { name, view, stored, kept, augment: true, outputs: None, part: (0, 1) }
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
    #[allow(clippy::len_without_is_empty)]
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
    /// window of blocks. So each block is read once, and only one window is in memory. That would leave
    /// few classes in a batch if the blocks go by class, so such a store is read image by image.
    pub(super) fn shuffled(&self, rng: &mut impl Rng) -> Result<Vec<u32>> {
        let whole_shuffle = |rng: &mut _| {
            let mut order: Vec<u32> = (0..self.len() as u32).collect();
            order.shuffle(rng);
            Ok(order)
        };
        let Some(Blocks { runs, window }) = self.stored.images.blocks() else { return whole_shuffle(rng) };
        let kept_before = |run: usize| match runs.get(run) {
            Some(&(start, _)) => self.kept.partition_point(|&index| (index as usize) < start) as u32,
            None => self.len() as u32,
        };
        let mut blocks: Vec<_> = (0..runs.len())
            .map(|run| (kept_before(run)..kept_before(run + 1), runs[run].1))
            .filter(|(indices, _)| !indices.is_empty())
            .collect();
        let exceeds_window = blocks.iter().map(|(_, bytes)| bytes).sum::<u64>() > window;
        if exceeds_window && self.go_by_class(blocks.iter().map(|(indices, _)| indices.clone())) {
            self.stored.images.allow_any_order(&self.kept)?;
            return whole_shuffle(rng);
        }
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
        Ok(order)
    }

    /// Whether two images of one block share their class clearly more often than any two images do.
    fn go_by_class(&self, blocks: impl Iterator<Item = Range<u32>>) -> bool {
        const MARGIN: f64 = 1.2;
        // The pairs of images that share a class, and all pairs.
        let pairs_in = |indices: Range<u32>| {
            let pairs = |images: usize| images as f64 * (images as f64 - 1.0);
            let mut per_class = HashMap::new();
            indices.clone().for_each(|index| *per_class.entry(self.label(index as usize)).or_insert(0) += 1);
            (per_class.into_values().map(pairs).sum::<f64>(), pairs(indices.len()))
        };
        let (alike, all) = pairs_in(0..self.len() as u32);
        let overall = alike / all;
        let (alike, all) =
            blocks.map(pairs_in).fold((0.0, 0.0), |sum, more| (sum.0 + more.0, sum.1 + more.1));
        let within = alike / all;
        // The second test serves where one class has most images, so that most pairs are alike in any order.
        within > MARGIN * overall || MARGIN * (1.0 - within) < 1.0 - overall
    }

    /// Feeds `hash` with the size under `limit`, the labels, and the images' checksums if `with_checksums` is set.
    pub(super) fn identify(&self, hash: &mut Sha256, limit: Option<usize>, with_checksums: bool) {
        let images = &self.stored.images;
        hash.update((images.len().min(limit.unwrap_or(usize::MAX)) as u64).to_le_bytes());
        let checksums = if with_checksums { images.checksums() } else { Vec::new() };
        if checksums.len() < images.len() {
            images.identify(hash);
        }
        checksums.iter().for_each(|checksum| hash.update(checksum.to_le_bytes()));
        for &label in self.stored.labels.iter().flatten() {
            hash.update(self.output_for(label).to_le_bytes());
        }
    }
}

/// Whether each class lies in one or a few long runs, so that the first images would miss most classes.
fn in_class_order(labels: &[u32]) -> bool {
    labels.is_sorted() || labels.chunk_by(|a, b| a == b).count() <= labels.len() / 4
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
