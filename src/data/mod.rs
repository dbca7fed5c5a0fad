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
mod opening;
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

use std::path::PathBuf;

pub use batches::Batch;
pub use decode::decode;
pub use download::cache_dir;
pub use opening::open;
pub use split::Split;
pub use unreadable::Unreadable;
pub use view::{CustomView, Interpolation, View};

use crate::support::counted;
use search::Purpose;
use search::named::Known;
use split_name::SplitName;
use store::some_of;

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
    /// Set if the images are for a run that has a checkpoint.
    pub stored_run: Option<StoredRun>,
}

/// How to recognise the data that a run began with.
#[derive(Clone, Debug)]
pub struct StoredRun {
    pub fingerprint: String,
    /// Its `train_limit` and `eval_limit`, which the fingerprint covers.
    pub limits: [Option<usize>; 2],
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
            stored_run: None,
        }
    }

    fn scores_training_split(&self) -> bool {
        self.eval_split.as_ref().is_some_and(|name| SplitName::of(name.as_ref()) == Some(SplitName::Train))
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

#[cfg(test)]
mod tests;
