//! Models that were trained elsewhere, as Hugging Face's packages save them.
//!
//! `source` finds a model's files in a folder or on the hub, `config` reads its sizes, and `weights` its tensors.

mod config;
mod safetensors_file;
mod source;
#[cfg(test)]
mod tests;
mod weights;

use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};

pub use config::Gpt2Sizes;

use crate::data::download::HubSettings;
use crate::data::text::{Vocabulary, read_json};
use source::{CONFIG, Source};
use weights::Weights;

/// A GPT-2 of any size. Its tokenizer and weights are read, or downloaded, only when they are asked for.
pub struct Gpt2 {
    pub sizes: Gpt2Sizes,
    source: Source,
    weights: Mutex<Option<Weights>>,
}

impl Gpt2 {
    /// Reads the `config.json` of a folder, or of `[OWNER/]NAME[@REVISION]` on the hub, and refuses any other model.
    pub fn open(source: &str) -> Result<Self> {
        Self::open_with(source, HubSettings::from_environment)
    }

    fn open_with(name: &str, hub_settings: impl FnOnce() -> Result<HubSettings>) -> Result<Self> {
        let source = Source::open(name, hub_settings)?;
        let config = read_json(&source.require(CONFIG)?)?;
        let sizes =
            Gpt2Sizes::of_config(&config).with_context(|| format!("cannot use the {CONFIG} of {name}"))?;
        Ok(Self { sizes, source, weights: Mutex::default() })
    }

    /// The model's tokenizer. It may have fewer tokens than `sizes.vocabulary`, since some models pad their embedding.
    pub fn vocabulary(&self) -> Result<Vocabulary> {
        if self.source.find("tokenizer.json")?.is_none() {
            if self.source.find("vocab.json")?.is_none() || self.source.find("merges.txt")?.is_none() {
                return Err(self.source.lacks("tokenizer.json, nor vocab.json with merges.txt"));
            }
            self.source.find("tokenizer_config.json")?;
            self.source.find("added_tokens.json")?;
        }
        let folder = self.source.folder();
        let vocabulary = Vocabulary::of_tokenizer(&folder)?;
        ensure!(
            vocabulary.size() <= self.sizes.vocabulary,
            "the tokenizer in {} has {} tokens, but `vocab_size` in {CONFIG} is {}; save the model's own tokenizer there",
            folder.display(),
            vocabulary.size(),
            self.sizes.vocabulary
        );
        Ok(vocabulary)
    }

    /// The values of a tensor such as `h.0.attn.c_attn.weight`, in the file's order. It must have `shape`.
    pub fn tensor(&self, name: &str, shape: &[usize]) -> Result<Vec<f32>> {
        let mut weights = self.weights.lock().unwrap_or_else(PoisonError::into_inner);
        let weights = match &mut *weights {
            Some(weights) => weights,
            unopened => unopened.insert(Weights::open(&self.source)?),
        };
        weights.tensor(name, shape)
    }
}
