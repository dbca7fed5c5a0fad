//! Texts as users hold them, turned into repeatable windows of tokens.
//!
//! `files` finds a folder's text, `splits` sorts it, and `source` has a `reader` stream it into a `packed` sequence.
//! For a vocabulary of characters that sequence is the corpus. A `tokenizer` consumes it and fills another.

mod corpus;
mod cuts;
mod files;
mod json;
mod packed;
mod reader;
mod request;
mod shakespeare;
mod source;
mod splits;
mod synthetic;
#[cfg(test)]
pub mod tests;
mod tokenizer;
mod tokenizer_files;
mod vocabulary;

use anyhow::{Context, Result, bail, ensure};
use sha2::{Digest, Sha256};

pub use corpus::{Corpus, Windows};
pub use request::TextRequest;
pub use shakespeare::SHAKESPEARE;
pub use tokenizer_files::read_json;
pub use vocabulary::Vocabulary;

use super::request::SYNTHETIC;
use super::split_name::SplitName;
use crate::support::error::usage;
use crate::support::paths::expand_home;
use crate::support::{counted, hex, interrupt, warn};
use corpus::Splits;
use packed::PackedSequence;
use source::Text;
use tokenizer::Tokenizer;

/// The share of the characters that train. nanoGPT multiplies by this float and rounds down.
const TRAINING_SHARE: f64 = 0.9;

/// The split that `eval_split` names.
pub fn split_named(name: &str) -> Result<SplitName> {
    SplitName::of_word(&name.to_lowercase()).ok_or_else(|| {
        usage(format!("eval_split is `{name}`, which names no split; give validation, test or train"))
    })
}

/// Reads and tokenizes a text.
pub fn open(request: &TextRequest) -> Result<Corpus> {
    into_corpus(source::read(request)?, request)
}

/// Like [`open`], for a run that exists. If the text is the run's own, it is split as it was in training, wherever it
/// lies now: taken whole, it would be scored on what the run trained on.
///
/// With the settings `as_trained`, the run's own text has `fingerprint`.
pub fn open_for_run(request: &TextRequest, as_trained: &TextRequest, fingerprint: &str) -> Result<Corpus> {
    let is_in_place = request.source == as_trained.source;
    let as_trained = &TextRequest { source: request.source.clone(), ..as_trained.clone() };
    let is_own = |corpus: &Corpus| corpus.fingerprint == fingerprint;
    let as_split = TextRequest { for_evaluation: false, ..request.clone() };
    let path = expand_home(&request.source);
    if path.exists() && !path.is_file() && !path.is_dir() {
        // A pipe can be read only once.
        let text = source::read(request)?;
        let is_own = into_corpus(text.clone(), as_trained).is_ok_and(|corpus| is_own(&corpus));
        return into_corpus(text, if is_own { &as_split } else { request });
    }
    for is_verbatim in [false, true] {
        let read = if is_verbatim { source::read_verbatim } else { source::read };
        let corpus = read(as_trained).and_then(|text| into_corpus(text, as_trained));
        interrupt::check()?;
        let Some(corpus) = corpus.ok().filter(is_own) else { continue };
        if is_verbatim {
            warn(format_args!(
                "the run began with all of {} as one prose text, whose last tenth validates, and is held to that; \
                 a new run reads its splits and fields",
                request.source
            ));
        }
        if as_split == *as_trained {
            return Ok(corpus);
        }
        let for_evaluation = request.for_evaluation && request.eval_split != as_trained.eval_split;
        let request = TextRequest { for_evaluation, ..as_split };
        return into_corpus(read(&request)?, &request);
    }
    let text = source::read(request)?;
    ensure!(
        !(is_in_place && request.for_evaluation) || text.validation_start.is_some(),
        "{} has changed since the run, so there is no telling which part of it was trained on; restore it, or give \
         --data a held-out text",
        request.source
    );
    into_corpus(text, request)
}

fn into_corpus(text: Text, request: &TextRequest) -> Result<Corpus> {
    if request.train_limit == Some(0) || request.eval_limit == Some(0) {
        return Err(usage("a limit of 0 leaves no windows; give at least 1, or no limit"));
    }
    if request.context == 0 {
        return Err(usage("gpt.context must be at least 1"));
    }
    let Text { characters, validation_start, description, path, passed_over } = text;
    let mut hash = Sha256::new();
    characters.identify(&mut hash);

    let vocabulary = request.vocabulary.clone().unwrap_or_else(|| {
        Vocabulary::Characters(characters.distinct().filter_map(char::from_u32).collect())
    });
    let last_tenth = (characters.len() as f64 * TRAINING_SHARE) as usize;
    let boundary = if request.for_evaluation { 0 } else { validation_start.unwrap_or(last_tenth) };
    let (tokens, splits) = match &vocabulary {
        Vocabulary::Characters(sorted) => number_characters(characters, sorted, boundary, request),
        Vocabulary::Tokenizer(tokenizer) => tokenize(characters, tokenizer, boundary, request)
            .with_context(|| format!("cannot tokenize {}", request.source))?,
    };
    check_lengths(&splits, validation_start.is_some(), vocabulary.unit(), request)?;

    for count in [vocabulary.size(), splits.training.len(), splits.validation.len()] {
        hash.update((count as u64).to_le_bytes());
    }
    Ok(Corpus {
        vocabulary,
        description,
        synthetic: request.source == SYNTHETIC,
        fingerprint: hex(&hash.finalize()[..8]),
        path,
        passed_over,
        context: request.context,
        tokens,
        splits,
    })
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
fn check_lengths(splits: &Splits, has_own_splits: bool, unit: &str, request: &TextRequest) -> Result<()> {
    let (part, length) = if request.for_evaluation {
        ("it", splits.validation.len())
    } else if splits.training.len() < splits.validation.len() {
        (
            if has_own_splits { "its training split" } else { "its training split, the first nine tenths," },
            splits.training.len(),
        )
    } else {
        (
            if has_own_splits { "its held-out split" } else { "its validation split, the last tenth," },
            splits.validation.len(),
        )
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
