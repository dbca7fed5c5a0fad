//! Choosing among the readings that a search found, and saying what the choice leaves out.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};

use super::layout::{Layout, Reading};
use super::{Nearness, Purpose, Search};
use crate::data::listing::Listing;
use crate::data::store::{Found, StoredSplit, some_of, spaced};
use crate::support::counted;

/// With more readings than this, nobody waits for them all to be opened and compared.
const MAX_COMPARED: usize = 12;
/// The images of each split that are compared to tell a copy, where reading them all would be slow.
const COMPARED_IMAGES: usize = 16;
/// The most folders that are listed to count the images that a reading leaves out.
const MAX_COUNTED_FOLDERS: usize = 4096;
/// Images elsewhere are a rival data set, not strays, from this share of the reading's size on.
const RIVAL_SHARE: f64 = 0.1;

impl Search {
    pub fn is_empty(&self) -> bool {
        self.readings.is_empty()
    }

    /// Why the nearest miss is no data set. Of equally near ones, the largest file is the likeliest.
    pub fn nearest_cause(&self) -> Option<&str> {
        let size = |path: &Path| fs::metadata(path).map_or(0, |file| file.len());
        let nearest = self.misses.iter().rev().max_by_key(|miss| (miss.nearness, size(&miss.path)));
        nearest.map(|miss| miss.cause.as_str())
    }

    /// Opens the one data set that was found. `subject` is what the user gave.
    pub fn choose(mut self, subject: &str, purpose: Purpose) -> Result<Found> {
        // Loose images are weighed against the other readings by their number, below.
        let is_loose = |reading: &Reading| matches!(reading.layout, Layout::Loose(_));
        if !self.readings.iter().all(is_loose) {
            self.readings.retain(|reading| !is_loose(reading));
        }
        // Of two copies, the one that needs no unpacking opens sooner.
        self.readings.sort_by_key(|reading| matches!(reading.layout, Layout::CifarArchive(..)));
        let mut found = match &self.readings[..] {
            [] => bail!("{}", self.nearest_cause().unwrap_or("there is no data set")),
            [only] => only.open(purpose)?,
            several => one_of_copies(several, purpose)?
                .ok_or_else(|| refusal(subject, several.iter().map(Reading::describe)))?,
        };
        self.account_for_other_images(subject, purpose, &mut found)?;
        self.account_for_misses(&mut found);
        found.warnings.append(&mut self.warnings);
        Ok(found)
    }

    fn account_for_other_images(&self, subject: &str, purpose: Purpose, found: &mut Found) -> Result<()> {
        let taken: Vec<&Path> = self.readings.iter().flat_map(Reading::image_folders).collect();
        let tally = ImageTally::of(&self.roots, &taken);
        let is_apart = |folder: &Path| !self.readings.iter().any(|reading| folder.starts_with(&reading.path));
        let apart: Vec<_> = tally.folders.iter().filter(|(folder, _)| is_apart(folder)).collect();
        let apart_count: usize = apart.iter().map(|(_, count)| count).sum();
        if !purpose.needs_labels()
            && apart_count > 1
            && apart_count as f64 >= RIVAL_SHARE * found.train.images.len() as f64
        {
            let rival = format!(
                "{} in {}",
                counted(apart_count, "image file"),
                some_of(apart.iter().map(|(folder, _)| folder.display()))
            );
            return Err(refusal(subject, [self.readings[0].describe(), rival]));
        }
        if !tally.folders.is_empty() {
            found.warnings.push(format!(
                "leaving out {}{} outside the training and validation splits, in {}",
                if tally.is_complete { "" } else { "at least " },
                counted(tally.folders.iter().map(|(_, count)| count).sum(), "image"),
                some_of(tally.folders.iter().map(|(folder, _)| folder.display()))
            ));
        }
        Ok(())
    }

    /// Files inside a reading's image folders are reported by whatever lists those folders.
    fn account_for_misses(&self, found: &mut Found) {
        let taken: Vec<&Path> = self.readings.iter().flat_map(Reading::image_folders).collect();
        for nearness in [Nearness::Archive, Nearness::UnreadFile] {
            let misses = self.misses.iter().filter(|miss| miss.nearness == nearness);
            let misses: Vec<_> =
                misses.filter(|miss| !taken.iter().any(|folder| miss.path.starts_with(folder))).collect();
            if let Some(first) = misses.first() {
                let cause = first.cause.split(". ").next().unwrap_or_default();
                found.warnings.push(format!("leaving out {}: {cause}", counted(misses.len(), "file")));
            }
        }
    }
}

fn refusal(subject: &str, readings: impl IntoIterator<Item = String>) -> anyhow::Error {
    const SHOWN: usize = 12;
    let mut lines: Vec<String> = readings.into_iter().collect();
    if let more @ 1.. = lines.len().saturating_sub(SHOWN) {
        lines.truncate(SHOWN);
        lines.push(format!("and {more} more"));
    }
    anyhow!(
        "`{subject}` could mean several data sets; give the path of one of them:\n  {}",
        lines.join("\n  ")
    )
}

/// The first of the readings, if all hold the same images. A copy of CIFAR that cannot be opened gives
/// way to one that can, since its form already says which set it is.
fn one_of_copies(readings: &[Reading], purpose: Purpose) -> Result<Option<Found>> {
    if readings.len() > MAX_COMPARED {
        return Ok(None);
    }
    let are_one_cifar =
        readings.iter().all(|reading| reading.cifar().is_some() && reading.cifar() == readings[0].cifar());
    let mut chosen: Option<Found> = None;
    let mut faults = Vec::new();
    for reading in readings {
        let compared_images = if reading.cifar().is_some() && readings[0].cifar().is_some() {
            usize::MAX
        } else {
            COMPARED_IMAGES
        };
        match (reading.open(purpose), &chosen) {
            (Err(error), _) if are_one_cifar => faults.push(error),
            (Ok(found), None) => chosen = Some(found),
            (Ok(found), Some(chosen)) if is_copy(chosen, &found, compared_images) => {}
            _ => return Ok(None),
        }
    }
    let Some(mut found) = chosen else { return Err(faults.remove(0)) };
    found.warnings.extend(faults.iter().map(|error| format!("leaving out 1 copy of the set: {error:#}")));
    Ok(Some(found))
}

fn is_copy(a: &Found, b: &Found, compared_images: usize) -> bool {
    let same_split = |a: &StoredSplit, b: &StoredSplit| {
        let same_image = |index| a.images.load(index).ok() == b.images.load(index).ok();
        a.images.len() == b.images.len()
            && a.labels == b.labels
            && spaced(a.images.len(), compared_images).all(same_image)
    };
    let same_validation = match (&a.val, &b.val) {
        (None, None) | (Some(Err(_)), Some(Err(_))) => true,
        (Some(Ok(a)), Some(Ok(b))) => same_split(a, b),
        _ => false,
    };
    same_validation && same_split(&a.train, &b.train)
}

/// The folders that hold image files, each with their number.
struct ImageTally {
    folders: Vec<(PathBuf, usize)>,
    is_complete: bool,
}

impl ImageTally {
    /// Of all that lies under `roots` but not under `taken`.
    fn of(roots: &[PathBuf], taken: &[&Path]) -> Self {
        let resolved = |folder: &Path| folder.canonicalize().unwrap_or_else(|_| folder.into());
        let mut seen: HashSet<PathBuf> = taken.iter().map(|folder| resolved(folder)).collect();
        let mut waiting: Vec<PathBuf> = roots.iter().rev().cloned().collect();
        let mut folders = Vec::new();
        for _ in 0..MAX_COUNTED_FOLDERS {
            let Some(folder) = waiting.pop() else { break };
            if !seen.insert(resolved(&folder)) {
                continue;
            }
            let listing = Listing::of(&folder).unwrap_or_default();
            if listing.images > 0 {
                folders.push((folder, listing.images));
            }
            waiting.extend(listing.folders.into_iter().rev());
        }
        Self { folders, is_complete: waiting.is_empty() }
    }
}
