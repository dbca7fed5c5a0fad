//! Models that were trained elsewhere, as Hugging Face's packages save them.
//!
//! `source` finds a model's files in a folder or on the hub, `config` reads its sizes, and `weights` its tensors.

mod config;
mod safetensors_file;
mod source;
#[cfg(test)]
mod tests;
mod weights;

use std::path::Path;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result, ensure};

pub use config::Gpt2Sizes;

use crate::data::download::HubSettings;
use crate::data::text::{Vocabulary, read_json};
use source::{CONFIG, Source};
use weights::Weights;

/// What PEFT saves beside an adapter's weights.
const ADAPTER_CONFIG: &str = "adapter_config.json";

/// Whether `save_pretrained` has written a model, or a part of one, to this folder.
pub fn is_saved_model(folder: &Path) -> bool {
    [CONFIG, ADAPTER_CONFIG].iter().chain(&weights::WEIGHT_FILES).any(|name| folder.join(name).is_file())
}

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
        ensure!(
            !source.folder().join(ADAPTER_CONFIG).exists(),
            "{name} holds an adapter, such as LoRA's, which flextrain does not apply; merge it into its model with \
             PEFT's `merge_and_unload`, and save the result and its tokenizer to a new folder"
        );
        let config = read_json(&source.require(CONFIG)?)?;
        let sizes =
            Gpt2Sizes::of_config(&config).with_context(|| format!("cannot use the {CONFIG} of {name}"))?;
        Ok(Self { sizes, source, weights: Mutex::default() })
    }

    /// The model's tokenizer. It may have fewer tokens than `sizes.vocabulary`, since some models pad their embedding.
    pub fn vocabulary(&self) -> Result<Vocabulary> {
        if self.source.find("tokenizer.json")?.is_none()
            && (self.source.find("vocab.json")?.is_none() || self.source.find("merges.txt")?.is_none())
        {
            return Err(self.source.lacks("tokenizer.json, nor vocab.json with merges.txt"));
        }
        for file in ["tokenizer_config.json", "added_tokens.json", "special_tokens_map.json"] {
            self.source.find(file)?;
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
        self.with_weights(|weights| weights.tensor(name, shape))
    }

    /// Tells this network and its weights from any other.
    pub fn digest(&self) -> Result<String> {
        self.with_weights(|weights| weights.digest(&self.sizes))
    }

    /// `OWNER/NAME@COMMIT`, if the model is from the hub.
    pub fn pinned_name(&self) -> Option<String> {
        self.source.pinned_name()
    }

    fn with_weights<T>(&self, read: impl FnOnce(&mut Weights) -> Result<T>) -> Result<T> {
        let mut weights = self.weights.lock().unwrap_or_else(PoisonError::into_inner);
        match &mut *weights {
            Some(weights) => read(weights),
            unopened => read(unopened.insert(Weights::open(&self.source, &self.sizes)?)),
        }
    }
}
