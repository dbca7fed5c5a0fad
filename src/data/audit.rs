//! The checks that a data set gets before it is used, whatever its form.

use anyhow::{Result, bail};

use super::search::Purpose;
use super::split_name::SplitName;
use super::store::{Found, StoredSplit, in_class_order, some_of, spaced};
use crate::support::counted;

/// A split is refused if none of this many images, spread over it, can be decoded.
const SAMPLED_IMAGES: usize = 16;

/// Adds to the set's warnings, or refuses it. A survey refuses nothing, since it is there to show what is wrong.
pub fn audit(found: &mut Found, source: &str, purpose: Purpose) -> Result<()> {
    if purpose == Purpose::Evaluation {
        return audit_scored(found);
    }
    let val = found.val.as_ref().and_then(|val| val.as_ref().ok());
    let mut faults = Vec::from_iter(undecodable("training", &found.train));
    let mut warnings = Vec::new();
    if purpose != Purpose::Unlabelled {
        faults.extend(val.and_then(|val| undecodable("validation", val)));
        faults.extend(single_class(found, source));
        warnings.extend(absent_classes(found, "training", &found.train));
        warnings.extend(val.and_then(|val| absent_classes(found, "validation", val)));
    }
    warnings.extend(poor_shuffle(&found.train));
    if purpose == Purpose::Survey {
        warnings.extend(found.why_unlabelled.clone());
    } else if let Some(fault) = faults.first() {
        bail!("{fault}");
    }
    found.warnings.extend(faults.into_iter().chain(warnings));
    Ok(())
}

/// Images that are only scored may be of one class, and are never shuffled.
fn audit_scored(found: &mut Found) -> Result<()> {
    if let Some(fault) = undecodable("evaluation", &found.train) {
        bail!("{fault}");
    }
    found.warnings.extend(absent_classes(found, "evaluation", &found.train));
    if found.scored_split == Some(SplitName::Train) {
        found.warnings.push("there is no validation or test split, so the training images are scored".into());
    }
    Ok(())
}

fn undecodable(name: &str, split: &StoredSplit) -> Option<String> {
    let images = &split.images;
    if spaced(images.len(), SAMPLED_IMAGES).any(|index| images.load(index).is_ok()) {
        return None;
    }
    let cause = images.load(0).err()?;
    Some(format!("none of the {name} images that were tried can be read; {}: {cause:#}", images.name(0)))
}

fn single_class(found: &Found, source: &str) -> Option<String> {
    let labels = found.train.labels.as_ref()?;
    let only = *labels.first()?;
    labels.iter().all(|&label| label == only).then(|| {
        format!(
            "the training images of {source} have only one class, `{}`, and a classifier needs at least two",
            found.class_name(only as usize)
        )
    })
}

fn absent_classes(found: &Found, name: &str, split: &StoredSplit) -> Option<String> {
    let mut is_present = vec![false; found.classes];
    split.labels.as_ref()?.iter().for_each(|&label| is_present[label as usize] = true);
    let absent: Vec<_> = (0..found.classes).filter(|&class| !is_present[class]).collect();
    let names = some_of(absent.iter().map(|&class| found.class_name(class)));
    (!absent.is_empty()).then(|| {
        format!(
            "there are no {name} images of {} of {}: {names}",
            absent.len(),
            counted(found.classes, "class")
        )
    })
}

/// A split that is too large for memory is shuffled only within windows.
fn poor_shuffle(train: &StoredSplit) -> Option<String> {
    let labels = train.labels.as_ref()?;
    let has_several_classes = labels.iter().any(|&label| label != labels[0]);
    (train.images.blocks().is_some() && has_several_classes && in_class_order(labels)).then(|| {
        format!(
            "the {} training images are stored class by class and are too many to shuffle as a whole, so a batch \
             will hold few classes; write the files again in shuffled order",
            labels.len()
        )
    })
}
