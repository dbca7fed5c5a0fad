//! Which images go into which batch.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};

use super::Split;
use super::read_ahead::ReadAhead;
use crate::support::{parallel, seed};

/// So many unreadable images in a row mean that the disk has gone, not that a file is damaged.
const MAX_REPLACEMENTS: usize = 100;

/// Images as a model takes them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Batch {
    /// (image, row, column, RGB).
    pub pixels: Vec<u8>,
    /// One for each image; zeros if the set has no labels.
    pub labels: Vec<u32>,
    /// Outside training this is 0 if every image of the batch was unreadable.
    pub len: usize,
    /// Indices in the split that this batch skipped.
    pub unreadable: Vec<usize>,
}

impl Batch {
    fn push(&mut self, split: &Split, index: usize, chance: Option<u64>) -> Result<()> {
        let start = self.pixels.len();
        self.pixels.resize(start + image_bytes(split), 0);
        if let Err(error) = split.render(index, chance, &mut self.pixels[start..]) {
            self.pixels.truncate(start);
            self.unreadable.push(index);
            return Err(error);
        }
        self.labels.push(split.label(index).unwrap_or(0));
        self.len += 1;
        Ok(())
    }

    fn append(&mut self, other: Self) {
        self.pixels.extend(other.pixels);
        self.labels.extend(other.labels);
        self.unreadable.extend(other.unreadable);
        self.len += other.len;
    }
}

fn image_bytes(split: &Split) -> usize {
    split.view().side().pow(2) * 3
}

/// Batches that are decoded ahead of their use. Each thread makes a slice of every batch, so two
/// batches wait in memory however many threads there are.
pub struct Batches {
    slices: ReadAhead<Result<Batch>>,
    slices_per_batch: usize,
}

impl Batches {
    /// `fill` adds the images for some slots of a numbered batch.
    fn new(
        split: &Split,
        count: u64,
        batch_size: usize,
        fill: impl Fn(u64, Range<usize>, &mut Batch) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        let (part, parts) = split.part;
        let own_slots = parallel::share(part, parts, batch_size);
        let threads = rayon::current_num_threads().min(own_slots.len()).max(1);
        let image_bytes = image_bytes(split);
        let slices = ReadAhead::new(threads, count.saturating_mul(threads as u64), move |job| {
            let number = job / threads as u64;
            let slice = (job % threads as u64) as usize;
            let within_own = parallel::share(slice, threads, own_slots.len());
            let slots = own_slots.start + within_own.start..own_slots.start + within_own.end;
            // The other slices are appended to the first.
            let room = if slice == 0 { own_slots.len() } else { slots.len() };
            let mut batch = Batch { pixels: Vec::with_capacity(room * image_bytes), ..Batch::default() };
            fill(number, slots, &mut batch).map(|()| batch)
        });
        Self { slices, slices_per_batch: threads }
    }
}

impl Iterator for Batches {
    type Item = Result<Batch>;

    fn next(&mut self) -> Option<Result<Batch>> {
        self.slices.by_ref().take(self.slices_per_batch).map(|slice| slice?).reduce(|batch, slice| {
            let mut batch = batch?;
            batch.append(slice?);
            Ok(batch)
        })
    }
}

impl Split {
    /// Endless augmented batches, from number `first` (counting from 0).
    ///
    /// A batch depends only on the seed, the batch size and its number. An epoch is a fresh shuffle
    /// cut into full batches, the last wrapping round. An unreadable image gives way to one from
    /// further on in the epoch.
    pub fn training_batches(&self, seed: u64, batch_size: usize, first: u64) -> Batches {
        let batch_size = batch_size.max(1);
        let per_epoch = self.len().div_ceil(batch_size) as u64;
        let epochs = Epochs { split: self.clone(), seed, recent: Mutex::default() };
        Batches::new(self, u64::MAX, batch_size, move |number, slots, batch| {
            let number = first + number;
            let order = epochs.order(number / per_epoch)?;
            let batch_key = seed::key(seed, "augment", number);
            for slot in slots {
                let place = (number % per_epoch) as usize * batch_size + slot;
                let chance = Some(seed::key(batch_key, "", slot as u64));
                let mut push =
                    |place: usize| batch.push(&epochs.split, order[place % order.len()] as usize, chance);
                let outcome = push(place);
                if outcome.is_err()
                    && !(0..MAX_REPLACEMENTS).any(|next| push(place + batch_size + next).is_ok())
                {
                    let name = epochs.split.name_of(order[place % order.len()] as usize);
                    return outcome
                        .with_context(|| format!("cannot read {name}, nor any image tried in its place"));
                }
            }
            Ok(())
        })
    }

    /// Each readable image once, in order and without augmentation. The last batch may be short.
    pub fn ordered_batches(&self, batch_size: usize) -> Batches {
        self.batches_of((0..self.len() as u32).collect(), batch_size)
    }

    /// Like [`Self::ordered_batches`], over a random sample of `count` images in random order.
    pub fn sampled_batches(&self, seed: u64, count: usize, batch_size: usize) -> Batches {
        match self.shuffled(&mut seed::rng(seed, "sample", 0)) {
            Ok(order) => self.batches_of(order.into_iter().take(count).collect(), batch_size),
            Err(error) => Batches { slices: ReadAhead::failed(error), slices_per_batch: 1 },
        }
    }

    fn batches_of(&self, order: Vec<u32>, batch_size: usize) -> Batches {
        let split = self.clone();
        let batch_size = batch_size.min(order.len()).max(1);
        Batches::new(
            self,
            order.len().div_ceil(batch_size) as u64,
            batch_size,
            move |number, slots, batch| {
                for &index in slots.filter_map(|slot| order.get(number as usize * batch_size + slot)) {
                    // The batch itself lists what it had to leave out.
                    let _ = batch.push(&split, index as usize, None);
                }
                Ok(())
            },
        )
    }
}

/// The order of each epoch, made once and shared by the threads.
struct Epochs {
    split: Split,
    seed: u64,
    recent: Mutex<VecDeque<(u64, Arc<[u32]>)>>,
}

impl Epochs {
    fn order(&self, epoch: u64) -> Result<Arc<[u32]>> {
        let mut recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, order)) = recent.iter().find(|(known, _)| *known == epoch) {
            return Ok(Arc::clone(order));
        }
        let order: Arc<[u32]> = self.split.shuffled(&mut seed::rng(self.seed, "shuffle", epoch))?.into();
        // Threads can be on either side of an epoch's end.
        recent.truncate(1);
        recent.push_front((epoch, Arc::clone(&order)));
        Ok(order)
    }
}
