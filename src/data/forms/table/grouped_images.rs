//! Images that can only be read together with the rest of their group, so the groups used last stay in memory.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use anyhow::{Context, Result, anyhow, ensure};
use image::RgbImage;
use sha2::{Digest, Sha256};

use super::groups::{Group, MAX_ROWS, PlacedGroup, Rows};
use super::single_rows::SingleRows;
use crate::data::decode::decode;
use crate::data::entry::start_of;
use crate::data::store::{Blocks, CHECKED_BYTES, Images, spaced};
use crate::support::interrupt;

/// A group's images, or why they cannot be had. Threads that want the same group wait for one read.
type Loaded = Arc<OnceLock<Result<Rows, String>>>;

pub struct GroupedImages {
    groups: Vec<PlacedGroup>,
    rows: usize,
    /// How many bytes of groups are shuffled together.
    window: u64,
    /// Groups by number, the latest used first.
    cache: Mutex<VecDeque<(usize, Loaded)>>,
    /// Set once the rows are wanted in any order.
    single_rows: OnceLock<Result<SingleRows, String>>,
}

impl GroupedImages {
    pub fn new(window: u64) -> Self {
        Self { groups: Vec::new(), rows: 0, window, cache: Mutex::default(), single_rows: OnceLock::new() }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Appends the groups of one file.
    pub fn add(&mut self, path: &Path, groups: Vec<Group>) -> Result<()> {
        let path: Arc<Path> = path.into();
        let first = self.rows;
        for group in groups {
            let start = self.rows;
            self.rows += group.rows;
            ensure!(
                self.rows <= MAX_ROWS,
                "{} takes the split beyond the limit of {MAX_ROWS} rows",
                path.display()
            );
            self.groups.push(PlacedGroup {
                group,
                path: Arc::clone(&path),
                start,
                start_in_file: start - first,
            });
        }
        Ok(())
    }

    fn bytes(&self) -> u64 {
        self.groups.iter().map(|placed| placed.group.bytes).sum()
    }

    fn group_of(&self, index: usize) -> usize {
        self.groups.partition_point(|group| group.start <= index) - 1
    }

    fn cached(&self, number: usize) -> Loaded {
        let mut cache = self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        let place = cache.iter().position(|(known, _)| *known == number);
        let loaded =
            place.and_then(|place| cache.remove(place)).map_or_else(Loaded::default, |(_, loaded)| loaded);
        cache.push_front((number, Arc::clone(&loaded)));
        if place.is_none() {
            // A little more than a window, and two groups at least, since threads straddle a window's end.
            let mut held = 0;
            let fitting = cache.iter().take_while(|(number, _)| {
                held += self.groups[*number].group.bytes;
                held <= self.window + self.window / 4
            });
            let keep = fitting.count().max(2);
            cache.truncate(keep);
        }
        loaded
    }
}

impl Images for GroupedImages {
    fn len(&self) -> usize {
        self.rows
    }

    fn name(&self, index: usize) -> String {
        let placed = &self.groups[self.group_of(index)];
        format!("{}, row {}", placed.path.display(), placed.start_in_file + index - placed.start + 1)
    }

    fn load(&self, index: usize) -> Result<RgbImage> {
        let number = self.group_of(index);
        let placed = &self.groups[number];
        if let Some(Ok(single_rows)) = self.single_rows.get()
            && let Some(bytes) = single_rows.read(index, &placed.path)
        {
            return decode(&bytes?);
        }
        let loaded = self.cached(number);
        let rows = loaded
            .get_or_init(|| placed.read().map_err(|error| format!("cannot read its group of rows: {error}")));
        let rows = rows.as_ref().map_err(|cause| anyhow!("{cause}"))?;
        let bytes = rows.get(index - placed.start).and_then(Option::as_ref);
        decode(bytes.context(
            "the row holds no image bytes. If it has only a path, give --data the folder of those images",
        )?)
    }

    fn identify(&self, hash: &mut Sha256) {
        for PlacedGroup { group, .. } in &self.groups {
            hash.update(
                [group.rows as u64, group.bytes, group.stored_bytes].map(u64::to_le_bytes).as_flattened(),
            );
        }
        for number in spaced(self.groups.len(), 16) {
            hash.update(start_of(&self.groups[number].path, 1 << 16).unwrap_or_default());
        }
    }

    fn checksums(&self) -> Vec<u32> {
        let step = self.bytes().div_ceil(CHECKED_BYTES).max(1) as usize;
        let rows = self.groups.iter().step_by(step).flat_map(|placed| placed.read().unwrap_or_default());
        rows.map(|image| crc32fast::hash(&image.unwrap_or_default())).collect()
    }

    fn blocks(&self) -> Option<Blocks> {
        let runs = self.groups.iter().map(|placed| (placed.start, placed.group.bytes));
        (self.bytes() > self.window).then(|| Blocks { runs: runs.collect(), window: self.window })
    }

    fn allow_any_order(&self, indices: &[u32]) -> Result<()> {
        let make = || SingleRows::of(&self.groups, indices).map_err(|error| format!("{error:#}"));
        let Err(cause) = self.single_rows.get_or_init(make) else { return Ok(()) };
        interrupt::check()?;
        Err(anyhow!("{cause}"))
    }
}
