//! The tokenizers crate's tokenizer, run over a long text in parallel pieces.

use std::panic::catch_unwind;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rayon::prelude::*;
use serde_json::Value;

use super::cuts::CutRule;
use super::packed::PackedSequence;
use crate::support::interrupt;
use crate::support::progress::Progress;

/// A piece ends at the first safe cut after this many bytes. The crate works in many times the
/// memory of its input, so pieces are small.
const PIECE_BYTES: usize = 1 << 13;
/// A piece that has grown to this size without a safe cut is refused, since it would take gigabytes.
const MAX_PIECE_BYTES: usize = 1 << 24;
/// How much text is tokenized between two looks at the limit and at signals: two pieces each for 32 cores.
const ROUND_BYTES: usize = 64 * PIECE_BYTES;
/// Sixteen times the largest vocabularies in use. Tables are indexed by token.
const MAX_SIZE: usize = 1 << 22;

pub struct Tokenizer {
    /// The contents of a `tokenizer.json`.
    definition: Value,
    inner: tokenizers::Tokenizer,
    size: usize,
    cut_rule: CutRule,
}

impl PartialEq for Tokenizer {
    fn eq(&self, other: &Self) -> bool {
        self.definition == other.definition
    }
}

impl Tokenizer {
    pub fn new(mut definition: Value) -> Result<Self> {
        ensure!(definition["model"].is_object(), "it describes no tokenizer model");
        // These would shorten the text, pad it, or give other tokens each time.
        definition["truncation"] = Value::Null;
        definition["padding"] = Value::Null;
        if let Some(dropout) = definition["model"].get_mut("dropout") {
            *dropout = Value::Null;
        }
        check_merges(&definition["model"])?;
        let json = definition.to_string();
        // The crate panics on some damaged parts.
        let parsed = catch_unwind(|| json.parse::<tokenizers::Tokenizer>());
        let inner =
            parsed.ok().context("the tokenizers crate cannot read it")?.map_err(|error| anyhow!(error))?;
        let size = inner.get_vocab(true).into_values().max().context("it has no tokens")? as usize + 1;
        ensure!(size <= MAX_SIZE, "it numbers its tokens up to {size}, beyond the limit of {MAX_SIZE}");
        let cut_rule = CutRule::of(&definition, inner.get_added_tokens_decoder().into_values());
        Ok(Self { definition, inner, size, cut_rule })
    }

    pub fn definition(&self) -> &Value {
        &self.definition
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn id_of(&self, token: &str) -> Option<u32> {
        self.inner.token_to_id(token)
    }

    pub fn decode(&self, tokens: &[u32]) -> String {
        self.inner.decode(tokens, false).unwrap_or_default()
    }

    /// The tokens of `text` as a whole, with no special tokens added around them.
    pub fn encode(&self, text: &str) -> Result<Vec<u32>> {
        let encoding =
            self.inner.encode_fast(text, false).map_err(|error| anyhow!("the tokenizer fails: {error}"))?;
        Ok(encoding.get_ids().to_vec())
    }

    /// Appends to `tokens` the first `limit` tokens of the next `count` characters, which may be left partly unread.
    pub fn encode_into(
        &self,
        characters: impl Iterator<Item = char>,
        count: usize,
        limit: usize,
        tokens: &mut PackedSequence,
    ) -> Result<()> {
        let mut characters = characters.take(count).peekable();
        let mut progress = Progress::new("tokenizing", 0, count as u64);
        let mut done = 0;
        let mut room = limit;
        while room > 0 && characters.peek().is_some() {
            let mut pieces = Vec::new();
            let mut round_bytes = 0;
            // A low limit needs little text. Each token stands for a byte at the least.
            while round_bytes < ROUND_BYTES.min(room) && characters.peek().is_some() {
                let piece = self.next_piece(&mut characters)?;
                round_bytes += piece.len();
                done += piece.chars().count();
                pieces.push(piece);
            }
            let encoded: Vec<Vec<u32>> =
                pieces.par_iter().map(|piece| self.encode(piece)).collect::<Result<_>>()?;
            for token in encoded.into_iter().flatten().take(room) {
                tokens.push(token);
                room -= 1;
            }
            progress.update(done as u64, format_args!("{done} of {count} characters"));
            interrupt::check()?;
        }
        Ok(())
    }

    fn next_piece(&self, characters: &mut std::iter::Peekable<impl Iterator<Item = char>>) -> Result<String> {
        let mut piece = String::with_capacity(2 * PIECE_BYTES);
        while let Some(character) = characters.next() {
            piece.push(character);
            if piece.len() >= PIECE_BYTES
                && characters.peek().is_some_and(|&next| self.can_cut(character, next))
            {
                break;
            }
            ensure!(
                piece.len() <= MAX_PIECE_BYTES,
                "this tokenizer would have to take more than {} MiB of the text in one piece; give a shorter text, or \
                 one with blanks between its words",
                MAX_PIECE_BYTES >> 20
            );
        }
        Ok(piece)
    }

    /// Whether a text may be cut between these two characters without changing its tokens.
    pub fn can_cut(&self, left: char, right: char) -> bool {
        self.cut_rule.allows(left, right)
    }
}

/// Refuses a merge whose result is not a token, on which the crate can panic.
fn check_merges(model: &Value) -> Result<()> {
    let prefix = model["continuing_subword_prefix"].as_str().unwrap_or_default();
    for merge in model["merges"].as_array().into_iter().flatten() {
        let pair = match merge {
            Value::String(line) if line.starts_with("#version") => continue,
            Value::String(line) => line.split_once(' '),
            pair => pair[0].as_str().zip(pair[1].as_str()),
        };
        let merged = pair.and_then(|(left, right)| Some(format!("{left}{}", right.get(prefix.len()..)?)));
        if merged.is_none_or(|token| model["vocab"].get(token).is_none()) {
            bail!("the merge {merge} does not give a token of the vocabulary");
        }
    }
    Ok(())
}
