//! What a run asks of a text.

use super::vocabulary::Vocabulary;
use crate::data::split_name::SplitName;

/// Which text a run wants, and in which tokens.
#[derive(Clone, Debug, PartialEq)]
pub struct TextRequest {
    /// `synthetic`, `shakespeare`, or the path of a file or folder.
    pub source: String,
    /// The number of tokens in a window.
    pub context: usize,
    /// `None` takes the text's own characters.
    pub vocabulary: Option<Vocabulary>,
    /// Whether only text to score is wanted: a corpus's held-out split, or all of a text that has no splits.
    pub for_evaluation: bool,
    /// The split to score. `None` takes the validation split, or else the test split.
    pub eval_split: Option<SplitName>,
    /// The limits count windows from the start of a split.
    pub train_limit: Option<usize>,
    pub eval_limit: Option<usize>,
}

impl TextRequest {
    /// The most tokens that a split with this limit keeps. The last window needs one more as its last target.
    pub(super) fn token_limit(&self, windows: Option<usize>) -> usize {
        windows.map_or(usize::MAX, |windows| windows.saturating_mul(self.context).saturating_add(1))
    }
}
