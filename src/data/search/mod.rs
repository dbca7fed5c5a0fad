//! From a path or a name to the one data set that it means.
//!
//! The search lists every *candidate*: each way in which something at or below the path is a data set. It also
//! keeps the *misses*, which look like data and cannot be read. `choice.rs` then takes the one candidate, refuses
//! if there are two, or gives the largest miss as the cause.

mod choice;
mod folder;
mod layout;
pub mod named;
mod splits;

use std::collections::{HashSet, VecDeque};
use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use self::folder::Folder;
use self::layout::{CandidateSet, Layout, Part};
use super::entry::lower_name;
use super::forms::archive::{self, Contents};
use super::forms::table::TableForm;
use super::forms::{cifar, image_files};
use super::kind::Kind;
use super::listing::Listing;
use super::request::{Purpose, SYNTHETIC};
use super::split_name::SplitName;
use super::{hub, own};
use crate::support::suggestion;

/// Deep enough for a table in the hub's cache, from the folder above Hugging Face's own.
const MAX_DEPTH: usize = 7;
/// A folder with more folders than this holds classes, not data sets.
const MAX_SUBFOLDERS: usize = 256;
/// The most folders that one search lists. LSUN's export has millions.
const MAX_FOLDERS: usize = 2048;

#[derive(Default)]
pub struct Search {
    /// Whether a validation or test split is a data set without a training split beside it.
    for_evaluation: bool,
    /// The name of the split to score, if the user gave one.
    eval_split: Option<String>,
    candidates: Vec<CandidateSet>,
    /// Each with why it is no data set.
    misses: Vec<(PathBuf, String)>,
    /// The folders with image files that no candidate has claimed, each with their number.
    other_images: Vec<(PathBuf, usize)>,
    /// With links resolved, so that nothing is found twice.
    visited: HashSet<PathBuf>,
}

impl Search {
    pub fn new(purpose: Purpose, eval_split: Option<&str>) -> Self {
        Self {
            for_evaluation: purpose == Purpose::Evaluation,
            eval_split: eval_split.map(str::to_lowercase),
            ..Self::default()
        }
    }

    /// Adds all candidates in a file or folder.
    pub fn add(&mut self, path: &Path) -> Result<()> {
        let name = path.display();
        match fs::metadata(path) {
            Ok(_) if !self.visit(path) => Ok(()),
            Ok(metadata) if metadata.is_dir() => self.add_tree(path),
            Ok(metadata) if !metadata.is_file() => bail!("{name} is neither a file nor a folder"),
            Ok(metadata) if metadata.len() == 0 => bail!("{name} is an empty file; fetch it again"),
            Ok(_) => self.add_file(path),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!("{name} does not exist{}", nearby(path))
            }
            Err(error) => Err(error).with_context(|| format!("cannot read {name}")),
        }
    }

    /// Whether this is the first visit to `path`.
    fn visit(&mut self, path: &Path) -> bool {
        self.visited.insert(path.canonicalize().unwrap_or_else(|_| path.into()))
    }

    fn add_file(&mut self, path: &Path) -> Result<()> {
        let name = path.display();
        let layout = match Kind::of(path).with_context(|| format!("cannot read {name}"))? {
            Kind::Table(form) => Layout::OneTable(form),
            Kind::Lmdb => Layout::Splits(Part::Lmdb(path.into()), None),
            Kind::Archive => match archive::identify(path)? {
                Contents::Cifar(set) => Layout::CifarArchive(set),
                Contents::Shard => Layout::OneTable(TableForm::Shards),
                Contents::Other { advice, .. } => bail!(advice),
            },
            Kind::CifarBatch(set) if self.for_evaluation => Layout::CifarBatches(set, vec![path.into()]),
            Kind::CifarBatch(set) => bail!("{name} is one batch of {set}; give its folder"),
            Kind::Image => bail!("{name} is a single image; give the folder that holds the images"),
            Kind::Other => bail!("{name} is not a form that flextrain reads; {FORMS}"),
        };
        let scored = path.parent().filter(|_| SplitName::of(path).is_none()).unwrap_or(path).into();
        self.candidates.push(CandidateSet { scored, ..CandidateSet::new(path, layout) });
        Ok(())
    }

    fn add_tree(&mut self, root: &Path) -> Result<()> {
        if hub::is_blob_store(root) {
            bail!(
                "{} holds all splits of a Hugging Face set under no names; give the folder above it",
                root.display()
            );
        }
        let earlier_candidates = self.candidates.len();
        let mut queue = VecDeque::from([(root.to_owned(), 0)]);
        let mut listed = 0;
        while let Some((path, depth)) = queue.pop_front().filter(|_| listed < MAX_FOLDERS) {
            listed += 1;
            let folder = match Folder::read(&path) {
                Ok(folder) => folder,
                Err(error) if depth == 0 => return Err(error),
                Err(_) => continue,
            };
            let unclaimed = self.add_folder(&folder);
            // Classes that are too many to search have an image each, at least.
            let images = folder.images + if unclaimed.len() > MAX_SUBFOLDERS { unclaimed.len() } else { 0 };
            if images > 0 {
                self.other_images.push((path, images));
            }
            if depth < MAX_DEPTH && unclaimed.len() <= MAX_SUBFOLDERS {
                queue.extend(
                    unclaimed.into_iter().filter(|below| self.visit(below)).map(|below| (below, depth + 1)),
                );
            }
        }
        if self.candidates.len() > earlier_candidates {
            return Ok(());
        }
        if image_files::holds_images(root)? {
            let place = hub::current_snapshot(root).unwrap_or_else(|| root.into());
            self.candidates.push(CandidateSet::new(&place, Layout::Loose));
        } else {
            self.misses.push((root.into(), nothing_in(root)));
        }
        Ok(())
    }

    /// Adds what this very folder is, and returns the folders in it that are no part of that.
    fn add_folder(&mut self, folder: &Folder) -> Vec<PathBuf> {
        for set in [cifar::Set::Ten, cifar::Set::Hundred] {
            let files = folder.files_of(Kind::CifarBatch(set));
            if !files.is_empty() {
                self.candidates.push(CandidateSet::new(&folder.path, Layout::CifarBatches(set, files)));
            }
        }
        for train in folder.files_of(Kind::Lmdb) {
            self.candidates.push(CandidateSet::new(&folder.path, Layout::Splits(Part::Lmdb(train), None)));
        }
        let eval_split = self.eval_split.as_deref();
        let (candidates, claimed) = splits::among_folders(folder, self.for_evaluation, eval_split);
        self.candidates.extend(candidates);
        self.candidates.extend(
            TableForm::ALL.into_iter().filter_map(|form| splits::among_files(folder, form, eval_split)),
        );
        for (path, set) in &folder.cifar_archives {
            self.candidates.push(CandidateSet::new(path, Layout::CifarArchive(*set)));
        }
        self.misses.extend_from_slice(&folder.unusable);
        folder.folders.iter().filter(|below| !claimed.contains(below)).cloned().collect()
    }
}

const FORMS: &str = "these are: folders of JPEG, PNG, WebP, BMP, TIFF, GIF, PPM or PGM images, CIFAR's batches, parquet \
                     or Arrow tables, WebDataset shards and LMDB";

fn nothing_in(folder: &Path) -> String {
    let name = folder.display();
    let below = Listing::of(folder).unwrap_or_default().folders;
    if own::is_output(folder) || below.iter().any(|below| own::is_output(below)) {
        format!("{name} holds what flextrain wrote (runs, sample grids or figures), and no data set")
    } else if fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_none()) {
        format!("{name} is an empty folder")
    } else {
        format!("{name} holds nothing in a form that flextrain reads; {FORMS}")
    }
}

/// A suggestion for a path that may be misspelt.
fn nearby(path: &Path) -> String {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    let Listing { folders, files, .. } = Listing::of(parent.unwrap_or(Path::new("."))).unwrap_or_default();
    let names = folders.iter().chain(&files).filter_map(|path| path.file_name()?.to_str());
    let built_in = [SYNTHETIC, "cifar10", "imagenet", "lsun"].into_iter().filter(|_| parent.is_none());
    suggestion(&lower_name(path), names.chain(built_in))
}
