//! Choosing among the candidates that a search found.

use std::fs;
use std::path::Path;

use anyhow::{Result, anyhow, bail};

use super::Search;
use super::layout::{CandidateSet, Layout};
use crate::data::request::Purpose;
use crate::data::store::{Found, StoredSplit, some_of, spaced};

/// With more candidates than this, nobody waits for them all to be opened and compared.
const MAX_COMPARED: usize = 12;
/// The images of each split that are compared to tell a copy, where reading them all would be slow.
const COMPARED_IMAGES: usize = 16;
/// Images elsewhere are a rival data set, not strays, from this share of the candidate's size on.
const RIVAL_SHARE: f64 = 0.1;

impl Search {
    pub fn is_empty(&self) -> bool {
        self.candidates.is_empty()
    }

    /// Why the likeliest miss is no data set. That is the largest file, and a folder comes last.
    pub fn nearest_cause(&self) -> Option<&str> {
        let size = |path: &Path| fs::metadata(path).ok().filter(|file| file.is_file()).map(|file| file.len());
        self.misses.iter().rev().max_by_key(|(path, _)| size(path)).map(|(_, cause)| cause.as_str())
    }

    /// Opens the one data set that was found. `subject` is what the user gave.
    pub fn choose(mut self, subject: &str, purpose: Purpose) -> Result<Found> {
        // Loose images are weighed against the other candidates by their number, below.
        let is_loose = |candidate: &CandidateSet| matches!(candidate.layout, Layout::Loose);
        if !self.candidates.iter().all(is_loose) {
            self.candidates.retain(|candidate| !is_loose(candidate));
        }
        // Of two copies, the one that needs no unpacking opens sooner.
        self.candidates.sort_by_key(|candidate| matches!(candidate.layout, Layout::CifarArchive(..)));
        let found = match &self.candidates[..] {
            [] => bail!("{}", self.nearest_cause().unwrap_or("there is no data set")),
            [only] => only.open(purpose)?,
            several => one_of_copies(several, purpose)?
                .ok_or_else(|| refusal(subject, several.iter().map(CandidateSet::describe)))?,
        };
        if !purpose.needs_labels() && !self.candidates.iter().all(is_loose) {
            self.refuse_rival_images(subject, &found)?;
        }
        Ok(found)
    }

    /// Where no labels are needed, image files outside every candidate may be what the user meant.
    fn refuse_rival_images(&self, subject: &str, found: &Found) -> Result<()> {
        let is_apart =
            |folder: &Path| !self.candidates.iter().any(|candidate| folder.starts_with(&candidate.path));
        let apart: Vec<_> = self.other_images.iter().filter(|(folder, _)| is_apart(folder)).collect();
        let count: usize = apart.iter().map(|(_, count)| count).sum();
        if count > 1 && count as f64 >= RIVAL_SHARE * found.train.images.len() as f64 {
            let rival =
                format!("image files in {}", some_of(apart.iter().map(|(folder, _)| folder.display())));
            return Err(refusal(subject, [self.candidates[0].describe(), rival]));
        }
        Ok(())
    }
}

fn refusal(subject: &str, candidates: impl IntoIterator<Item = String>) -> anyhow::Error {
    const SHOWN: usize = 12;
    let mut lines: Vec<String> = candidates.into_iter().collect();
    if let more @ 1.. = lines.len().saturating_sub(SHOWN) {
        lines.truncate(SHOWN);
        lines.push(format!("and {more} more"));
    }
    anyhow!(
        "`{subject}` could mean several data sets; give the path of one of them:\n  {}",
        lines.join("\n  ")
    )
}

/// The first of the candidates, if all hold the same images. A damaged copy of CIFAR gives way to a
/// whole one, since its form already says which set it is.
fn one_of_copies(candidates: &[CandidateSet], purpose: Purpose) -> Result<Option<Found>> {
    if candidates.len() > MAX_COMPARED {
        return Ok(None);
    }
    let are_one_cifar = candidates
        .iter()
        .all(|candidate| candidate.cifar().is_some() && candidate.cifar() == candidates[0].cifar());
    let mut chosen: Option<Found> = None;
    let mut incomplete = Vec::new();
    let mut errors = Vec::new();
    for candidate in candidates {
        let compared_images = if candidate.cifar().is_some() && candidates[0].cifar().is_some() {
            usize::MAX
        } else {
            COMPARED_IMAGES
        };
        match (candidate.open(purpose), &chosen) {
            (Err(error), _) if are_one_cifar => errors.push(error),
            (Ok(found), _) if are_one_cifar && !found.train.faults.is_empty() => incomplete.push(found),
            (Ok(found), None) => chosen = Some(found),
            (Ok(found), Some(chosen)) if is_copy(chosen, &found, compared_images) => {}
            _ => return Ok(None),
        }
    }
    chosen.or(incomplete.into_iter().next()).map(Some).ok_or_else(|| errors.remove(0))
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
