//! From a path to the form that lies there. The path may be a set's folder, a parent of it or its archive.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::decode::looks_like_image;
use super::forms::{archive, cifar, folders, lmdb, parquet};
use super::listing::{Listing, Role, has_ending, lower_name, start_of};
use super::store::{Found, some_of};
use crate::support::suggestion;

/// Deep enough for Kaggle's ILSVRC/Data/CLS-LOC from the folder above its own.
const MAX_DEPTH: usize = 4;
/// How many folders the search below a path lists at one depth. More are classes, not data sets.
const MAX_FOLDERS: usize = 256;
/// How many files of a folder have their first bytes read.
const MAX_SNIFFED: usize = 4096;

/// A data set that has been recognised but not yet indexed.
pub enum Layout {
    CifarBatches(Vec<PathBuf>),
    CifarArchive(PathBuf),
    Lmdb {
        train: PathBuf,
        val: Option<PathBuf>,
    },
    Parquet {
        train: Vec<PathBuf>,
        val: Vec<PathBuf>,
    },
    Folders {
        train: PathBuf,
        val: Option<PathBuf>,
    },
    /// Whatever images lie under a folder.
    Loose(PathBuf),
}

impl Layout {
    pub fn open(self) -> Result<Found> {
        match self {
            Self::CifarBatches(files) => cifar::open(&files),
            Self::CifarArchive(path) => archive::open(&path),
            Self::Lmdb { train, val } => lmdb::open(&train, val.as_deref()),
            Self::Parquet { train, val } => parquet::open(&train, &val),
            Self::Folders { train, val } => folders::open_splits(&train, val.as_deref()),
            Self::Loose(folder) => folders::open_loose(&folder),
        }
    }

    fn is_cifar(&self) -> bool {
        matches!(self, Self::CifarBatches(_) | Self::CifarArchive(_))
    }
}

/// What a file's first bytes say it is.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Parquet,
    Lmdb,
    Archive,
    Image,
    Other,
}

impl Kind {
    fn of(path: &Path) -> std::io::Result<Self> {
        let start = start_of(path, 512)?;
        // The ending only decides for a damaged file, so that its own reader gets to say what is wrong.
        Ok(if start.starts_with(b"PAR1") || has_ending(path, &["parquet"]) {
            Self::Parquet
        } else if lmdb::has_magic(&start) || lower_name(path) == "data.mdb" {
            Self::Lmdb
        } else if archive::has_magic(&start) {
            Self::Archive
        } else if looks_like_image(&start) {
            Self::Image
        } else {
            Self::Other
        })
    }
}

pub fn locate(path: &Path) -> Result<Layout> {
    let name = path.display();
    match fs::metadata(path) {
        Ok(metadata) if metadata.is_dir() => locate_below(path),
        Ok(metadata) if !metadata.is_file() => bail!("{name} is neither a file nor a folder"),
        Ok(metadata) if metadata.len() == 0 => bail!("{name} is an empty file; fetch it again"),
        Ok(_) => match Kind::of(path).with_context(|| format!("cannot read {name}"))? {
            Kind::Parquet => Ok(Layout::Parquet { train: vec![path.into()], val: Vec::new() }),
            Kind::Lmdb => Ok(Layout::Lmdb { train: path.into(), val: None }),
            Kind::Archive => archive::check(path).map(|()| Layout::CifarArchive(path.into())),
            Kind::Image => bail!("{name} is a single image; give the folder that holds the images"),
            Kind::Other if cifar::is_batch(path) => bail!("{name} is one batch of CIFAR-10; give its folder"),
            Kind::Other => {
                bail!("{name} is not a data set: expected a folder, a CIFAR-10 archive, parquet or LMDB")
            }
        },
        Err(error) if error.kind() == ErrorKind::NotFound => bail!("{name} does not exist{}", nearby(path)),
        Err(error) => Err(error).with_context(|| format!("cannot read {name}")),
    }
}

/// A suggestion for a path that may be misspelt.
fn nearby(path: &Path) -> String {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    let Listing { folders, files } = Listing::of(parent.unwrap_or(Path::new("."))).unwrap_or_default();
    let names = folders.iter().chain(&files).filter_map(|path| path.file_name()?.to_str());
    let built_in = [super::SYNTHETIC, "cifar10", "imagenet", "lsun"].into_iter().filter(|_| parent.is_none());
    suggestion(&lower_name(path), names.chain(built_in))
}

/// The shallowest data set under `root`.
fn locate_below(root: &Path) -> Result<Layout> {
    let mut level = vec![root.to_owned()];
    let mut archives = Vec::new();
    for depth in 0..=MAX_DEPTH {
        let (mut found, mut below) = (Vec::new(), Vec::new());
        for path in level {
            let folder = match Folder::read(&path) {
                Ok(folder) => folder,
                Err(error) if depth == 0 => return Err(error),
                Err(_) => continue,
            };
            match folder.layout()? {
                Some(layout) => found.push((path, layout)),
                None => archives.extend(folder.files_of(Kind::Archive)),
            }
            below.extend(folder.listing.folders);
        }
        // CIFAR-10 is often there in several forms, which all hold the same images.
        if found.len() > 1 && !found.iter().all(|(_, layout)| layout.is_cifar()) {
            let paths = some_of(found.iter().map(|(path, _)| path.display()));
            bail!("{} holds several data sets; give one of them: {paths}", root.display());
        }
        if let Some((_, layout)) = found.into_iter().next() {
            return Ok(layout);
        }
        if below.len() > MAX_FOLDERS {
            break;
        }
        level = below;
    }
    if let Some(path) = archives.iter().find(|path| archive::check(path).is_ok()) {
        return Ok(Layout::CifarArchive(path.clone()));
    }
    if folders::holds_images(root)? {
        return Ok(Layout::Loose(root.into()));
    }
    // The largest archive is the one with the images, and its check says how to unpack it.
    if let Some(path) = archives.iter().max_by_key(|path| fs::metadata(path).map_or(0, |file| file.len())) {
        archive::check(path)?;
    }
    let state = if fs::read_dir(root)?.next().is_none() { "is an empty folder: it holds" } else { "holds" };
    bail!("{} {state} no images, CIFAR-10 batches, parquet files or LMDB", root.display())
}

/// A folder, and what its files are.
struct Folder {
    listing: Listing,
    kinds: Vec<Kind>,
}

impl Folder {
    fn read(path: &Path) -> Result<Self> {
        let listing = Listing::of(path)?;
        let kinds = (listing.files.iter().enumerate())
            .map(|(place, file)| match has_ending(file, &["parquet"]) {
                true => Kind::Parquet,
                false if place < MAX_SNIFFED => Kind::of(file).unwrap_or(Kind::Other),
                false => Kind::Other,
            })
            .collect();
        Ok(Self { listing, kinds })
    }

    fn files_of(&self, kind: Kind) -> Vec<PathBuf> {
        let files = self.listing.files.iter().zip(&self.kinds);
        files.filter(|(_, known)| **known == kind).map(|(file, _)| file.clone()).collect()
    }

    /// The data set that this very folder is, if any.
    fn layout(&self) -> Result<Option<Layout>> {
        let batches: Vec<_> =
            self.listing.files.iter().filter(|file| cifar::is_batch(file)).cloned().collect();
        if !batches.is_empty() {
            return Ok(Some(Layout::CifarBatches(batches)));
        }
        if let Some(train) = self.files_of(Kind::Lmdb).into_iter().next() {
            return Ok(Some(Layout::Lmdb { train, val: None }));
        }
        // A stray table of metadata must not hide the split folders beside it.
        if let Some(layout) = self.split_folders()? {
            return Ok(Some(layout));
        }
        let mut tables = self.files_of(Kind::Parquet);
        tables.retain(|file| lower_name(file) != "metadata.parquet");
        if tables.is_empty() {
            return Ok(None);
        }
        let of =
            |role| -> Vec<PathBuf> { tables.iter().filter(|file| Role::of(file) == role).cloned().collect() };
        let first_of =
            |roles: &[Option<Role>]| roles.iter().map(|&role| of(role)).find(|files| !files.is_empty());
        let val = first_of(&[Some(Role::Validation), Some(Role::Test)]).unwrap_or_default();
        Ok(Some(match first_of(&[Some(Role::Train), None]) {
            Some(train) => Layout::Parquet { train, val },
            None => Layout::Parquet { train: val, val: Vec::new() },
        }))
    }

    /// A folder for each split, holding images, parquet files or an LMDB.
    fn split_folders(&self) -> Result<Option<Layout>> {
        let folders = &self.listing.folders;
        let of = |role: Role| -> Vec<&PathBuf> {
            let exact: Vec<_> =
                folders.iter().filter(|folder| Role::of_word(&lower_name(folder)) == Some(role)).collect();
            if !exact.is_empty() {
                return exact;
            }
            // A word within a name only counts among few folders: `bullet_train` is a class of ImageNet.
            let few = folders.len() <= 4;
            folders
                .iter()
                .filter(|folder| Role::of(folder) == Some(role) && (few || folder.join("data.mdb").exists()))
                .collect()
        };
        let train = match of(Role::Train)[..] {
            [] => return Ok(None),
            [train] => train,
            ref several => bail!(
                "there are several training sets; give one of them: {}",
                some_of(several.iter().map(|path| path.display()))
            ),
        };
        let val = of(Role::Validation).into_iter().chain(of(Role::Test)).next();
        let inside = |folder: Option<&PathBuf>, kind| {
            folder
                .and_then(|folder| Self::read(folder).ok())
                .map_or(Vec::new(), |folder| folder.files_of(kind))
        };
        let contents = Self::read(train)?;
        let tables = contents.files_of(Kind::Parquet);
        Ok(if let Some(train) = contents.files_of(Kind::Lmdb).into_iter().next() {
            Some(Layout::Lmdb { train, val: inside(val, Kind::Lmdb).into_iter().next() })
        } else if folders::holds_images(train)? {
            Some(Layout::Folders { train: train.clone(), val: val.cloned() })
        } else if !tables.is_empty() {
            Some(Layout::Parquet { train: tables, val: inside(val, Kind::Parquet) })
        } else if let Some(path) = contents.files_of(Kind::Archive).first() {
            // Half-way through unpacking ImageNet, `train` holds a tar for each class.
            archive::check(path).map(|()| None)?
        } else if contents.listing.files.is_empty() && val.is_some() && !self.is_annotations() {
            bail!("{} holds no images", train.display())
        } else {
            None
        })
    }

    /// Kaggle's ImageNet has a second `train` and `val`, full of XML.
    fn is_annotations(&self) -> bool {
        let first = self.listing.folders.first();
        first.is_some_and(|path| path.ancestors().take(3).any(|folder| lower_name(folder) == "annotations"))
    }
}
