//! A data set that has been recognised but not yet indexed.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};

use super::Purpose;
use crate::data::forms::table::{self, TableForm};
use crate::data::forms::{archive, cifar, folders, lmdb, scored_folder};
use crate::data::listing::lower_name;
use crate::data::split_name::SplitName;
use crate::data::store::Found;

/// Where a split lies, or why that is in doubt. Only a classifier minds a doubt about validation.
pub type Doubtful<T> = Result<T, String>;

pub enum Layout {
    CifarBatches(cifar::Set, Vec<PathBuf>),
    CifarArchive(cifar::Set, PathBuf),
    Lmdb {
        train: PathBuf,
        val: Option<PathBuf>,
    },
    Tables {
        form: TableForm,
        train: Vec<PathBuf>,
        val: Doubtful<Vec<PathBuf>>,
    },
    /// A file that the user gave, which may be one of a series.
    OneTable(TableForm, PathBuf),
    Folders {
        train: PathBuf,
        val: Doubtful<Option<PathBuf>>,
    },
    /// Whatever images lie under a folder.
    Loose(PathBuf),
    /// Plainly a data set, but one that cannot be used, for this reason.
    Refused(String),
}

impl Layout {
    /// The validation split's folder, or its first file.
    pub fn validation(&self) -> Option<&Path> {
        match self {
            Self::Folders { val: Ok(val), .. } | Self::Lmdb { val, .. } => val.as_deref(),
            Self::Tables { val: Ok(files), .. } => files.first().map(AsRef::as_ref),
            _ => None,
        }
    }

    /// The name that says which split is scored. For evaluation it may be that of the only split.
    fn scored_name(&self, for_evaluation: bool) -> Option<String> {
        let only_split = match self {
            Self::Folders { train, .. } | Self::Loose(train) | Self::OneTable(_, train) => {
                Some(train.as_path())
            }
            Self::Tables { train, .. } => Some(train[0].as_path()),
            _ => None,
        };
        let path = self.validation().or(only_split.filter(|_| for_evaluation))?;
        let named = if path.is_file() && SplitName::of(path).is_none() { path.parent()? } else { path };
        Some(lower_name(named))
    }

    /// Indexes only the images to score, if the form lets them be read alone.
    fn open_scored(&self) -> Result<Found> {
        match self {
            Self::CifarBatches(set, files) => cifar::open_scored(*set, files),
            Self::CifarArchive(set, path) => archive::open(*set, path)?.into_scored(),
            Self::Lmdb { train, .. } => lmdb::open(train, None),
            Self::Tables { val: Err(cause), .. }
            | Self::Folders { val: Err(cause), .. }
            | Self::Refused(cause) => {
                bail!("{cause}")
            }
            Self::Tables { form, train, val: Ok(val) } if val.is_empty() => {
                table::open_scored(*form, train, None, true)
            }
            Self::Tables { form, train, val: Ok(val) } => {
                table::open_scored(*form, val, Some(&train[0]), true)
            }
            Self::OneTable(form, file) => table::open_scored(*form, std::slice::from_ref(file), None, false),
            Self::Folders { train, val: Ok(Some(val)) } => scored_folder::open(val, Some(train)),
            Self::Folders { train: folder, val: Ok(None) } | Self::Loose(folder) => {
                scored_folder::open(folder, None)
            }
        }
    }

    fn open_splits(&self, finds_classes: bool) -> Result<Found> {
        let mut found = match self {
            Self::CifarBatches(set, files) => cifar::open(*set, files),
            Self::CifarArchive(set, path) => archive::open(*set, path),
            Self::Lmdb { train, val } => lmdb::open(train, val.as_deref()),
            Self::Tables { form, train, val } => {
                table::open(*form, train, val.as_deref().unwrap_or_default(), true)
            }
            Self::OneTable(form, file) => table::open(*form, std::slice::from_ref(file), &[], false),
            Self::Folders { train, val } => {
                folders::open_splits(train, val.as_ref().ok().and_then(Option::as_deref), finds_classes)
            }
            Self::Loose(folder) => folders::open_loose(folder, finds_classes),
            Self::Refused(cause) => bail!("{cause}"),
        }?;
        if let Self::Tables { val: Err(doubt), .. } | Self::Folders { val: Err(doubt), .. } = self {
            found.val = Some(Err(anyhow!("{doubt}")));
        }
        Ok(found)
    }
}

/// One way to take something on disk as a data set.
pub struct Reading {
    pub path: PathBuf,
    pub layout: Layout,
    /// Set if training images lie beside those that this reading takes.
    pub fault: Option<String>,
}

impl Reading {
    pub fn new(path: &Path, layout: Layout) -> Self {
        Self { path: path.into(), layout, fault: None }
    }

    pub fn open(&self, purpose: Purpose) -> Result<Found> {
        let mut found = match purpose {
            Purpose::Evaluation => self.layout.open_scored()?,
            _ => self.layout.open_splits(purpose != Purpose::Unlabelled)?,
        };
        found.path = Some(self.path.clone());
        found.scored_name =
            found.scored_name.or_else(|| self.layout.scored_name(purpose == Purpose::Evaluation));
        found.train.faults.extend(self.fault.clone().filter(|_| purpose != Purpose::Evaluation));
        Ok(found)
    }

    pub fn cifar(&self) -> Option<cifar::Set> {
        match self.layout {
            Layout::CifarBatches(set, _) | Layout::CifarArchive(set, _) => Some(set),
            _ => None,
        }
    }

    /// The path to give `--data`, and the form, for a message that names several readings.
    pub fn describe(&self) -> String {
        let first =
            |files: &[PathBuf]| files.first().map_or(String::new(), |file| file.display().to_string());
        let form = match &self.layout {
            Layout::CifarBatches(set, _) => format!("{set} batches"),
            Layout::CifarArchive(set, _) => format!("an archive of {set}"),
            Layout::Lmdb { train, .. } => format!("the LMDB {}", train.display()),
            Layout::Tables { form, train, .. } => format!("{form}, from {}", first(train)),
            Layout::OneTable(form, _) => form.to_string(),
            Layout::Folders { train, .. } => format!("images, training on {}", train.display()),
            Layout::Loose(_) => "image files".into(),
            Layout::Refused(_) => "not usable as it is".into(),
        };
        format!("{} ({form})", self.path.display())
    }
}
