//! Which images a run asks for, and what for.

use std::path::PathBuf;

use super::split_name::SplitName;
use super::view::View;

/// The source that names the built-in generated images.
pub const SYNTHETIC: &str = "synthetic";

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

    pub(super) fn scores_training_split(&self) -> bool {
        self.eval_split.as_ref().is_some_and(|name| SplitName::of(name.as_ref()) == Some(SplitName::Train))
    }

    pub(super) fn purpose(&self) -> Purpose {
        if self.for_evaluation {
            Purpose::Evaluation
        } else if self.view.needs_labels() {
            Purpose::Classifier
        } else {
            Purpose::Unlabelled
        }
    }
}

/// What the images are wanted for, which decides what can be a data set.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Classifier,
    /// A classifier that was trained elsewhere needs only labelled images to score.
    Evaluation,
    /// The WGAN and FID take any images.
    Unlabelled,
    /// `flextrain data` speaks for both.
    Survey,
}

impl Purpose {
    pub fn needs_labels(self) -> bool {
        matches!(self, Self::Classifier | Self::Evaluation)
    }
}
