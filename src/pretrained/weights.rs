//! A model's tensors, in one file or in shards.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use super::safetensors_file::SafetensorsFile;
use super::source::{CONFIG, Source};
use crate::data::text::read_json;
use crate::tensor_files::StateDict;

/// The names that `save_pretrained` gives to weights, or to the index of their shards, the best first.
const WEIGHT_FILES: [&str; 4] = [
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
];

#[derive(Deserialize)]
struct ShardIndex {
    /// The file that holds each tensor.
    weight_map: BTreeMap<String, String>,
}

pub struct Weights {
    /// The only file, or the index.
    path: PathBuf,
    shards: Vec<Shard>,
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

impl Weights {
    pub fn open(source: &Source) -> Result<Self> {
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
        Ok(Self { path, shards })
    }

    pub fn tensor(&mut self, name: &str, shape: &[usize]) -> Result<Vec<f32>> {
        let mut keys = vec![name.to_owned(), format!("transformer.{name}")];
        // Of the embedding and the head that shares it, a file may keep either name.
        if name == "wte.weight" {
            keys.push("lm_head.weight".into());
        }
        for key in &keys {
            for shard in &mut self.shards {
                let values = shard
                    .values(key, shape)
                    .with_context(|| format!("cannot use {}", shard.path.display()))?;
                if let Some(values) = values {
                    return Ok(values);
                }
            }
        }
        bail!(
            "{} has no tensor `{name}`, so it is not the model that its {CONFIG} describes",
            self.path.display()
        )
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
