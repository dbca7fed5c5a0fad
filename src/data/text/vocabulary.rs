//! What a model's tokens stand for.

use std::borrow::Cow;
use std::fmt;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::tokenizer::Tokenizer;
use super::tokenizer_files;

/// Single characters, or a tokenizer's tokens. A clone shares its contents.
#[derive(Clone, PartialEq)]
pub enum Vocabulary {
    /// In rising order. A character's token is its index.
    Characters(Arc<[char]>),
    Tokenizer(Arc<Tokenizer>),
}

/// The form in checkpoints, which must not change: `{"characters": "\n !ab"}`, or `{"tokenizer": …}` with the
/// contents of a `tokenizer.json`.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum SavedVocabulary<'a> {
    Characters(String),
    Tokenizer(Cow<'a, Value>),
}

impl Vocabulary {
    /// Reads a folder with `tokenizer.json`, or with `vocab.json` and `merges.txt`.
    pub fn of_tokenizer(path: &Path) -> Result<Self> {
        Ok(Self::Tokenizer(Arc::new(tokenizer_files::read(path)?)))
    }

    /// One more than the highest token.
    pub fn size(&self) -> usize {
        match self {
            Self::Characters(characters) => characters.len(),
            Self::Tokenizer(tokenizer) => tokenizer.size(),
        }
    }

    /// The text of `tokens`. A token outside the vocabulary gives nothing.
    pub fn decode(&self, tokens: &[u32]) -> String {
        match self {
            Self::Characters(characters) => {
                tokens.iter().filter_map(|&token| characters.get(token as usize)).collect()
            }
            Self::Tokenizer(tokenizer) => tokenizer.decode(tokens),
        }
    }

    /// What messages call one token.
    pub(super) fn unit(&self) -> &'static str {
        match self {
            Self::Characters(_) => "character",
            Self::Tokenizer(_) => "token",
        }
    }
}

impl fmt::Debug for Vocabulary {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "a vocabulary of {} {}s", self.size(), self.unit())
    }
}

impl Serialize for Vocabulary {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let saved = match self {
            Self::Characters(characters) => SavedVocabulary::Characters(characters.iter().collect()),
            Self::Tokenizer(tokenizer) => SavedVocabulary::Tokenizer(Cow::Borrowed(tokenizer.definition())),
        };
        saved.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Vocabulary {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let damaged = |cause: &str| D::Error::custom(format!("the vocabulary is damaged: {cause}"));
        match SavedVocabulary::deserialize(deserializer)? {
            SavedVocabulary::Characters(text) => {
                let characters: Arc<[char]> = text.chars().collect();
                if characters.is_empty() || !characters.is_sorted_by(|left, right| left < right) {
                    return Err(damaged("it must list one character or more, each once and in order"));
                }
                Ok(Self::Characters(characters))
            }
            SavedVocabulary::Tokenizer(definition) => match Tokenizer::new(definition.into_owned()) {
                Ok(tokenizer) => Ok(Self::Tokenizer(Arc::new(tokenizer))),
                Err(error) => Err(damaged(&format!("{error:#}"))),
            },
        }
    }
}
