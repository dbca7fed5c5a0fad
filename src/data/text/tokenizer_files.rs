//! Reading a tokenizer from the files that Hugging Face's packages save.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value, json};

use super::tokenizer::Tokenizer;
use crate::data::entry::refuse_lfs_pointer;
use crate::support::text;

/// GPT-2's only special token, which stands between documents.
const END_OF_TEXT: &str = "<|endoftext|>";
/// How the names of the classes begin that read `vocab.json` and `merges.txt` as GPT-2's does.
const BYTE_LEVEL_CLASSES: [&str; 5] = ["GPT2", "Roberta", "Bart", "CodeGen", "PreTrained"];

/// Reads a folder with `tokenizer.json`, or with `vocab.json` and `merges.txt`, and the tokens that its other files list.
pub fn read(folder: &Path) -> Result<Tokenizer> {
    let attempt = || {
        let config: Map<String, Value> = read_json_if_there(&folder.join("tokenizer_config.json"))?;
        let config = Value::Object(config);
        ensure!(
            config["split_special_tokens"] != true,
            "tokenizer_config.json sets `split_special_tokens`, but special tokens are always kept whole; remove it"
        );
        let file = folder.join("tokenizer.json");
        let mut definition =
            if file.exists() { read_json(&file)? } else { from_vocab_and_merges(folder, &config)? };
        ensure!(definition["model"].is_object(), "tokenizer.json describes no tokenizer model");
        if config["add_prefix_space"].is_boolean() && definition["pre_tokenizer"]["type"] == "ByteLevel" {
            definition["pre_tokenizer"]["add_prefix_space"] = config["add_prefix_space"].clone();
        }
        let added = added_tokens(folder, &definition, &config)?;
        definition["added_tokens"] = json!(added);
        let tokenizer = Tokenizer::new(definition)?;
        // The crate numbers added tokens by itself, one after another.
        for token in added {
            let content = token["content"].as_str().unwrap_or_default();
            ensure!(
                json!(tokenizer.id_of(content)) == token["id"],
                "its files give {content:?} the number {}, which is another token's or leaves a gap; save the \
                 tokenizer again with `save_pretrained`",
                token["id"]
            );
        }
        Ok(tokenizer)
    };
    attempt().with_context(|| format!("cannot use the tokenizer in {}", folder.display()))
}

/// The tokens that are matched whole, in the order of their numbers and in the form of `tokenizer.json`.
fn added_tokens(folder: &Path, definition: &Value, config: &Value) -> Result<Vec<Value>> {
    let numbered: BTreeMap<String, u32> = read_json_if_there(&folder.join("added_tokens.json"))?;
    let named: Value = read_json_if_there(&folder.join("special_tokens_map.json"))?;
    let specials = [special_tokens(config), special_tokens(&named)].concat();
    let is_special = |content: &str| specials.iter().any(|token| content_of(token) == content);

    let mut listed: Vec<Value> = definition["added_tokens"].as_array().cloned().unwrap_or_default();
    for (id, token) in config["added_tokens_decoder"].as_object().into_iter().flatten() {
        let id = id.parse().with_context(|| format!("tokenizer_config.json numbers a token {id:?}"))?;
        listed.push(described(id, token, token["special"] == true));
    }
    listed.extend(
        numbered.iter().map(|(content, &id)| described(id.into(), &json!(content), is_special(content))),
    );
    let mut seen = BTreeSet::new();
    listed.retain(|token| seen.insert((token["id"].as_u64(), content_of(token).to_owned())));

    // A special token that is only named keeps its number in the vocabulary, or else gets the next one.
    let vocab = &definition["model"]["vocab"];
    let end_of_text = json!(END_OF_TEXT);
    for token in specials.iter().copied().chain([&end_of_text]) {
        let content = content_of(token);
        let id = vocab[content].as_u64();
        // transformers names GPT-2's own token even in the files of a vocabulary that lacks it.
        if listed.iter().any(|other| content_of(other) == content) || id.is_none() && content == END_OF_TEXT {
            continue;
        }
        let ids = vocab
            .as_object()
            .into_iter()
            .flat_map(Map::values)
            .chain(listed.iter().map(|token| &token["id"]));
        let id = id
            .unwrap_or_else(|| ids.filter_map(Value::as_u64).max().map_or(0, |last| last.saturating_add(1)));
        listed.push(described(id, token, true));
    }
    listed.sort_by_key(|token| token["id"].as_u64());
    Ok(listed)
}

/// The tokens under keys such as `eos_token` and in lists, in the order in which transformers numbers them.
fn special_tokens(file: &Value) -> Vec<&Value> {
    const ROLES: [&str; 7] = ["bos", "eos", "unk", "sep", "pad", "cls", "mask"];
    let mut tokens = Vec::from_iter(ROLES.map(|role| &file[format!("{role}_token")]));
    let others = file.as_object().into_iter().flatten().filter(|(key, _)| key.ends_with("_token"));
    tokens.extend(others.map(|(_, token)| token));
    for list in [&file["additional_special_tokens"], &file["extra_special_tokens"]] {
        tokens.extend(list.as_array().into_iter().flatten());
        tokens.extend(list.as_object().into_iter().flat_map(Map::values));
    }
    tokens.retain(|token| !content_of(token).is_empty());
    tokens
}

/// A file gives a token as its text, or as an object with its text and its flags.
fn content_of(token: &Value) -> &str {
    token.as_str().or(token["content"].as_str()).unwrap_or_default()
}

fn described(id: u64, token: &Value, special: bool) -> Value {
    let flag = |name: &str| token[name] == true;
    json!({
        "id": id, "content": content_of(token), "special": special,
        "normalized": token["normalized"].as_bool().unwrap_or(!special),
        "single_word": flag("single_word"), "lstrip": flag("lstrip"), "rstrip": flag("rstrip"),
    })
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
fn from_vocab_and_merges(folder: &Path, config: &Value) -> Result<Value> {
    let class = config["tokenizer_class"].as_str().unwrap_or("GPT2");
    ensure!(
        BYTE_LEVEL_CLASSES.iter().any(|known| class.starts_with(known)),
        "it is a {class}, which is read only from a tokenizer.json; save it as a fast tokenizer"
    );
    let vocab_path = folder.join("vocab.json");
    let merges_path = folder.join("merges.txt");
    ensure!(
        vocab_path.exists() && merges_path.exists(),
        "it has no tokenizer.json, nor vocab.json with merges.txt; save the tokenizer there with `save_pretrained`"
    );
    let vocab: BTreeMap<String, u32> = read_json(&vocab_path)?;
    let merges = text::read(&merges_path)?;
    let merges: Vec<&str> =
        merges.lines().filter(|line| !line.is_empty() && !line.starts_with("#version")).collect();
    let byte_level = json!({"type": "ByteLevel", "add_prefix_space": false, "trim_offsets": true});
    Ok(json!({
        "version": "1.0",
        "pre_tokenizer": byte_level,
        "decoder": byte_level,
        "model": { "type": "BPE", "vocab": vocab, "merges": merges },
    }))
}
