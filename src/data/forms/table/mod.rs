//! Files that each hold many encoded images, perhaps with labels: parquet, Arrow and WebDataset's shards.
//!
//! Each form's reader indexes a file as groups of rows. `groups.rs` streams those groups, in the same way
//! for all three.

mod arrow;
mod columns;
mod groups;
mod parquet;
mod shards;

use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rayon::prelude::*;

use self::groups::{Group, GroupedImages, guarded};
use crate::data::labels::lacking;
use crate::data::listing::{has_ending, refuse_lfs_pointer, start_of};
use crate::data::split_name::SplitName;
use crate::data::store::{Found, StoredSplit, some_of};
use crate::support::counted;

/// A split of up to this size is shuffled as a whole, and a larger one in windows of this size.
/// It is fixed, because the order of the images must not depend on the machine.
const WINDOW_BYTES: u64 = 256 << 20;
const MAX_CLASSES: i64 = 1 << 20;
const MAX_INFO_BYTES: u64 = 16 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum TableForm {
    Parquet,
    Arrow,
    Shards,
}

impl fmt::Display for TableForm {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Parquet => "parquet",
            Self::Arrow => "Arrow",
            Self::Shards => "WebDataset",
        })
    }
}

impl TableForm {
    pub const ALL: [Self; 3] = [Self::Parquet, Self::Arrow, Self::Shards];

    /// A shard is not told by its start or its ending, which are those of any tar.
    pub fn of_magic(start: &[u8]) -> Option<Self> {
        let is_parquet = start.starts_with(b"PAR1");
        is_parquet.then_some(Self::Parquet).or(arrow::has_magic(start).then_some(Self::Arrow))
    }

    pub fn of_ending(path: &Path) -> Option<Self> {
        let is_parquet = has_ending(path, &["parquet"]);
        is_parquet.then_some(Self::Parquet).or(has_ending(path, &["arrow"]).then_some(Self::Arrow))
    }

    /// Why a sound table is no set of images. Nothing is said here about one that cannot be read.
    pub fn lacks_images(self, path: &Path) -> Option<String> {
        let columns = guarded(|| match self {
            Self::Parquet => parquet::columns(path),
            Self::Arrow => arrow::columns(path),
            Self::Shards => bail!("a shard has no columns"),
        });
        let cause = columns::choose(&columns.ok()?).err()?;
        Some(format!("{} is a table, but {cause}", path.display()))
    }

    /// Gives `take` each row of the column `text`, with one group of rows in memory at a time.
    pub fn read_texts(self, path: &Path, take: &mut dyn FnMut(&str) -> Result<()>) -> Result<()> {
        self.read(path, || match self {
            Self::Parquet => parquet::read_texts(path, take),
            Self::Arrow => arrow::read_texts(path, take),
            Self::Shards => bail!("a shard has no columns"),
        })
    }

    fn read<T>(self, path: &Path, read: impl FnOnce() -> Result<T>) -> Result<T> {
        let outcome = refuse_lfs_pointer(path).and_then(|()| guarded(read));
        outcome.with_context(|| format!("cannot read the {self} file {}", path.display()))
    }

    fn index(self, path: &Path) -> Result<TableFile> {
        self.read(path, || match self {
            Self::Parquet => parquet::index(path),
            Self::Arrow => arrow::index(path),
            Self::Shards => shards::index(path),
        })
    }
}

/// One file's index.
pub struct TableFile {
    groups: Vec<Group>,
    /// Each row's label as the file has it, or why it has none.
    labels: Result<Vec<Option<i64>>, String>,
    /// Empty unless the file names its classes.
    class_names: Vec<String>,
    /// What the file holds that is not read: the number of such things, and what one is called.
    left_out: Vec<(usize, &'static str)>,
}

/// The files of one split, joined.
pub struct TableSplit {
    pub stored: StoredSplit,
    why_unlabelled: Option<String>,
    class_names: Vec<String>,
    warnings: Vec<String>,
}

pub fn open(form: TableForm, train_files: &[PathBuf], val_files: &[PathBuf]) -> Result<Found> {
    let TableSplit { stored: train, why_unlabelled, mut class_names, mut warnings } =
        split(form, train_files, WINDOW_BYTES)?;
    let known: BTreeSet<u32> = train.labels.iter().flatten().copied().collect();
    let val = val_files.first().map(|first| {
        let mut val = split(form, val_files, WINDOW_BYTES)?;
        warnings.append(&mut val.warnings);
        if known.is_empty() {
            return Ok(StoredSplit { labels: None, ..val.stored });
        }
        ensure_same_classes((&train_files[0], &class_names), (first, &val.class_names))?;
        let labels = val.stored.labels.as_ref().with_context(|| val.why_unlabelled.unwrap_or_default())?;
        let unknown: BTreeSet<_> = labels.iter().filter(|label| !known.contains(label)).collect();
        if unknown.is_empty() { Ok(val.stored) } else { Err(lacking(unknown)) }
    });
    let classes = known.last().map_or(0, |&last| last as usize + 1);
    if classes > 0 && !class_names.is_empty() && class_names.len() != classes {
        warnings.push(format!(
            "{} names {}, but the training labels run from 0 to {}",
            train_files[0].display(),
            counted(class_names.len(), "class"),
            classes - 1
        ));
    }
    class_names.truncate(if class_names.len() < classes { 0 } else { classes });
    Ok(Found { classes, class_names, why_unlabelled, warnings, ..Found::new(form.to_string(), train, val) })
}

/// One split to score. It has all the classes that its files name, even those without images.
pub fn open_scored(form: TableForm, files: &[PathBuf]) -> Result<Found> {
    let TableSplit { stored, why_unlabelled, mut class_names, mut warnings } =
        split(form, files, WINDOW_BYTES)?;
    let labelled_classes = stored.labels.iter().flatten().max().map_or(0, |&last| last as usize + 1);
    if !class_names.is_empty() && class_names.len() < labelled_classes {
        warnings.push(format!(
            "{} names {}, but its labels run from 0 to {}",
            files[0].display(),
            counted(class_names.len(), "class"),
            labelled_classes - 1
        ));
        class_names.clear();
    }
    let classes = labelled_classes.max(class_names.len());
    Ok(Found { classes, class_names, why_unlabelled, warnings, ..Found::new(form.to_string(), stored, None) })
}

/// Two files that both name their classes must number them alike.
fn ensure_same_classes(a: (&Path, &[String]), b: (&Path, &[String])) -> Result<()> {
    if let Some((class, (ours, theirs))) =
        a.1.iter().zip(b.1).enumerate().find(|(_, (ours, theirs))| ours != theirs)
    {
        bail!(
            "class {class} is `{ours}` in {} and `{theirs}` in {}; write both with one list of classes",
            a.0.display(),
            b.0.display()
        );
    }
    Ok(())
}

/// `paths` is not empty. One row without a label leaves the split without labels.
pub fn split(form: TableForm, paths: &[PathBuf], window: u64) -> Result<TableSplit> {
    let files: Vec<_> = paths.par_iter().map(|path| form.index(path)).collect();
    let files = files.into_iter().collect::<Result<Vec<_>>>()?;
    let class_names = files[0].class_names.clone();
    let mut warnings = left_out(&files, &paths[0]);
    let mut images = GroupedImages::new(window);
    let mut labels = Ok(Vec::new());
    for (path, file) in paths.iter().zip(files) {
        ensure_same_classes((&paths[0], &class_names), (path, &file.class_names))?;
        images.add(path, file.groups)?;
        match (&mut labels, class_numbers(path, file.labels)?) {
            (Ok(labels), Ok(more)) => labels.extend(more),
            (Ok(_), Err(cause)) => labels = Err(format!("{} {cause}", path.display())),
            (Err(_), _) => {}
        }
    }
    ensure!(images.rows() > 0, "there are no rows in {}", some_of(paths.iter().map(|path| path.display())));
    warnings.extend(contradicted_size(&paths[0], images.rows()));
    let why_unlabelled = labels.as_ref().err().cloned();
    let stored = StoredSplit { images: Box::new(images), labels: labels.ok() };
    Ok(TableSplit { stored, why_unlabelled, class_names, warnings })
}

/// The labels as classes, or why they are none. Hugging Face marks secret test labels as -1.
fn class_numbers(path: &Path, labels: Result<Vec<Option<i64>>, String>) -> Result<Result<Vec<u32>, String>> {
    if let Some(label) = labels.iter().flatten().flatten().find(|&&label| label >= MAX_CLASSES) {
        bail!(
            "{} has the label {label}, beyond the limit of {MAX_CLASSES} classes; number the classes from 0",
            path.display()
        );
    }
    Ok(labels.and_then(|labels| {
        let classes: Vec<u32> = labels.iter().filter_map(|&label| u32::try_from(label?).ok()).collect();
        match labels.len() - classes.len() {
            0 => Ok(classes),
            missing => {
                Err(format!("has missing or negative labels in {missing} of its {} rows", labels.len()))
            }
        }
    }))
}

fn left_out(files: &[TableFile], first: &Path) -> Vec<String> {
    let all = || files.iter().flat_map(|file| &file.left_out).filter(|(count, _)| *count > 0);
    let nouns: BTreeSet<&str> = all().map(|&(_, noun)| noun).collect();
    let warning = |noun| {
        let count = all().filter(|(_, other)| *other == noun).map(|(count, _)| count).sum();
        format!("leaving out {} in the split that begins with {}", counted(count, noun), first.display())
    };
    nouns.into_iter().map(warning).collect()
}

/// A warning if the description that Hugging Face or timm puts beside a split gives it another size.
fn contradicted_size(first: &Path, rows: usize) -> Option<String> {
    let role = SplitName::of(first).or_else(|| SplitName::of(first.parent()?))?;
    [("dataset_info.json", "num_examples"), ("_info.json", "num_samples")].into_iter().find_map(
        |(name, key)| {
            let path = first.with_file_name(name);
            let info: serde_json::Value =
                serde_json::from_slice(&start_of(&path, MAX_INFO_BYTES).ok()?).ok()?;
            let (name, split) = info["splits"]
                .as_object()?
                .iter()
                .find(|(name, _)| SplitName::of_word(name) == Some(role))?;
            let promised = split[key].as_u64().filter(|&promised| promised != rows as u64)?;
            Some(format!("{} gives `{name}` {promised} images, but its files hold {rows}", path.display()))
        },
    )
}
