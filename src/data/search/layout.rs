//! A data set that has been recognised but not yet indexed.

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};

use super::Purpose;
use crate::data::forms::table::{self, TableForm};
use crate::data::forms::{archive, cifar, folders, lmdb};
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
    Folders {
        train: PathBuf,
        val: Doubtful<Option<PathBuf>>,
    },
    /// Whatever images lie under a folder.
    Loose(PathBuf),
    /// Plainly a data set, but one that cannot be used, for this reason.
    Refused(String),
}

/// One way to take something on disk as a data set.
pub struct Reading {
    pub path: PathBuf,
    pub layout: Layout,
    /// What this reading leaves out or finds missing.
    pub warnings: Vec<String>,
}

impl Reading {
    pub fn new(path: &Path, layout: Layout) -> Self {
        Self { path: path.into(), layout, warnings: Vec::new() }
    }

    pub fn open(&self, purpose: Purpose) -> Result<Found> {
        let finds_classes = purpose != Purpose::Unlabelled;
        let mut found = match &self.layout {
            Layout::CifarBatches(set, files) => cifar::open(*set, files),
            Layout::CifarArchive(set, path) => archive::open(*set, path),
            Layout::Lmdb { train, val } => lmdb::open(train, val.as_deref()),
            Layout::Tables { form, train, val } => {
                table::open(*form, train, val.as_deref().unwrap_or_default())
            }
            Layout::Folders { train, val } => {
                folders::open_splits(train, val.as_ref().ok().and_then(Option::as_deref), finds_classes)
            }
            Layout::Loose(folder) => folders::open_loose(folder, finds_classes),
            Layout::Refused(cause) => bail!("{cause}"),
        }?;
        if let Layout::Tables { val: Err(doubt), .. } | Layout::Folders { val: Err(doubt), .. } = &self.layout
        {
            found.val = Some(Err(anyhow!("{doubt}")));
        }
        found.path = Some(self.path.clone());
        found.warnings.extend_from_slice(&self.warnings);
        Ok(found)
    }

    pub fn cifar(&self) -> Option<cifar::Set> {
        match self.layout {
            Layout::CifarBatches(set, _) | Layout::CifarArchive(set, _) => Some(set),
            _ => None,
        }
    }

    /// The folders whose image files this reading takes.
    pub fn image_folders(&self) -> Vec<&Path> {
        match &self.layout {
            Layout::Folders { train, val } => {
                std::iter::once(train).chain(val.iter().flatten()).map(AsRef::as_ref).collect()
            }
            Layout::Loose(folder) => vec![folder],
            _ => Vec::new(),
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
            Layout::Folders { train, .. } => format!("images, training on {}", train.display()),
            Layout::Loose(_) => "image files".into(),
            Layout::Refused(_) => "not usable as it is".into(),
        };
        format!("{} ({form})", self.path.display())
    }
}
