//! The names of splits, as Hugging Face's `datasets` reads them in the names of files and folders.

use std::fmt;
use std::path::Path;

use super::entry::lower_name;

/// Validation comes before test, which is the order of choice for scoring: ImageNet's test labels are secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SplitName {
    Train,
    Validation,
    Test,
}

impl SplitName {
    /// From a word in a name such as `val`, `train-00000-of-00294.parquet` or `bedroom_train_lmdb`.
    /// Of two such words the last counts, since a set's own name comes first.
    pub fn of(path: &Path) -> Option<Self> {
        lower_name(path).rsplit(|letter: char| !letter.is_alphabetic()).find_map(Self::of_word)
    }

    pub fn of_word(word: &str) -> Option<Self> {
        match word {
            "train" | "training" => Some(Self::Train),
            "validation" | "valid" | "val" | "dev" => Some(Self::Validation),
            "test" | "testing" | "eval" | "evaluation" => Some(Self::Test),
            _ => None,
        }
    }

    /// From a name that is nothing but the word.
    pub fn of_whole_name(path: &Path) -> Option<Self> {
        Self::of_word(&lower_name(path))
    }

    /// From a file's name, or else its folder's.
    pub fn of_file(path: &Path) -> Option<Self> {
        Self::of(path).or_else(|| Self::of(path.parent()?))
    }
}

impl fmt::Display for SplitName {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(match self {
            Self::Train => "training",
            Self::Validation => "validation",
            Self::Test => "test",
        })
    }
}
