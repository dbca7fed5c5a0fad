//! Reading a tokenizer from the files that Hugging Face's packages save.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::tokenizer::Tokenizer;
use crate::data::listing::refuse_lfs_pointer;
use crate::support::text;

/// GPT-2's only special token, which stands between documents.
const END_OF_TEXT: &str = "<|endoftext|>";

/// Reads a `tokenizer.json`, or a folder with one or with `vocab.json` and `merges.txt`.
pub fn read(path: &Path) -> Result<Tokenizer> {
    let file = if path.is_dir() { path.join("tokenizer.json") } else { path.to_owned() };
    if path.is_dir() && !file.exists() {
        let definition = from_vocab_and_merges(path)?;
        return Tokenizer::new(definition).with_context(|| {
            format!("cannot use vocab.json and merges.txt in {}; fetch them again", path.display())
        });
    }
    Tokenizer::new(read_json(&file)?).with_context(|| format!("cannot use {} as a tokenizer", file.display()))
}

/// Reads one of a model's JSON files. An error names the file.
pub fn read_json<T: DeserializeOwned>(path: &Path) -> Result<T> {
    let text = text::read(path)?;
    let parse = || {
        refuse_lfs_pointer(path)?;
        serde_json::from_str(&text).context("it is damaged; fetch it again")
    };
    parse().with_context(|| format!("cannot read {}", path.display()))
}

fn read_json_if_there<T: DeserializeOwned + Default>(path: &Path) -> Result<T> {
    if path.exists() { read_json(path) } else { Ok(T::default()) }
}

/// The `tokenizer.json` that the transformers package makes of GPT-2's older files.
fn from_vocab_and_merges(folder: &Path) -> Result<Value> {
    let vocab_path = folder.join("vocab.json");
    let merges_path = folder.join("merges.txt");
    ensure!(
        vocab_path.exists() && merges_path.exists(),
        "{} has no tokenizer.json, nor vocab.json with merges.txt; save the tokenizer there with `save_pretrained`",
        folder.display()
    );
    let vocab: BTreeMap<String, u32> = read_json(&vocab_path)?;
    let merges = text::read(&merges_path)?;
    let merges: Vec<&str> =
        merges.lines().filter(|line| !line.is_empty() && !line.starts_with("#version")).collect();
    let config: Value = read_json_if_there(&folder.join("tokenizer_config.json"))?;

    let mut added: BTreeMap<String, u32> = read_json_if_there(&folder.join("added_tokens.json"))?;
    added.extend(vocab.get(END_OF_TEXT).map(|&id| (END_OF_TEXT.to_owned(), id)));
    let mut added_by_id: BTreeMap<u32, &str> =
        added.iter().map(|(content, &id)| (id, content.as_str())).collect();
    let described = &config["added_tokens_decoder"];
    for (id, token) in described.as_object().into_iter().flatten() {
        added_by_id.extend(id.parse::<u32>().ok().zip(token["content"].as_str()));
    }
    let added_token = |(id, content): (u32, &str)| {
        let flag = |name: &str| described[id.to_string()][name] == true;
        json!({
            "id": id, "content": content, "special": true, "normalized": false,
            "single_word": flag("single_word"), "lstrip": flag("lstrip"), "rstrip": flag("rstrip"),
        })
    };
    let byte_level = json!({
        "type": "ByteLevel", "add_prefix_space": config["add_prefix_space"] == true, "trim_offsets": true,
    });
    Ok(json!({
        "version": "1.0",
        "added_tokens": added_by_id.into_iter().map(added_token).collect::<Vec<_>>(),
        "pre_tokenizer": byte_level,
        "decoder": byte_level,
        "model": { "type": "BPE", "vocab": vocab, "merges": merges },
    }))
}
