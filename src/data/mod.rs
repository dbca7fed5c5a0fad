//! Image sets as users hold them, turned into repeatable batches.
//!
//! `search` finds a set, a file in `forms` indexes it, `audit` checks it, and a `Split` decodes, crops and
//! batches its images as they are needed. Texts are in `text`.

mod audit;
mod batches;
mod class_list;
mod classes;
mod decode;
pub mod download;
pub mod forms;
pub mod hub;
mod kind;
pub mod labels;
mod listing;
pub mod matlab;
mod own;
mod read_ahead;
mod search;
pub mod series;
mod split;
pub mod split_name;
mod store;
pub mod survey;
pub mod text;
mod unreadable;
mod view;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use sha2::{Digest, Sha256};

pub use batches::Batch;
pub use decode::decode;
pub use download::cache_dir;
pub use split::Split;
pub use unreadable::Unreadable;
pub use view::{CustomView, Interpolation, View};

use crate::support::error::usage;
use crate::support::paths::expand_home;
use crate::support::{counted, hex, note};
use class_list::ClassList;
use search::named::Known;
use search::{Purpose, Search};
use split_name::SplitName;
use store::{Found, some_of};

/// The source that names the built-in generated images.
pub const SYNTHETIC: &str = "synthetic";

/// Whether `source` stands for a data set by name, not by path.
pub fn is_name(source: &str) -> bool {
    source == SYNTHETIC || source == text::SHAKESPEARE || Known::of(source).is_some()
}

/// Which images a run wants, and how it wants to see them.
#[derive(Clone, Debug)]
pub struct Request {
    /// `synthetic`, a path, or one of `cifar10`, `imagenet` and `lsun` to search the usual places.
    pub source: String,
    pub view: View,
    pub train_limit: Option<usize>,
    pub eval_limit: Option<usize>,
    /// False turns random crops and flips off. Training batches are still shuffled.
    pub augment: bool,
    /// A text file that names the class of each of the network's outputs. Labels are mapped to those outputs.
    pub classes: Option<PathBuf>,
    /// The class of each output, if the network's own file lists them. `classes` wins over it.
    pub network_classes: Vec<String>,
    /// Whether only labelled images to score are wanted. No training split is then needed, or indexed.
    pub for_evaluation: bool,
    /// The name of the split to score. Without one it is the validation split, or else the test split.
    pub eval_split: Option<String>,
    /// The fingerprint in the checkpoint, if the images are for a stored run.
    pub stored_fingerprint: Option<String>,
}

impl Request {
    /// Asks for all of a set, for training, with augmentation and with the set's own classes.
    pub fn new(source: impl Into<String>, view: View) -> Self {
        Self {
            source: source.into(),
            view,
            train_limit: None,
            eval_limit: None,
            augment: true,
            classes: None,
            network_classes: Vec::new(),
            for_evaluation: false,
            eval_split: None,
            stored_fingerprint: None,
        }
    }

    fn purpose(&self) -> Purpose {
        if self.for_evaluation {
            Purpose::Evaluation
        } else if self.view.needs_labels() {
            Purpose::Classifier
        } else {
            Purpose::Unlabelled
        }
    }
}

/// An indexed image set.
#[derive(Clone)]
pub struct Dataset {
    /// In a set that was opened for evaluation, this is the same as `val`.
    pub train: Split,
    /// Always there for a classifier's view. For evaluation it holds the images to score, whatever their split.
    pub val: Option<Split>,
    /// Zero if the images have no labels. With a class list, the number of its lines.
    pub classes: usize,
    /// Empty if the form knows its classes only by number. With a class list, its lines.
    pub class_names: Vec<String>,
    /// Where the set was found; `None` if it is generated.
    pub path: Option<PathBuf>,
    /// The form in words, with no paths.
    pub description: String,
    pub synthetic: bool,
    /// Follows the images, labels, class mapping and limits, but not the place where the set is kept.
    pub fingerprint: String,
    /// The size of each split, in words.
    sizes: String,
    /// How many classes of the class list have images, if there is a list.
    listed_classes_used: Option<usize>,
}

impl Dataset {
    /// The path, the form, each split's size and the classes.
    pub fn summary(&self) -> String {
        let place = self.path.as_ref().map_or(String::new(), |path| format!(" in {}", path.display()));
        let count = counted(self.classes, "class");
        let classes = match self.listed_classes_used {
            Some(used) => format!("{used} of the list's {count}"),
            None if self.classes == 0 => "no classes".into(),
            None if self.class_names.is_empty() => count,
            None => format!("{count} ({})", some_of(&self.class_names)),
        };
        format!("{}{place}: {}, {classes}", self.description, self.sizes)
    }
}

/// Finds and indexes a data set, and warns of whatever it leaves out.
pub fn open(request: &Request) -> Result<Dataset> {
    if request.train_limit == Some(0) || request.eval_limit == Some(0) {
        return Err(usage("a limit of 0 leaves no images; give at least 1, or no limit"));
    }
    request.view.validate()?;
    let source = &request.source;
    let purpose = request.purpose();
    // The list is read first, because the search may take a while.
    let list_path = request.classes.as_deref().filter(|_| purpose != Purpose::Unlabelled);
    let list = list_path.map(ClassList::read).transpose()?;
    let mut found = find(source, purpose)?;
    require_labelled_splits(&mut found, source, purpose)?;
    let mapping = list.as_ref().map(|list| list.map(&found, source)).transpose()?;

    let mut hash = Sha256::new();
    let mut split = |role, stored, limit| {
        let outputs = mapping.as_ref().map(|mapping| &mapping.outputs[..]);
        let split = Split::new(role, stored, request.view, limit);
        let split = split.with_augmentation(request.augment).with_outputs(outputs);
        split.identify(&mut hash);
        split
    };
    let train;
    let val;
    let sizes;
    if request.for_evaluation {
        train = split("evaluation", found.train, request.eval_limit);
        val = Some(train.clone());
        sizes = describe_scored(train.len(), found.scored_split);
    } else {
        train = split("training", found.train, request.train_limit);
        val = found.val.and_then(Result::ok).map(|val| split("validation", val, request.eval_limit));
        let validation = val.as_ref().map_or("no".into(), |val| val.len().to_string());
        sizes = format!("{} training images, {validation} validation images", train.len());
    }
    if let Some(list) = list {
        found.classes = list.names.len();
        found.class_names = list.names;
        hash.update((found.classes as u64).to_le_bytes());
    }
    Ok(Dataset {
        train,
        val,
        classes: found.classes,
        class_names: found.class_names,
        path: found.path,
        description: found.description,
        synthetic: source == SYNTHETIC,
        fingerprint: hex(&hash.finalize()[..8]),
        sizes,
        listed_classes_used: mapping.map(|mapping| mapping.outputs_used),
    })
}

/// Refuses a set that lacks the labels, or the validation split, that `purpose` needs.
fn require_labelled_splits(found: &mut Found, source: &str, purpose: Purpose) -> Result<()> {
    if purpose.needs_labels() && found.train.labels.is_none() {
        let cause = found.why_unlabelled.as_ref().map_or(String::new(), |cause| format!(": {cause}"));
        let folders = match purpose {
            Purpose::Evaluation => "a folder for each class",
            _ => "train/CLASS and val/CLASS folders",
        };
        bail!(
            "{source} holds images without labels, which a classifier needs{cause}. Sort them into {folders}, or \
             give tables a `label` column of whole numbers"
        );
    }
    if purpose == Purpose::Classifier {
        let Some(val) = found.val.take() else {
            bail!(
                "{source} has no validation split, which a classifier needs: point --data at a folder that holds both \
                 `train` and `val` (or `test`), as folders, tables, shards or CIFAR's batches"
            )
        };
        found.val = Some(Ok(val.with_context(|| format!("cannot use the validation split of {source}"))?));
    }
    Ok(())
}

fn describe_scored(images: usize, role: Option<SplitName>) -> String {
    match role {
        Some(SplitName::Train) => {
            format!("{} to score (no validation split)", counted(images, "training image"))
        }
        Some(SplitName::Validation) => counted(images, "validation image"),
        Some(SplitName::Test) => counted(images, "test image"),
        None => format!("{} to score (no splits)", counted(images, "image")),
    }
}

/// Also prints the set's warnings.
fn find(source: &str, purpose: Purpose) -> Result<Found> {
    let mut found = if source == SYNTHETIC {
        if purpose == Purpose::Evaluation { synthetic().into_scored()? } else { synthetic() }
    } else if let Some(known) = Known::of(source) {
        known.find(source, purpose)?
    } else {
        let mut search = Search::new(purpose);
        search.add(&expand_home(source))?;
        search.choose(source, purpose)?
    };
    let verdict = audit::audit(&mut found, source, purpose);
    found.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    verdict.map(|()| found)
}

fn synthetic() -> Found {
    let mut found = forms::synthetic::open();
    let mut search = Search::default();
    if search.add(Path::new(SYNTHETIC)).is_ok() && !search.is_empty() {
        found.warnings.push(format!(
            "`{SYNTHETIC}` means the generated images; for the data in the folder of that name, give ./{SYNTHETIC}"
        ));
    }
    found
}

#[cfg(test)]
mod tests;
