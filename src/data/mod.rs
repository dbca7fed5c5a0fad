//! Image sets as users hold them, turned into repeatable batches.
//!
//! `search` finds a set, a file in `forms` indexes it, `audit` checks it, and a `Split` decodes, crops and
//! batches its images as they are needed.

mod audit;
mod batches;
mod classes;
mod decode;
pub mod download;
pub mod forms;
mod hub;
mod kind;
pub mod labels;
mod listing;
pub mod matlab;
mod own;
pub mod pickle;
mod read_ahead;
mod search;
mod split;
mod store;
pub mod survey;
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
pub use view::View;

use crate::support::error::usage;
use crate::support::paths::expand_home;
use crate::support::{hex, note};
use search::named::Known;
use search::{Purpose, Search};
use store::{Found, counted, some_of};

/// The source that names the built-in generated images.
pub const SYNTHETIC: &str = "synthetic";

/// Whether `source` stands for a data set by name, not by path.
pub fn is_name(source: &str) -> bool {
    source == SYNTHETIC || Known::of(source).is_some()
}

/// Which images a run wants, and how it wants to see them.
#[derive(Clone, Debug)]
pub struct Request {
    /// `synthetic`, a path, or one of `cifar10`, `imagenet` and `lsun` to search the usual places.
    pub source: String,
    pub view: View,
    pub train_limit: Option<usize>,
    pub eval_limit: Option<usize>,
}

/// An indexed image set.
#[derive(Clone)]
pub struct Dataset {
    pub train: Split,
    /// Always there for a classifier's view.
    pub val: Option<Split>,
    /// Zero if the images have no labels.
    pub classes: usize,
    /// Empty if the form knows its classes only by number.
    pub class_names: Vec<String>,
    /// Where the set was found; `None` if it is generated.
    pub path: Option<PathBuf>,
    /// The form in words, with no paths.
    pub description: String,
    pub synthetic: bool,
    /// Follows the images, labels and limits, but not the place where the set is kept.
    pub fingerprint: String,
}

impl Dataset {
    /// The path, the form, each split's size and the classes.
    pub fn summary(&self) -> String {
        let place = self.path.as_ref().map_or(String::new(), |path| format!(" in {}", path.display()));
        let validation = self.val.as_ref().map_or("no".into(), |val| val.len().to_string());
        let classes = match (self.classes, &self.class_names[..]) {
            (0, _) => "no classes".into(),
            (count, []) => counted(count, "class"),
            (count, names) => format!("{} ({})", counted(count, "class"), some_of(names)),
        };
        format!(
            "{}{place}: {} training images, {validation} validation images, {classes}",
            self.description,
            self.train.len()
        )
    }
}

/// Finds and indexes a data set, and warns of whatever it leaves out.
pub fn open(request: &Request) -> Result<Dataset> {
    if request.train_limit == Some(0) || request.eval_limit == Some(0) {
        return Err(usage("a limit of 0 leaves no images; give at least 1, or no limit"));
    }
    let source = &request.source;
    let purpose = if request.view.needs_labels() { Purpose::Classifier } else { Purpose::Unlabelled };
    let Found { description, path, classes, class_names, why_unlabelled, train, val, .. } =
        find(source, purpose)?;
    let val = match (purpose, val) {
        (Purpose::Classifier, _) if train.labels.is_none() => bail!(
            "{source} holds images without labels, which a classifier needs{}. Sort them into train/CLASS and \
             val/CLASS folders, or give tables a `label` column of whole numbers",
            why_unlabelled.map_or(String::new(), |cause| format!(": {cause}"))
        ),
        (Purpose::Classifier, None) => bail!(
            "{source} has no validation split, which a classifier needs: point --data at a folder that holds both \
             `train` and `val` (or `test`), as folders, tables, shards or CIFAR's batches"
        ),
        (Purpose::Classifier, Some(val)) => {
            Some(val.with_context(|| format!("cannot use the validation split of {source}"))?)
        }
        (_, val) => val.and_then(Result::ok),
    };
    let train = Split::new("training", train, request.view, request.train_limit);
    let val = val.map(|val| Split::new("validation", val, request.view, request.eval_limit));

    let mut hash = Sha256::new();
    std::iter::once(&train).chain(&val).for_each(|split| split.identify(&mut hash));
    let fingerprint = hex(&hash.finalize()[..8]);
    let synthetic = source == SYNTHETIC;
    Ok(Dataset { train, val, classes, class_names, path, description, synthetic, fingerprint })
}

/// Also prints the set's warnings.
fn find(source: &str, purpose: Purpose) -> Result<Found> {
    let mut found = if source == SYNTHETIC {
        synthetic()
    } else if let Some(known) = Known::of(source) {
        known.find(source, purpose)?
    } else {
        let mut search = Search::default();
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
