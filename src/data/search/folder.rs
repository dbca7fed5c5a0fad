//! One folder, with its files sorted by what they are.

use std::path::{Path, PathBuf};

use anyhow::Result;

use crate::data::entry::has_text_ending;
use crate::data::forms::archive::{self, Contents};
use crate::data::forms::cifar;
use crate::data::forms::table::TableForm;
use crate::data::kind::Kind;
use crate::data::listing::Listing;

/// After this many files that are images or nothing known, a folder's other files go by their endings.
const MAX_FRUITLESS_READS: usize = 256;

#[derive(Default)]
pub struct Folder {
    pub path: PathBuf,
    pub folders: Vec<PathBuf>,
    pub images: usize,
    /// Batches, tables, shards and databases.
    files: Vec<(PathBuf, Kind)>,
    pub cifar_archives: Vec<(PathBuf, cifar::Set)>,
    /// Archives that would have to be unpacked and tables without images, each with what to say of it.
    pub unusable: Vec<(PathBuf, String)>,
    /// Archives that cannot be read far enough to tell what they hold, each with the fault.
    damaged_archives: Vec<(PathBuf, String)>,
}

impl Folder {
    pub fn read(path: &Path) -> Result<Self> {
        let Listing { folders, files, images } = Listing::of(path)?;
        let mut folder = Self { path: path.into(), folders, images, ..Self::default() };
        let mut fruitless_reads = 0;
        for file in files {
            let kind = match TableForm::of_ending(&file) {
                None if fruitless_reads >= MAX_FRUITLESS_READS
                    && file.extension().is_none_or(|ending| ending != "tar") =>
                {
                    continue;
                }
                _ => Kind::guess(&file),
            };
            let is_note = has_text_ending(&file);
            fruitless_reads += usize::from(!is_note && matches!(kind, Kind::Image | Kind::Other));
            folder.add(file, kind);
        }
        folder.place_damaged_archives();
        Ok(folder)
    }

    /// Among shards, a damaged archive is taken for one, so that its split is refused and not just smaller.
    fn place_damaged_archives(&mut self) {
        let shard = Kind::Table(TableForm::Shards);
        if self.files_of(shard).is_empty() {
            self.unusable.append(&mut self.damaged_archives);
        } else {
            self.files.extend(self.damaged_archives.drain(..).map(|(file, _)| (file, shard)));
            self.files.sort_by(|a, b| a.0.cmp(&b.0));
        }
    }

    fn add(&mut self, file: PathBuf, kind: Kind) {
        match kind {
            Kind::Other => {}
            Kind::Image => self.images += 1,
            Kind::Archive => match archive::identify(&file) {
                Ok(Contents::Cifar(set)) => self.cifar_archives.push((file, set)),
                Ok(Contents::Shard) => self.files.push((file, Kind::Table(TableForm::Shards))),
                Ok(Contents::Other { advice, .. }) => self.unusable.push((file, advice)),
                Err(error) => self.damaged_archives.push((file, format!("{error:#}"))),
            },
            // A table of captions or labels is no data set, and must not hide the images beside it.
            Kind::Table(form) => match form.lacks_images(&file) {
                Some(cause) => self.unusable.push((file, cause)),
                None => self.files.push((file, kind)),
            },
            Kind::CifarBatch(_) | Kind::Lmdb => self.files.push((file, kind)),
        }
    }

    pub fn files_of(&self, kind: Kind) -> Vec<PathBuf> {
        self.files.iter().filter(|(_, known)| *known == kind).map(|(file, _)| file.clone()).collect()
    }
}
