//! A model's tensors, in one file or in shards.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use sha2::{Digest, Sha256};

use super::Gpt2Sizes;
use super::safetensors_file::SafetensorsFile;
use super::source::{CONFIG, Source};
use crate::data::text::read_json;
use crate::support::hex;
use crate::tensor_files::StateDict;

/// The names that `save_pretrained` gives to weights, or to the index of their shards, the best first.
pub const WEIGHT_FILES: [&str; 4] = [
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
];

/// What the language model, `torch.compile`, the parallel wrappers and Lightning put before a tensor's name.
const PREFIXES: [&str; 4] = ["transformer.", "_orig_mod.", "module.", "model."];

/// The starts of the names of heads for other tasks, which the logits do not depend on.
const OTHER_HEADS: [&str; 2] = ["multiple_choice_head.", "v_head."];
/// The endings of the names of attention's masks, which older files hold.
const MASKS: [&str; 2] = [".attn.bias", ".attn.masked_bias"];
const BLOCK_MODULES: [&str; 6] = ["ln_1", "ln_2", "attn.c_attn", "attn.c_proj", "mlp.c_fc", "mlp.c_proj"];

const EMBEDDING: &str = "wte.weight";
const HEAD: &str = "lm_head.weight";

#[derive(Deserialize)]
struct ShardIndex {
    /// The file that holds each tensor.
    weight_map: BTreeMap<String, String>,
}

pub struct Weights {
    /// The only file, or the index.
    path: PathBuf,
    shards: Vec<Shard>,
    /// By their names without any prefix.
    tensors: BTreeMap<String, Place>,
}

/// Where a tensor is kept.
struct Place {
    shard: usize,
    key: String,
    shape: Vec<usize>,
}

struct Shard {
    path: PathBuf,
    contents: ShardContents,
}

enum ShardContents {
    Safetensors(SafetensorsFile),
    /// A file of `torch.save`, which is held in memory.
    Torch(StateDict),
}

fn without_prefixes(mut key: &str) -> &str {
    while let Some(rest) = PREFIXES.iter().find_map(|prefix| key.strip_prefix(prefix)) {
        key = rest;
    }
    key
}

/// Whether a GPT-2 of so many blocks has a tensor of this name.
fn is_of_gpt2(name: &str, blocks: usize) -> bool {
    let module = name.strip_suffix(".weight").or(name.strip_suffix(".bias")).unwrap_or_default();
    match module.strip_prefix("h.").and_then(|rest| rest.split_once('.')) {
        Some((block, inner)) => {
            block.parse().is_ok_and(|block: usize| block < blocks) && BLOCK_MODULES.contains(&inner)
        }
        None => module == "ln_f" || [EMBEDDING, HEAD, "wpe.weight"].contains(&name),
    }
}

impl Weights {
    /// Refuses weights with any tensor that a network of these sizes would leave out.
    pub fn open(source: &Source, sizes: &Gpt2Sizes) -> Result<Self> {
        // Weights that are at hand beat a download in a better form.
        let folder = source.folder();
        let mut names = WEIGHT_FILES;
        names.sort_by_key(|name| !folder.join(name).is_file());
        let found = names.iter().find_map(|name| source.find(name).transpose());
        let path = found.ok_or_else(|| source.lacks("model.safetensors, nor pytorch_model.bin"))??;

        let mut shards = Vec::new();
        if path.extension().is_some_and(|ending| ending == "json") {
            let index: ShardIndex = read_json(&path)?;
            for name in index.weight_map.into_values().collect::<BTreeSet<_>>() {
                let is_beside = Path::new(&name).file_name().is_some_and(|file| file == name.as_str());
                ensure!(
                    is_beside,
                    "{} names the shard `{name}`, which is not a file beside it",
                    path.display()
                );
                shards.push(Shard::open(source.require(&name)?)?);
            }
        } else {
            shards.push(Shard::open(path.clone())?);
        }
        let mut weights = Self { path, shards, tensors: BTreeMap::new() };
        weights.list_tensors(sizes.blocks)?;
        if !sizes.has_own_head {
            weights.tie_head()?;
        }
        Ok(weights)
    }

    fn list_tensors(&mut self, blocks: usize) -> Result<()> {
        let path = self.path.display();
        let mut keys = BTreeMap::new();
        for (number, shard) in self.shards.iter().enumerate() {
            keys.extend(shard.shapes().into_iter().map(|(key, shape)| (key, (number, shape))));
        }
        for (key, (shard, shape)) in keys {
            let name = without_prefixes(&key).to_owned();
            let is_mask = MASKS.iter().any(|mask| name.ends_with(mask));
            if is_mask || OTHER_HEADS.iter().any(|head| name.starts_with(head)) {
                continue;
            }
            ensure!(
                is_of_gpt2(&name, blocks),
                "{path} holds `{key}`, which is no part of the GPT-2 that its {CONFIG} describes; load the model in \
                 PyTorch, merge any adapter into it, and save its GPT2LMHeadModel with `save_pretrained`"
            );
            let twin = self.tensors.insert(name.clone(), Place { shard, key, shape });
            ensure!(twin.is_none(), "{path} holds `{name}` under two prefixes; save one model alone");
        }
        Ok(())
    }

    /// Of the embedding and the head that shares it, a file may keep either or both. This keeps the embedding.
    fn tie_head(&mut self) -> Result<()> {
        if let Some(embedding) = self.tensors.get(EMBEDDING).filter(|_| self.tensors.contains_key(HEAD)) {
            let shape = embedding.shape.clone();
            ensure!(
                self.tensor(HEAD, &shape)? == self.tensor(EMBEDDING, &shape)?,
                "`{HEAD}` in {} differs from the embedding, though {CONFIG} ties the two; to use that head, put \
                 \"tie_word_embeddings\": false in a copy of the model's folder",
                self.path.display()
            );
        }
        if let Some(head) = self.tensors.remove(HEAD) {
            self.tensors.entry(EMBEDDING.into()).or_insert(head);
        }
        Ok(())
    }

    pub fn tensor(&mut self, name: &str, shape: &[usize]) -> Result<Vec<f32>> {
        let missing = || {
            let path = self.path.display();
            format!("{path} has no tensor `{name}`, so it is not the model that its {CONFIG} describes")
        };
        let place = self.tensors.get(name).with_context(missing)?;
        let shard = &mut self.shards[place.shard];
        let values = shard.values(&place.key, shape);
        values.with_context(|| format!("cannot use {}", shard.path.display()))?.with_context(missing)
    }

    /// The SHA-256 of the sizes and of the tensors' values. It does not depend on how they were saved.
    pub fn digest(&mut self, sizes: &Gpt2Sizes) -> Result<String> {
        // The other sizes show in the tensors' shapes.
        let mut hasher = Sha256::new();
        hasher.update(format!("{} {} {}", sizes.heads, sizes.norm_epsilon, sizes.uses_tanh_gelu));
        let shapes = self.tensors.iter().map(|(name, place)| (name.clone(), place.shape.clone()));
        for (name, shape) in Vec::from_iter(shapes) {
            hasher.update(format!("{name} {shape:?}"));
            for chunk in self.tensor(&name, &shape)?.chunks(1 << 16) {
                hasher.update(Vec::from_iter(chunk.iter().flat_map(|value| value.to_le_bytes())));
            }
        }
        Ok(hex(&hasher.finalize()))
    }
}

impl Shard {
    fn open(path: PathBuf) -> Result<Self> {
        let read = || -> Result<ShardContents> {
            Ok(match SafetensorsFile::open(File::open(&path)?)? {
                Some(file) => ShardContents::Safetensors(file),
                None => ShardContents::Torch(StateDict::read(&path)?),
            })
        };
        let contents = read().with_context(|| format!("cannot read {}", path.display()))?;
        Ok(Self { path, contents })
    }

    fn shapes(&self) -> Vec<(String, Vec<usize>)> {
        match &self.contents {
            ShardContents::Safetensors(file) => file.shapes(),
            ShardContents::Torch(tensors) => {
                tensors.views.iter().map(|(key, view)| (key.clone(), view.shape.clone())).collect()
            }
        }
    }

    fn values(&mut self, key: &str, shape: &[usize]) -> Result<Option<Vec<f32>>> {
        let values = match &mut self.contents {
            ShardContents::Safetensors(file) => file.values(key, shape)?,
            ShardContents::Torch(tensors) => tensors.values(key, shape)?,
        };
        ensure!(
            values.iter().flatten().all(|value| value.is_finite()),
            "`{key}` holds a value that is not finite"
        );
        Ok(values)
    }
}
