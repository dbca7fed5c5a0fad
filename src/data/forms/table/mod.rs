//! Files that each hold many encoded images, perhaps with labels: parquet, Arrow and WebDataset's shards.
//!
//! Each form's reader indexes a file as groups of rows. `grouped_images.rs` streams those groups, in the same
//! way for all three.

mod arrow;
mod arrow_messages;
mod columns;
mod grouped_images;
mod groups;
mod parquet;
mod shards;
mod single_rows;

use std::collections::BTreeSet;
use std::fmt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rayon::prelude::*;

use self::grouped_images::GroupedImages;
use self::groups::{TableFile, guarded};
use crate::data::entry::{has_ending, lower_name, refuse_lfs_pointer, start_of};
use crate::data::labels::lacking;
use crate::data::series;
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
        is_parquet.then_some(Self::Parquet).or(arrow_messages::has_magic(start).then_some(Self::Arrow))
    }

    pub fn of_ending(path: &Path) -> Option<Self> {
        let is_parquet = has_ending(path, &["parquet"]);
        is_parquet.then_some(Self::Parquet).or(has_ending(path, &["arrow"]).then_some(Self::Arrow))
    }

    /// Why a valid table is no set of images. Nothing is said here about one that cannot be read.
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
        let mut row = 0u64;
        let mut take = |text: Option<&str>| {
            row += 1;
            text.context("its `text` is null").and_then(&mut *take).with_context(|| format!("row {row}"))
        };
        self.read(path, || match self {
            Self::Parquet => parquet::read_texts(path, &mut take),
            Self::Arrow => arrow::read_texts(path, &mut take),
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

/// The files of one split, joined.
pub struct TableSplit {
    pub stored: StoredSplit,
    why_unlabelled: Option<String>,
    labelling: Labelling,
}

/// What a file's labels stand for.
struct Labelling {
    path: PathBuf,
    class_names: Vec<String>,
    prefix: String,
}

impl Labelling {
    fn of(path: &Path, file: &TableFile) -> Self {
        Self { path: path.into(), class_names: file.class_names.clone(), prefix: file.label_prefix.clone() }
    }

    /// Two files must take their labels from the same field, and number the classes that they name alike.
    fn check_against(&self, other: &Self) -> Result<()> {
        let [a, b] = [&self.path, &other.path].map(|path| path.display());
        ensure!(
            self.prefix == other.prefix,
            "{a} and {b} have their labels in different fields; give both KEY.cls"
        );
        let mut names = self.class_names.iter().zip(&other.class_names).enumerate();
        if let Some((class, (ours, theirs))) = names.find(|(_, (ours, theirs))| ours != theirs) {
            bail!(
                "class {class} is `{ours}` in {a} and `{theirs}` in {b}; write both with one list of classes"
            );
        }
        Ok(())
    }
}

/// `are_whole` is false for a file that the user picked out of its split.
pub fn open(
    form: TableForm,
    train_files: &[PathBuf],
    val_files: &[PathBuf],
    are_whole: bool,
) -> Result<Found> {
    let TableSplit { stored: train, why_unlabelled, labelling } =
        split(form, train_files, are_whole, WINDOW_BYTES)?;
    let known: BTreeSet<u32> = train.labels.iter().flatten().copied().collect();
    let val = (!val_files.is_empty()).then(|| {
        let val = split(form, val_files, are_whole, WINDOW_BYTES)?;
        if known.is_empty() {
            return Ok(StoredSplit { labels: None, ..val.stored });
        }
        let labels = val.stored.labels.as_ref().with_context(|| val.why_unlabelled.unwrap_or_default())?;
        labelling.check_against(&val.labelling)?;
        let unknown: BTreeSet<_> = labels.iter().filter(|label| !known.contains(label)).collect();
        if unknown.is_empty() { Ok(val.stored) } else { Err(lacking(unknown)) }
    });
    let classes = known.last().map_or(0, |&last| last as usize + 1);
    let mut class_names = labelling.class_names;
    class_names.truncate(classes);
    Ok(Found { classes, class_names, why_unlabelled, ..Found::new(form.to_string(), train, val) })
}

/// One split to score. It has all the classes that its files name, even those without images.
/// Of the training split only the names of the classes are wanted, so no fault there stops an evaluation.
pub fn open_scored(
    form: TableForm,
    files: &[PathBuf],
    training_file: Option<&Path>,
    are_whole: bool,
) -> Result<Found> {
    let TableSplit { stored, why_unlabelled, labelling } = split(form, files, are_whole, WINDOW_BYTES)?;
    let training_file = training_file.filter(|_| !labelling.class_names.is_empty());
    let in_training = training_file.and_then(|path| Some(Labelling::of(path, &form.index(path).ok()?)));
    let why_unmatched =
        in_training.and_then(|theirs| Some(theirs.check_against(&labelling).err()?.to_string()));
    let class_names = labelling.class_names;
    let classes =
        stored.labels.iter().flatten().max().map_or(0, |&last| last as usize + 1).max(class_names.len());
    Ok(Found {
        classes,
        class_names,
        why_unlabelled,
        why_unmatched,
        ..Found::new(form.to_string(), stored, None)
    })
}

/// `paths` is not empty. One row without a label leaves the split without labels.
pub fn split(form: TableForm, paths: &[PathBuf], is_whole: bool, window: u64) -> Result<TableSplit> {
    let files: Vec<_> = paths.par_iter().map(|path| form.index(path)).collect();
    let files = files.into_iter().collect::<Result<Vec<_>>>()?;
    let mut labelling = Labelling::of(&paths[0], &files[0]);
    let mut faults =
        Vec::from_iter(series::check(paths).err().filter(|_| is_whole).map(|error| error.to_string()));
    let mut images = GroupedImages::new(window);
    let mut labels = Ok(Vec::new());
    for (path, file) in paths.iter().zip(files) {
        if file.labels.as_ref().is_ok_and(|labels| !labels.is_empty()) {
            labelling.check_against(&Labelling::of(path, &file))?;
        }
        faults.extend(file.fault.map(|fault| format!("{} {fault}", path.display())));
        images.add(path, file.groups)?;
        match (&mut labels, class_numbers(path, file.labels)?) {
            (Ok(labels), Ok(more)) => labels.extend(more),
            (Ok(_), Err(cause)) => labels = Err(format!("{} {cause}", path.display())),
            (Err(_), _) => {}
        }
    }
    ensure!(images.rows() > 0, "there are no rows in {}", some_of(paths.iter().map(|path| path.display())));
    faults.extend(contradicted_size(&paths[0], images.rows()).filter(|_| is_whole));
    let named = labelling.class_names.len();
    if let Some(label) = labels.iter().flatten().max().filter(|&&label| named > 0 && label as usize >= named)
    {
        faults.push(format!(
            "{} names {}, but its split has the label {label}; write it again with a name for each label from 0",
            paths[0].display(),
            counted(named, "class")
        ));
        labelling.class_names.clear();
    }
    let why_unlabelled = labels.as_ref().err().cloned();
    let stored = StoredSplit { images: Box::new(images), labels: labels.ok(), faults };
    Ok(TableSplit { stored, why_unlabelled, labelling })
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

/// A fault if the description that Hugging Face or timm puts beside a split gives it another size.
fn contradicted_size(first: &Path, rows: usize) -> Option<String> {
    // `save_to_disk`, which writes this file, keeps the sizes from before any rows were filtered out.
    if first.with_file_name("state.json").exists() {
        return None;
    }
    let split = SplitName::of_file(first)?;
    let own_names = format!("{} {}", lower_name(first), lower_name(first.parent()?));
    let check = |(file, key)| {
        let path = first.with_file_name(file);
        let info: serde_json::Value = serde_json::from_slice(&start_of(&path, MAX_INFO_BYTES).ok()?).ok()?;
        let alike =
            info["splits"].as_object()?.iter().filter(|(name, _)| SplitName::of_word(name) == Some(split));
        let (name, sizes) = alike.max_by_key(|(name, _)| own_names.contains(*name))?;
        let promised = sizes[key].as_u64().filter(|&promised| promised != rows as u64)?;
        Some(format!(
            "{} gives `{name}` {promised} images, but its files hold {rows}; fetch the missing files, or remove the \
             description if it is out of date",
            path.display()
        ))
    };
    [("dataset_info.json", "num_examples"), ("_info.json", "num_samples")].into_iter().find_map(check)
}
