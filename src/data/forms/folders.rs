//! Image files in folders: a folder for each class, a flat folder with a label list, or no labels at all.
//!
//! Each function takes `finds_classes`, which is false if the images are wanted without their labels.
//! Nothing is then done, or said, about the classes beyond taking each top folder for one.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::Path;

use anyhow::{Result, bail, ensure};

use super::image_files::Files;
use crate::data::classes::composed;
use crate::data::labels;
use crate::data::listing::Listing;
use crate::data::store::{Found, Images, StoredSplit, some_of};
use crate::support::counted;

pub const CLASS_FOLDERS: &str = "class folders";
const UNLABELLED: &str = "image files without labels";

/// A training folder and, beside it, a validation folder.
pub fn open_splits(train: &Path, val: Option<&Path>, finds_classes: bool) -> Result<Found> {
    let mut warnings = Vec::new();
    let mut files = Files::under(train, &mut warnings)?.without_strays(&mut warnings);
    if finds_classes {
        files = without_wrappers(files, &[], &mut warnings);
    }
    let Some((classes, labels)) = files.classes() else {
        let why_unlabelled = why_unlabelled(&files);
        let val = val.map(|val| Ok(Files::under(val, &mut warnings)?.labelled(None)));
        return Ok(Found { why_unlabelled, warnings, ..Found::new(UNLABELLED, files.labelled(None), val) });
    };
    let classes: Vec<String> = classes.iter().map(|class| composed(class)).collect();
    if finds_classes {
        check_classes(&files, &classes, &mut warnings)?;
    }
    let mut validation = Validation { classes: &classes, finds_classes, list: None, warnings };
    let val = val.map(|val| validation.open(val));
    let description = match validation.list {
        Some(list) => format!("{CLASS_FOLDERS}, with validation labels from {list}"),
        None => CLASS_FOLDERS.into(),
    };
    let found =
        Found { warnings: validation.warnings, ..Found::new(description, files.labelled(Some(labels)), val) };
    Ok(found.with_classes(classes))
}

/// Every image under a folder, as one split.
pub fn open_loose(folder: &Path, finds_classes: bool) -> Result<Found> {
    let mut warnings = Vec::new();
    let mut files = Files::under(folder, &mut warnings)?;
    // LSUN's exporter nests its files by the digits of their keys, which are no classes.
    let is_shallow = files.relative(0).components().count() <= 3;
    if finds_classes && is_shallow && files.strays() == 0 {
        files = without_wrappers(files, &[], &mut warnings);
    }
    let found = match files.classes().filter(|_| is_shallow) {
        Some((names, labels)) => {
            let names = names.iter().map(|name| composed(name)).collect();
            Found::new(CLASS_FOLDERS, files.labelled(Some(labels)), None).with_classes(names)
        }
        None => Found {
            why_unlabelled: why_unlabelled(&files),
            ..Found::new(UNLABELLED, files.labelled(None), None)
        },
    };
    Ok(Found { warnings, ..found })
}

/// Goes down through folders such as `train/images` that hold all class folders, unless one is in `classes`.
pub fn without_wrappers(mut files: Files, classes: &[String], warnings: &mut Vec<String>) -> Files {
    let is_class = |folder: &Path| {
        classes.contains(&composed(&folder.file_name().unwrap_or_default().to_string_lossy()))
    };
    while let Some(inner) = files.unwrapped().filter(|inner| !is_class(&inner.root)) {
        files = inner.without_strays(warnings);
    }
    files
}

fn why_unlabelled(files: &Files) -> Option<String> {
    let root = files.root.display();
    let strays = files.strays();
    if let Some(list) = labels::list_for_training(&files.root) {
        Some(format!(
            "{} may hold the labels of {root}, but training labels are read only from class folders",
            list.display()
        ))
    } else if strays > 0 && strays < files.len() {
        Some(format!("{strays} of the {} images in {root} lie in no class folder", files.len()))
    } else {
        None
    }
}

/// Refuses two folders for one class, and warns of folders that were likely meant to be classes.
fn check_classes(files: &Files, classes: &[String], warnings: &mut Vec<String>) -> Result<()> {
    let root = files.root.display();
    let mut distinct = BTreeSet::new();
    if let Some(twin) = classes.iter().find(|class| !distinct.insert(*class)) {
        bail!("{root} has two folders called {twin}, which differ only in their Unicode form; merge them");
    }
    let folders = Listing::of(&files.root)?.folders;
    let names =
        folders.iter().map(|folder| composed(&folder.file_name().unwrap_or_default().to_string_lossy()));
    let empty: Vec<_> = names.filter(|name| !distinct.contains(name)).collect();
    if !empty.is_empty() {
        let count = counted(empty.len(), "class folder");
        warnings.push(format!("leaving out {count} without images in {root}: {}", some_of(empty)));
    }
    if let Some(inner) = shared_subfolders(files) {
        warnings.push(format!(
            "each class in {root} holds the same {} ({}). The classes are taken to be {}; if they are the inner \
             folders, move those up",
            counted(inner.len(), "folder"),
            some_of(inner.iter().map(|name| name.to_string_lossy())),
            some_of(classes)
        ));
    }
    Ok(())
}

/// The folders that every class has, if there are several and no class has anything else.
fn shared_subfolders(files: &Files) -> Option<BTreeSet<OsString>> {
    let mut by_class: BTreeMap<OsString, BTreeSet<OsString>> = BTreeMap::new();
    for index in 0..files.len() {
        let path = files.relative(index);
        let mut folders = path.parent()?.iter();
        let class = folders.next()?;
        by_class.entry(class.into()).or_default().insert(folders.next()?.into());
    }
    let (_, shared) = by_class.pop_first()?;
    (shared.len() > 1 && by_class.values().all(|inner| *inner == shared)).then_some(shared)
}

/// Labels a validation folder with the training classes.
struct Validation<'a> {
    classes: &'a [String],
    finds_classes: bool,
    /// The name of the label list, if one was used.
    list: Option<String>,
    warnings: Vec<String>,
}

impl Validation<'_> {
    fn open(&mut self, folder: &Path) -> Result<StoredSplit> {
        let mut files = Files::under(folder, &mut self.warnings)?.without_strays(&mut self.warnings);
        if self.finds_classes {
            files = without_wrappers(files, self.classes, &mut self.warnings);
        }
        let images: Vec<_> = (0..files.len()).map(|index| files.relative(index)).collect();
        let labels = match files.classes() {
            // A lone folder such as `val/images` is no class.
            Some((names, ranks)) if names.len() > 1 || self.classes.contains(&composed(&names[0])) => {
                let indices = labels::indices(&names, self.classes)?;
                let labels: Vec<u32> = ranks.iter().map(|&rank| indices[rank as usize]).collect();
                if self.finds_classes {
                    self.warnings.extend(labels::contradiction(folder, &images, self.classes, &labels));
                }
                labels
            }
            _ => {
                let listed = labels::for_flat_folder(folder, &images, self.classes);
                let strays = files.strays();
                ensure!(
                    listed.is_ok() || strays == 0 || strays == files.len(),
                    "{strays} of the {} images in {} lie in no class folder; move them into theirs",
                    files.len(),
                    folder.display()
                );
                let listed = listed?;
                self.list = Some(listed.list.file_name().unwrap_or_default().to_string_lossy().into());
                self.warnings.extend(listed.warnings);
                listed.labels
            }
        };
        Ok(files.labelled(Some(labels)))
    }
}
