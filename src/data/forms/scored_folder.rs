//! A folder of images that are only scored: class folders, or a flat folder with a label list.
//!
//! If a training folder lies beside it, the classes are numbered as there, so that a validation split with
//! only some of the classes keeps the labels that training gave them. The training images are not indexed.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use super::folders::{CLASS_FOLDERS, without_wrappers};
use super::image_files::{Files, holds_images};
use crate::data::classes::composed;
use crate::data::labels::{self, Listed};
use crate::data::listing::{Listing, has_image_ending, is_hidden};
use crate::data::split_name::SplitName;
use crate::data::store::{Found, Images};

pub fn open(folder: &Path, training_folder: Option<&Path>) -> Result<Found> {
    let training_classes = training_folder.map(class_names_in).unwrap_or_default();
    let mut warnings = Vec::new();
    let files = Files::under(folder, &mut warnings)?.without_strays(&mut warnings);
    let files = without_wrappers(files, &training_classes, &mut warnings);
    let images: Vec<_> = (0..files.len()).map(|index| files.relative(index)).collect();
    let read_list = || {
        let as_in_training = labels::for_flat_folder(folder, &images, &training_classes);
        as_in_training.or_else(|fault| labels::for_flat_folder(folder, &images, &[]).map_err(|_| fault))
    };

    let labelling = match files.classes() {
        // A lone folder such as `val/images` is no class if a list labels its images.
        Some((names, ranks)) if names.len() == 1 => match read_list() {
            Ok(listed) => Labelling::from_list(listed, &mut warnings),
            Err(_) => Labelling::from_folders(&names, ranks, &training_classes),
        },
        Some((names, ranks)) => {
            let labelling = Labelling::from_folders(&names, ranks, &training_classes);
            warnings.extend(labels::contradiction(folder, &images, &labelling.classes, &labelling.labels));
            labelling
        }
        None => {
            let listed = read_list();
            let strays = files.strays();
            ensure!(
                listed.is_ok() || strays == files.len(),
                "{strays} of the {} images in {} lie in no class folder; move them into theirs",
                files.len(),
                folder.display()
            );
            Labelling::from_list(listed?, &mut warnings)
        }
    };
    if !training_classes.is_empty() && labelling.classes != training_classes {
        let folder = folder.display();
        warnings.push(format!(
            "{folder} has classes that training lacks, so its classes are numbered by themselves"
        ));
    }
    let found = Found::new(labelling.description, files.labelled(Some(labelling.labels)), None);
    Ok(Found { scored_split: SplitName::of(folder), warnings, ..found.with_classes(labelling.classes) })
}

/// A folder's classes and the class of each of its images.
struct Labelling {
    description: String,
    classes: Vec<String>,
    labels: Vec<u32>,
}

impl Labelling {
    /// `ranks` holds each image's place among `names`, which are those of the class folders.
    fn from_folders(names: &[String], ranks: Vec<u32>, training_classes: &[String]) -> Self {
        let description = CLASS_FOLDERS.to_owned();
        match labels::indices(names, training_classes) {
            Ok(indices) => {
                let labels = ranks.iter().map(|&rank| indices[rank as usize]).collect();
                Self { description, classes: training_classes.to_vec(), labels }
            }
            Err(_) => Self {
                description,
                classes: names.iter().map(|name| composed(name)).collect(),
                labels: ranks,
            },
        }
    }

    fn from_list(mut listed: Listed, warnings: &mut Vec<String>) -> Self {
        warnings.append(&mut listed.warnings);
        let list = listed.list.file_name().unwrap_or_default().to_string_lossy();
        let description = format!("image files, with labels from {list}");
        Self { description, classes: listed.classes, labels: listed.labels }
    }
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
