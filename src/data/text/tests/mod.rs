//! Texts that the tests write themselves, and a tiny tokenizer.

mod folders;
mod reading;
mod tokens;
mod windows;

use std::fs;
use std::path::Path;

use serde_json::json;
use tokenizers::pre_tokenizers::byte_level::ByteLevel;

use super::*;

fn request(source: impl AsRef<Path>, context: usize) -> TextRequest {
    TextRequest {
        source: source.as_ref().display().to_string(),
        context,
        vocabulary: None,
        for_evaluation: false,
        eval_split: None,
        train_limit: None,
        eval_limit: None,
    }
}

/// Opens a file that holds `bytes`, with the request as `adjust` leaves it.
fn open_bytes(
    bytes: impl AsRef<[u8]>,
    context: usize,
    adjust: impl FnOnce(&mut TextRequest),
) -> Result<Corpus> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("input.txt");
    fs::write(&path, bytes).unwrap();
    let mut request = request(path, context);
    adjust(&mut request);
    open(&request)
}

fn all_tokens(corpus: &Corpus) -> Vec<u32> {
    corpus.tokens.values_from(0).collect()
}

fn whole_text(corpus: &Corpus) -> String {
    corpus.vocabulary.decode(&all_tokens(corpus))
}

pub fn failure<T>(outcome: Result<T>) -> String {
    format!("{:#}", outcome.err().expect("this must fail"))
}

/// The number of tokens that `write_tokenizer` gives.
pub const TOKENIZER_SIZE: usize = 256 + MERGES.len() + 1;

/// `Ġ` stands for a space and `Ċ` for a newline. Most of these merges happen only if no word ends between their parts.
const MERGES: [&str; 12] =
    ["Ġ Ġ", "Ċ Ċ", "Ġ Ċ", "Ċ Ġ", "Ġ a", "a s", "' s", "s '", "a Ġ", ". .", "a .", "Ġ ."];

/// Writes `vocab.json` and `merges.txt` in GPT-2's form.
pub fn write_tokenizer(folder: &Path) {
    let mut tokens: Vec<String> = ByteLevel::alphabet().into_iter().map(String::from).collect();
    tokens.sort();
    tokens.extend(MERGES.map(|merge| merge.replace(' ', "")));
    tokens.push("<|endoftext|>".into());
    let vocab: serde_json::Map<_, _> = tokens.into_iter().zip((0..).map(|id: u32| json!(id))).collect();
    fs::write(folder.join("vocab.json"), json!(vocab).to_string()).unwrap();
    fs::write(folder.join("merges.txt"), format!("#version: 0.2\r\n{}\r\n", MERGES.join("\r\n"))).unwrap();
}
