//! The checks that a data set gets before it is used, whatever its form.

use anyhow::{Context, Result, bail, ensure};

use super::Request;
use super::kind::Kind;
use super::request::Purpose;
use super::split_name::SplitName;
use super::store::{Found, StoredSplit, some_of, spaced};
use crate::support::counted;
use crate::support::paths::expand_home;

/// A split is refused if none of this many images, spread over it, can be decoded.
const SAMPLED_IMAGES: usize = 16;

/// Refuses a set that cannot serve `request`. A validation split that it leaves in `found` is `Ok` for a classifier.
pub fn check(found: &mut Found, request: &Request) -> Result<()> {
    let source = &request.source;
    let purpose = request.purpose();
    if purpose.needs_labels() {
        require_labels(found, source, purpose)?;
    }
    require_decodable(if request.for_evaluation { "evaluation" } else { "training" }, &found.train)?;
    if purpose == Purpose::Classifier {
        require_two_classes(found, source)?;
    }
    if !purpose.needs_labels() || request.scores_training_split() {
        return Ok(());
    }
    if purpose == Purpose::Classifier {
        let val = found.val.take().with_context(|| {
            format!(
                "{source} has no {} split, which a classifier needs: point --data at a folder that holds both `train` \
                 and `val` (or `test`), as folders, tables, shards or CIFAR's batches",
                request.eval_split.as_deref().unwrap_or("validation")
            )
        })?;
        let val = val.with_context(|| format!("cannot use the validation split of {source}"))?;
        require_decodable("validation", &val)?;
        found.val = Some(Ok(val));
    }
    require_the_split_asked_for(found, request)
}

fn require_labels(found: &Found, source: &str, purpose: Purpose) -> Result<()> {
    let cause = found.why_unlabelled.as_ref().map_or(String::new(), |cause| format!(": {cause}"));
    let folders = match purpose {
        Purpose::Evaluation => "a folder for each class",
        _ => "train/CLASS and val/CLASS folders (a list cannot label training images)",
    };
    ensure!(
        found.train.labels.is_some(),
        "{source} holds images without labels, which a classifier needs{cause}. Sort them into {folders}, or give \
         tables a `label` column of whole numbers"
    );
    Ok(())
}

/// Training images are asked for by a path that names their split, or one of their files.
fn require_the_split_asked_for(found: &Found, request: &Request) -> Result<()> {
    let source = &request.source;
    if let Some(name) = &request.eval_split {
        ensure!(found.scored_split() == SplitName::of(name.as_ref()), "{source} has no split `{name}`");
    }
    let path = expand_home(source);
    let is_one_file = path.is_file() && Kind::guess(&path) != Kind::Archive;
    ensure!(
        found.scored_split() != Some(SplitName::Train)
            || is_one_file
            || SplitName::of(&path) == Some(SplitName::Train),
        "{source} has no validation or test split, only training images. To score those, give --eval-split train"
    );
    Ok(())
}

fn require_decodable(name: &str, split: &StoredSplit) -> Result<()> {
    let images = &split.images;
    if spaced(images.len(), SAMPLED_IMAGES).any(|index| images.load(index).is_ok()) {
        return Ok(());
    }
    let context = || format!("none of the {name} images that were tried can be read; {}", images.name(0));
    images.load(0).map(drop).with_context(context)
}

pub fn require_two_classes(found: &Found, source: &str) -> Result<()> {
    if let Some([first, rest @ ..]) = found.train.labels.as_deref()
        && rest.iter().all(|label| label == first)
    {
        bail!(
            "the training images of {source} have only one class, `{}`, and a classifier needs at least two",
            found.class_name(*first as usize)
        );
    }
    Ok(())
}

/// A warning that the scored images lack some classes. Their error is right, but covers only the others.
pub fn absent_classes(found: &Found, scored: &StoredSplit) -> Option<String> {
    let mut is_present = vec![false; found.classes];
    scored.labels.as_ref()?.iter().for_each(|&label| is_present[label as usize] = true);
    let absent: Vec<_> = (0..found.classes).filter(|&class| !is_present[class]).collect();
    let names = some_of(absent.iter().map(|&class| found.class_name(class)));
    let classes = counted(found.classes, "class");
    (!absent.is_empty())
        .then(|| format!("there are no validation images of {} of {classes}: {names}", absent.len()))
}
