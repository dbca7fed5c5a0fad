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
use crate::data::labels::{self, Listed};
use crate::data::listing::Listing;
use crate::data::store::{Found, Images, StoredSplit, some_of};
use crate::support::counted;

pub const CLASS_FOLDERS: &str = "class folders";
const UNLABELLED: &str = "image files without labels";

/// A training folder and, beside it, a validation folder.
pub fn open_splits(train: &Path, val: Option<&Path>, finds_classes: bool) -> Result<Found> {
    let mut files = Files::under(train)?.without_strays();
    if finds_classes {
        files = without_wrappers(files, &[]);
    }
    let Some((classes, labels)) = files.classes() else {
        let why_unlabelled = why_unlabelled(&files);
        let val = val.map(|val| Ok(Files::under(val)?.labelled(None)));
        return Ok(Found { why_unlabelled, ..Found::new(UNLABELLED, files.labelled(None), val) });
    };
    let classes: Vec<String> = classes.iter().map(|class| composed(class)).collect();
    if finds_classes {
        check_classes(&mut files, &classes)?;
    }
    let mut description = CLASS_FOLDERS.to_owned();
    let val = val.map(|val| {
        let (split, list) = open_validation(val, &classes, finds_classes)?;
        description.extend(list.map(|list| format!(", with validation labels from {list}")));
        Ok(split)
    });
    Ok(Found::new(description, files.labelled(Some(labels)), val).with_classes(classes))
}

/// Every image under a folder, as one split.
pub fn open_loose(folder: &Path, finds_classes: bool) -> Result<Found> {
    let mut files = Files::under(folder)?;
    // LSUN's exporter nests its files by the digits of their keys, which are no classes.
    let is_shallow = files.relative(0).components().count() <= 3;
    if finds_classes && is_shallow && files.strays() == 0 {
        files = without_wrappers(files, &[]);
    }
    Ok(match files.classes().filter(|_| is_shallow) {
        Some((names, labels)) => {
            let names = names.iter().map(|name| composed(name)).collect();
            Found::new(CLASS_FOLDERS, files.labelled(Some(labels)), None).with_classes(names)
        }
        None => Found {
            why_unlabelled: why_unlabelled(&files),
            ..Found::new(UNLABELLED, files.labelled(None), None)
        },
    })
}

/// Goes down through folders such as `train/images` that hold all class folders, unless one is in `classes`.
pub fn without_wrappers(mut files: Files, classes: &[String]) -> Files {
    let is_class = |folder: &Path| {
        classes.contains(&composed(&folder.file_name().unwrap_or_default().to_string_lossy()))
    };
    while let Some(inner) = files.unwrapped().filter(|inner| !is_class(&inner.root)) {
        files = inner.without_strays();
    }
    files
}

fn why_unlabelled(files: &Files) -> Option<String> {
    let strays = files.strays();
    let root = files.root.display();
    (strays > 0 && strays < files.len())
        .then(|| format!("{strays} of the {} images in {root} lie in no class folder", files.len()))
}

/// Refuses two folders for one class, and finds fault with folders that leave the classes in doubt.
pub fn check_classes(files: &mut Files, classes: &[String]) -> Result<()> {
    let root = files.root.display();
    let mut distinct = BTreeSet::new();
    if let Some(twin) = classes.iter().find(|class| !distinct.insert(composed(class))) {
        bail!("{root} has two folders called {twin}, which differ only in their Unicode form; merge them");
    }
    let folders = Listing::of(&files.root)?.folders;
    let names =
        folders.iter().map(|folder| composed(&folder.file_name().unwrap_or_default().to_string_lossy()));
    let empty: Vec<_> = names.filter(|name| !distinct.contains(name)).collect();
    if !empty.is_empty() {
        let count = counted(empty.len(), "class folder");
        let names = some_of(empty);
        files
            .faults
            .push(format!("{root} has {count} with no images: {names}. Fill or remove each empty class"));
    }
    // torchvision would take the outer folders for the classes, and Hugging Face the inner ones.
    if let Some(inner) = shared_subfolders(files) {
        files.faults.push(format!(
            "each folder in {root} ({}) holds the same folders ({}), so either could be the classes; move the \
             images into one level of class folders",
            some_of(classes),
            some_of(inner.iter().map(|name| name.to_string_lossy()))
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

/// Labels a validation folder with the training `classes`. Also gives the name of the label list, if one was used.
fn open_validation(
    folder: &Path,
    classes: &[String],
    finds_classes: bool,
) -> Result<(StoredSplit, Option<String>)> {
    let mut files = Files::under(folder)?.without_strays();
    if finds_classes {
        files = without_wrappers(files, classes);
    }
    // A lone folder such as `val/images` is no class.
    let class_folders =
        files.classes().filter(|(names, _)| names.len() > 1 || classes.contains(&composed(&names[0])));
    let Some((names, ranks)) = class_folders else {
        let listed = read_list(&files, folder, classes)?;
        let list = listed.list_name();
        files.faults.extend(listed.fault);
        return Ok((files.labelled(Some(listed.labels)), Some(list)));
    };
    let indices = labels::indices(&names, classes)?;
    let labels: Vec<u32> = ranks.iter().map(|&rank| indices[rank as usize]).collect();
    if finds_classes {
        check_classes(&mut files, &names)?;
        let contradiction = labels::contradiction(folder, &files.relative_paths(), classes, &labels);
        files.faults.extend(contradiction);
    }
    Ok((files.labelled(Some(labels)), None))
}

/// The labels that a list near `folder` gives to its `files`, which are not all in class folders.
pub fn read_list(files: &Files, folder: &Path, classes: &[String]) -> Result<Listed> {
    let listed = labels::for_flat_folder(folder, &files.relative_paths(), classes);
    let strays = files.strays();
    ensure!(
        listed.is_ok() || strays == 0 || strays == files.len(),
        "{strays} of the {} images in {} lie in no class folder; move them into theirs",
        files.len(),
        folder.display()
    );
    listed
}
