//! A data set that has been recognised but not yet indexed.

use std::path::{Path, PathBuf};
use std::slice;

use anyhow::{Result, anyhow, bail};

use crate::data::entry::lower_name;
use crate::data::forms::table::{self, TableForm};
use crate::data::forms::{archive, cifar, folders, lmdb, scored_folder};
use crate::data::request::Purpose;
use crate::data::store::Found;

/// Where one split lies.
#[derive(Clone)]
pub enum Part {
    Images(PathBuf),
    Tables(TableForm, Vec<PathBuf>),
    Lmdb(PathBuf),
    /// Plainly a split, but one that cannot be used, for this reason.
    Unusable(String),
}

pub enum Layout {
    CifarBatches(cifar::Set, Vec<PathBuf>),
    CifarArchive(cifar::Set),
    /// A file that the user gave, which may be one of a series.
    OneTable(TableForm),
    /// The training split, or the only split, and the validation split.
    Splits(Part, Option<Part>),
    /// Whatever images lie under a folder.
    Loose,
}

/// One way to take something on disk as a data set.
pub struct CandidateSet {
    pub path: PathBuf,
    pub layout: Layout,
    /// The file or folder whose name says which split is scored: the validation split's, or else the only one's.
    pub scored: PathBuf,
    /// Set if training images lie beside those that this candidate takes.
    pub fault: Option<String>,
}

impl CandidateSet {
    pub fn new(path: &Path, layout: Layout) -> Self {
        Self { path: path.into(), layout, scored: path.into(), fault: None }
    }

    pub fn open(&self, purpose: Purpose) -> Result<Found> {
        let mut found = match purpose {
            Purpose::Evaluation => self.open_scored()?,
            _ => self.open_splits(purpose != Purpose::Unlabelled)?,
        };
        found.path = Some(self.path.clone());
        if !matches!(found.val, Some(Err(_))) {
            found.scored_name.get_or_insert_with(|| lower_name(&self.scored));
        }
        found.train.faults.extend(self.fault.clone().filter(|_| purpose != Purpose::Evaluation));
        Ok(found)
    }

    /// Indexes only the images to score, if the form lets them be read alone.
    fn open_scored(&self) -> Result<Found> {
        let (scored, train) = match &self.layout {
            Layout::CifarBatches(set, files) => return cifar::open_scored(*set, files),
            Layout::CifarArchive(set) => return archive::open(*set, &self.path)?.into_scored(),
            Layout::OneTable(form) => {
                return table::open_scored(*form, slice::from_ref(&self.path), None, false);
            }
            Layout::Loose => return scored_folder::open(&self.path, None),
            Layout::Splits(train, Some(val)) => (val, Some(train)),
            Layout::Splits(only, None) => (only, None),
        };
        match (scored, train) {
            (Part::Images(folder), Some(Part::Images(train))) => scored_folder::open(folder, Some(train)),
            (Part::Images(folder), _) => scored_folder::open(folder, None),
            (Part::Tables(form, files), Some(Part::Tables(_, train))) => {
                table::open_scored(*form, files, Some(&train[0]), true)
            }
            (Part::Tables(form, files), _) => table::open_scored(*form, files, None, true),
            (Part::Lmdb(database), _) => lmdb::open(database, None),
            (Part::Unusable(cause), _) => bail!("{cause}"),
        }
    }

    fn open_splits(&self, finds_classes: bool) -> Result<Found> {
        let (train, val) = match &self.layout {
            Layout::CifarBatches(set, files) => return cifar::open(*set, files),
            Layout::CifarArchive(set) => return archive::open(*set, &self.path),
            Layout::OneTable(form) => return table::open(*form, slice::from_ref(&self.path), &[], false),
            Layout::Loose => return folders::open_loose(&self.path, finds_classes),
            Layout::Splits(train, val) => (train, val),
        };
        let mut found = match (train, val) {
            (Part::Images(train), Some(Part::Images(val))) => {
                folders::open_splits(train, Some(val), finds_classes)
            }
            (Part::Images(train), _) => folders::open_splits(train, None, finds_classes),
            (Part::Tables(form, train), Some(Part::Tables(other, val))) if form == other => {
                table::open(*form, train, val, true)
            }
            (Part::Tables(form, train), _) => table::open(*form, train, &[], true),
            (Part::Lmdb(train), Some(Part::Lmdb(val))) => lmdb::open(train, Some(val)),
            (Part::Lmdb(train), _) => lmdb::open(train, None),
            (Part::Unusable(cause), _) => bail!("{cause}"),
        }?;
        let why_unread = |val: &Part| match val {
            Part::Unusable(cause) => anyhow!("{cause}"),
            _ => anyhow!(
                "{} is in another form than the training split; store both alike",
                self.scored.display()
            ),
        };
        found.val = found.val.or_else(|| val.as_ref().map(why_unread).map(Err));
        Ok(found)
    }

    pub fn cifar(&self) -> Option<cifar::Set> {
        match self.layout {
            Layout::CifarBatches(set, _) | Layout::CifarArchive(set) => Some(set),
            _ => None,
        }
    }

    /// The path to give `--data`, and the form, for a message that names several candidates.
    pub fn describe(&self) -> String {
        let form = match &self.layout {
            Layout::CifarBatches(set, _) => format!("{set} batches"),
            Layout::CifarArchive(set) => format!("an archive of {set}"),
            Layout::OneTable(form) => form.to_string(),
            Layout::Splits(Part::Lmdb(train), _) => format!("the LMDB {}", train.display()),
            Layout::Splits(Part::Tables(form, train), _) => format!("{form}, from {}", train[0].display()),
            Layout::Splits(Part::Images(train), _) => format!("images, training on {}", train.display()),
            Layout::Splits(Part::Unusable(_), _) => "not usable as it is".into(),
            Layout::Loose => "image files".into(),
        };
        format!("{} ({form})", self.path.display())
    }
}
