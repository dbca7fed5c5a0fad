//! A folder of images that are only scored: class folders, or a flat folder with a label list.
//!
//! If a training folder lies beside it, the classes are numbered as there, so that a validation split with
//! only some of the classes keeps the labels that training gave them. The training images are not indexed.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::folders::{CLASS_FOLDERS, check_classes, read_list, without_wrappers};
use super::image_files::{Files, holds_images};
use crate::data::classes::composed;
use crate::data::entry::{has_image_ending, is_hidden};
use crate::data::labels;
use crate::data::listing::Listing;
use crate::data::store::Found;

pub fn open(folder: &Path, training_folder: Option<&Path>) -> Result<Found> {
    let training_classes = training_folder.map(class_names_in).unwrap_or_default();
    let mut files = without_wrappers(Files::under(folder)?.without_strays(), &training_classes);
    // Labels that do not fit the training classes still serve with a class list, which goes by their names.
    let from_list = |files: &Files| match read_list(files, folder, &training_classes) {
        Ok(listed) => Ok((listed, None)),
        Err(error) => match read_list(files, folder, &[]) {
            Ok(listed) => Ok((listed, Some(format!("{error:#}")))),
            Err(_) => Err(error),
        },
    };
    // A lone folder such as `val/images` is no class if a list labels its images.
    let class_folders = files.classes().filter(|(names, _)| names.len() > 1 || from_list(&files).is_err());
    let Some((names, ranks)) = class_folders else {
        let (listed, why_unmatched) = from_list(&files)?;
        let description = format!("image files, with labels from {}", listed.list_name());
        files.faults.extend(listed.fault);
        let found = Found::new(description, files.labelled(Some(listed.labels)), None);
        return Ok(Found { why_unmatched, ..found.with_classes(listed.classes) });
    };

    let (classes, labels, why_unmatched) = match labels::indices(&names, &training_classes) {
        Ok(indices) => (training_classes, ranks.iter().map(|&rank| indices[rank as usize]).collect(), None),
        Err(error) => {
            let why_unmatched = (!training_classes.is_empty()).then(|| error.to_string());
            (names.iter().map(|name| composed(name)).collect(), ranks, why_unmatched)
        }
    };
    check_classes(&mut files, &names)?;
    let contradiction = labels::contradiction(folder, &files.relative_paths(), &classes, &labels);
    files.faults.extend(contradiction);
    let why_unmatched = why_unmatched.or_else(|| doubtful_numbers(&classes));
    let found = Found::new(CLASS_FOLDERS, files.labelled(Some(labels)), None);
    Ok(Found { why_unmatched, ..found.with_classes(classes) })
}

/// Folders called 1, 10 and 2 have one order in torchvision, and another if the numbers are outputs.
fn doubtful_numbers(classes: &[String]) -> Option<String> {
    let numbers: Vec<u64> = classes.iter().map(|class| class.parse().ok()).collect::<Option<_>>()?;
    let pair = numbers.windows(2).find(|pair| pair[0] > pair[1])?;
    Some(format!(
        "the class folders are numbers, and {} comes before {} by name but not by value",
        pair[0], pair[1]
    ))
}

/// The sorted names of a training folder's classes. A folder that cannot be read has none.
fn class_names_in(folder: &Path) -> Vec<String> {
    let mut classes = folders_with_images(folder);
    // A folder such as `train/images` only wraps the classes. The set stops the descent at a looping link.
    let mut passed = BTreeSet::new();
    while let [wrapper] = &classes[..]
        && passed.insert(wrapper.canonicalize().ok())
    {
        classes = folders_with_images(wrapper);
    }
    classes.iter().map(|class| composed(&class.file_name().unwrap_or_default().to_string_lossy())).collect()
}

fn folders_with_images(parent: &Path) -> Vec<PathBuf> {
    let mut folders = Listing::of(parent).unwrap_or_default().folders;
    folders.retain(|folder| has_image_name(folder) || holds_images(folder).unwrap_or(false));
    folders
}

/// Whether a name in the folder ends as an image's does. The listing stops at the first such name.
fn has_image_name(folder: &Path) -> bool {
    let mut names = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name());
    names.any(|name| !is_hidden(&name) && has_image_ending(name.as_ref()))
}
