//! Texts as users hold them, turned into repeatable windows of tokens.
//!
//! `files` finds the files, and `reader` streams their characters into a `packed` sequence. For a vocabulary of
//! characters that sequence is the corpus. A `tokenizer` consumes it and fills another.

mod corpus;
mod cuts;
mod encoding;
mod files;
mod packed;
mod reader;
mod shakespeare;
mod synthetic;
#[cfg(test)]
pub mod tests;
mod tokenizer;
mod tokenizer_files;
mod vocabulary;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use sha2::{Digest, Sha256};

pub use corpus::{Corpus, Windows};
pub use shakespeare::SHAKESPEARE;
pub use tokenizer_files::read_json;
pub use vocabulary::Vocabulary;

use super::SYNTHETIC;
use crate::support::error::usage;
use crate::support::paths::expand_home;
use crate::support::{counted, hex, note};
use corpus::Splits;
use packed::PackedSequence;
use reader::TextReader;
use tokenizer::Tokenizer;

/// The share of the characters that train. nanoGPT multiplies by this float and rounds down.
const TRAINING_SHARE: f64 = 0.9;

/// Which text a run wants, and in which tokens.
#[derive(Clone, Debug)]
pub struct TextRequest {
    /// `synthetic`, `shakespeare`, or the path of a file or folder.
    pub source: String,
    /// The number of tokens in a window.
    pub context: usize,
    /// `None` takes the text's own characters.
    pub vocabulary: Option<Vocabulary>,
    /// Whether the whole text is the validation split.
    pub for_evaluation: bool,
    /// The limits count windows from the start of a split.
    pub train_limit: Option<usize>,
    pub eval_limit: Option<usize>,
}

impl TextRequest {
    /// The most tokens that a split with this limit keeps. The last window needs one more as its last target.
    fn token_limit(&self, windows: Option<usize>) -> usize {
        windows.map_or(usize::MAX, |windows| windows.saturating_mul(self.context).saturating_add(1))
    }
}

/// A text before it is tokenized.
struct Text {
    characters: PackedSequence,
    description: String,
    path: Option<PathBuf>,
}

/// Reads and tokenizes a text, and warns of whatever it leaves out.
pub fn open(request: &TextRequest) -> Result<Corpus> {
    if request.train_limit == Some(0) || request.eval_limit == Some(0) {
        return Err(usage("a limit of 0 leaves no windows; give at least 1, or no limit"));
    }
    if request.context == 0 {
        return Err(usage("gpt.context must be at least 1"));
    }
    let Text { characters, description, path } = read(request)?;
    let mut hash = Sha256::new();
    characters.identify(&mut hash);

    let vocabulary = request.vocabulary.clone().unwrap_or_else(|| {
        Vocabulary::Characters(characters.distinct().filter_map(char::from_u32).collect())
    });
    let boundary =
        if request.for_evaluation { 0 } else { (characters.len() as f64 * TRAINING_SHARE) as usize };
    let (tokens, splits) = match &vocabulary {
        Vocabulary::Characters(sorted) => number_characters(characters, sorted, boundary, request),
        Vocabulary::Tokenizer(tokenizer) => tokenize(characters, tokenizer, boundary, request)
            .with_context(|| format!("cannot tokenize {}", request.source))?,
    };
    check_lengths(&splits, vocabulary.unit(), request)?;

    for count in [vocabulary.size(), splits.training.len(), splits.validation.len()] {
        hash.update((count as u64).to_le_bytes());
    }
    Ok(Corpus {
        vocabulary,
        description,
        synthetic: request.source == SYNTHETIC,
        fingerprint: hex(&hash.finalize()[..8]),
        path,
        context: request.context,
        tokens,
        splits,
    })
}

fn read(request: &TextRequest) -> Result<Text> {
    let mut reader = TextReader::new(match &request.vocabulary {
        Some(Vocabulary::Characters(sorted)) => Some(sorted),
        _ => None,
    });
    if request.source == SYNTHETIC {
        if Path::new(SYNTHETIC).exists() {
            note(format_args!(
                "warning: `{SYNTHETIC}` means the generated text; for the text here, give ./{SYNTHETIC}"
            ));
        }
        reader.append(synthetic::generate().as_bytes()).context("cannot use the synthetic text")?;
        return Ok(Text { characters: reader.characters, description: "synthetic text".into(), path: None });
    }
    let is_shakespeare = request.source == SHAKESPEARE;
    let path = if is_shakespeare { shakespeare::find()? } else { expand_home(&request.source) };
    let sources = files::read(&path, &mut reader)?;
    sources.skipped.iter().for_each(|line| note(format_args!("warning: {}: {line}", path.display())));
    let description =
        if is_shakespeare { "Tiny Shakespeare".into() } else { counted(sources.files, "text file") };
    Ok(Text { characters: reader.characters, description, path: Some(path) })
}

/// Replaces each character by its index in `sorted`. The first `boundary` characters train.
fn number_characters(
    characters: PackedSequence,
    sorted: &[char],
    boundary: usize,
    request: &TextRequest,
) -> (PackedSequence, Splits) {
    let training_length = boundary.min(request.token_limit(request.train_limit));
    let validation_length = (characters.len() - boundary).min(request.token_limit(request.eval_limit));
    let splits = Splits { training: 0..training_length, validation: boundary..boundary + validation_length };
    let index = |value: u32| sorted.partition_point(|&character| u32::from(character) < value) as u32;
    (characters.map_values(index), splits)
}

/// Tokenizes the first `boundary` characters for training and the rest for validation, each by itself, as nanoGPT does.
fn tokenize(
    characters: PackedSequence,
    tokenizer: &Tokenizer,
    boundary: usize,
    request: &TextRequest,
) -> Result<(PackedSequence, Splits)> {
    let validation_characters = characters.len() - boundary;
    let mut characters = characters.into_values().filter_map(char::from_u32);
    let mut tokens = PackedSequence::default();

    let mut training_text = characters.by_ref().take(boundary);
    tokenizer.encode_into(
        &mut training_text,
        boundary,
        request.token_limit(request.train_limit),
        &mut tokens,
    )?;
    // A limit leaves some of the training text unread.
    training_text.for_each(drop);
    let training = 0..tokens.len();

    tokenizer.encode_into(
        characters,
        validation_characters,
        request.token_limit(request.eval_limit),
        &mut tokens,
    )?;
    let validation = training.end..tokens.len();
    Ok((tokens, Splits { training, validation }))
}

/// Refuses a split that cannot fill one window.
fn check_lengths(splits: &Splits, unit: &str, request: &TextRequest) -> Result<()> {
    let (part, length) = if request.for_evaluation {
        ("it", splits.validation.len())
    } else if splits.training.len() < splits.validation.len() {
        ("its training split, the first nine tenths,", splits.training.len())
    } else {
        ("its validation split, the last tenth,", splits.validation.len())
    };
    if length > request.context {
        return Ok(());
    }
    let shorter_windows = match length {
        0 | 1 => String::new(),
        _ => format!(", or shorten the windows with --set gpt.context={}", length - 1),
    };
    bail!(
        "{} is too short: {part} has {}, and a window of {} with its last target needs {}; give a \
         longer text{shorter_windows}",
        request.source,
        counted(length, unit),
        request.context,
        request.context.saturating_add(1)
    )
}
