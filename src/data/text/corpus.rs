//! A tokenized text, and the windows that a model reads from it.

use std::ops::Range;
use std::path::PathBuf;

use super::Vocabulary;
use super::packed::PackedSequence;
use crate::support::{counted, seed};

/// The tokens that begin a sample: a word or two of characters, or part of a sentence.
const PROMPT_LENGTH: usize = 8;

/// A text in tokens, split for training and validation.
pub struct Corpus {
    pub vocabulary: Vocabulary,
    /// The form in words, with no paths.
    pub description: String,
    pub synthetic: bool,
    /// Follows the clean text, the vocabulary's size and the splits, but not the place or encoding of the files.
    pub fingerprint: String,
    /// Where the text was found; `None` if it is generated.
    pub path: Option<PathBuf>,
    /// The files in its folder that are not read, in words.
    pub(super) passed_over: Option<String>,
    pub(super) context: usize,
    pub(super) tokens: PackedSequence,
    pub(super) splits: Splits,
}

/// Positions in a sequence of tokens.
pub struct Splits {
    /// Empty in a text that was opened for evaluation.
    pub training: Range<usize>,
    pub validation: Range<usize>,
}

/// `count` windows of `length` tokens, one after another. Each target is the token that follows its input.
#[derive(Clone, Debug, PartialEq)]
pub struct Windows {
    pub count: usize,
    pub length: usize,
    pub inputs: Vec<u32>,
    pub targets: Vec<u32>,
}

impl Windows {
    /// Some of the windows.
    pub fn part(&self, windows: Range<usize>) -> Self {
        let tokens = windows.start * self.length..windows.end * self.length;
        Self {
            count: windows.len(),
            length: self.length,
            inputs: self.inputs[tokens.clone()].to_vec(),
            targets: self.targets[tokens].to_vec(),
        }
    }
}

impl Corpus {
    /// The path, the form, each split's size and the vocabulary's.
    pub fn summary(&self) -> String {
        let place = self.path.as_ref().map_or(String::new(), |path| format!(" in {}", path.display()));
        let unit = self.vocabulary.unit();
        let Splits { training, validation } = &self.splits;
        let sizes = match training.len() {
            0 => format!("{} {unit}s to score", validation.len()),
            count => format!("{count} training {unit}s, {} validation {unit}s", validation.len()),
        };
        let rest = self.passed_over.as_ref().map_or(String::new(), |files| format!(" (not read: {files})"));
        format!("{}{place}: {sizes}, {}{rest}", self.description, counted(self.vocabulary.size(), "kind"))
    }

    /// How many whole windows the training split is long. Zero in a text that was opened for evaluation.
    pub fn training_windows(&self) -> usize {
        self.splits.training.len().saturating_sub(1) / self.context
    }

    /// How many windows `validation_batches` gives, a shorter last one included.
    pub fn validation_windows(&self) -> usize {
        (self.splits.validation.len() - 1).div_ceil(self.context)
    }

    /// Windows at random offsets, which depend on `seed` and `index` alone.
    ///
    /// A text that was opened for evaluation gives windows of the whole text.
    pub fn training_batch(&self, seed: u64, batch_size: usize, index: u64) -> Windows {
        let Splits { training, validation } = &self.splits;
        let split = if training.is_empty() { validation } else { training };
        let offsets = (split.len() - self.context) as u64;
        let batch_key = seed::key(seed, "text batch", index);
        let start =
            |window: usize| split.start + (seed::key(batch_key, "window", window as u64) % offsets) as usize;
        self.windows((0..batch_size).map(start), self.context)
    }

    /// Windows that predict every validation token but the first, once and in order.
    ///
    /// A shorter last window comes as a batch of its own.
    pub fn validation_batches(&self, batch_size: usize) -> impl Iterator<Item = Windows> {
        let batch_size = batch_size.max(1);
        let predicted = self.splits.validation.len() - 1;
        let whole_windows = predicted / self.context;
        let last_length = predicted % self.context;
        let start = move |window: usize| self.splits.validation.start + window * self.context;
        let whole = (0..whole_windows)
            .step_by(batch_size)
            .map(move |first| self.windows((first..whole_windows).take(batch_size).map(start), self.context));
        let last = (last_length > 0).then(|| self.windows([start(whole_windows)].into_iter(), last_length));
        whole.chain(last)
    }

    /// The first few tokens of the validation split, and no more than a window holds.
    pub fn prompt(&self) -> Vec<u32> {
        self.tokens.values_from(self.splits.validation.start).take(PROMPT_LENGTH.min(self.context)).collect()
    }

    fn windows(&self, starts: impl Iterator<Item = usize>, length: usize) -> Windows {
        let mut windows = Windows { count: 0, length, inputs: Vec::new(), targets: Vec::new() };
        for start in starts {
            let tokens: Vec<u32> = self.tokens.values_from(start).take(length + 1).collect();
            windows.inputs.extend(&tokens[..length]);
            windows.targets.extend(&tokens[1..]);
            windows.count += 1;
        }
        windows
    }
}
