//! Which of a folder's files are its text.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::data::entry::{EntryKind, has_ending, lower_name};
use crate::data::listing;
use crate::data::split_name::SplitName;
use crate::data::{hub, own};
use crate::support::files::first_bytes;

/// The endings of plain text. WikiText's files end in `raw` or `tokens`.
const PLAIN_ENDINGS: [&str; 5] = ["", "txt", "text", "raw", "tokens"];
const JSON_ENDINGS: [&str; 3] = ["jsonl", "ndjson", "json"];
/// Not all of these can be read, but none may be left out.
const TABLE_ENDINGS: [&str; 4] = ["parquet", "arrow", "csv", "tsv"];
const COMPRESSED_ENDINGS: [&str; 6] = ["gz", "zst", "zstd", "xz", "bz2", "lz4"];
/// What browsers and download tools add to the name of a file that they have not finished.
const UNFINISHED_ENDINGS: [&str; 4] = ["part", "partial", "crdownload", "incomplete"];
/// The names, up to the first dot, of the notes and lists that come with a corpus.
const NOTES: &str = "about authors changelog changes checksums citation cmakelists contributing copying credits \
                     datasheet description dockerfile info log makefile manifest md5sums merges notes notice \
                     requirements sha256sums sources todo train_log training_log vocab";
/// The same for JSON files, as Hugging Face's packages and nanoGPT's scripts leave them.
const JSON_NOTES: &str = "added_tokens config dataset-metadata dataset_dict dataset_info dataset_infos encoder meta \
                          metadata special_tokens_map state stats tokenizer tokenizer_config";

const SWEEP_SUMMARY: &str = "summary.csv";
/// The endings of the files in a run's folder, or in a report's, that could pass for text.
const OUTPUT_ENDINGS: [&str; 7] = ["csv", "svg", "png", "pdf", "html", "toml", "json"];

/// The path without the ending of a compression or of an unfinished download.
pub fn unpacked(path: &Path) -> PathBuf {
    let is_wrapped = has_ending(path, &COMPRESSED_ENDINGS) || is_unfinished(path);
    if is_wrapped { unpacked(&path.with_extension("")) } else { path.into() }
}

pub fn is_unfinished(path: &Path) -> bool {
    has_ending(path, &UNFINISHED_ENDINGS)
}

/// The ending that tells a file's kind, in lower case: `txt` for all plain text, and `jsonl` for all JSON.
pub fn ending(path: &Path) -> String {
    let ending = unpacked(path).extension().unwrap_or_default().to_string_lossy().to_lowercase();
    // Shards are called `part.001` or `news.en-00001-of-00100`, and splits `wiki.train`.
    let last_word = ending.rsplit(['-', '_', ' ']).next().unwrap_or_default();
    let is_number = last_word.bytes().all(|byte| byte.is_ascii_digit());
    if PLAIN_ENDINGS.contains(&&*ending) || is_number || SplitName::of_word(&ending).is_some() {
        "txt".into()
    } else if JSON_ENDINGS.contains(&&*ending) {
        "jsonl".into()
    } else {
        ending
    }
}

/// Such a file may be a note on a corpus, or a part of one.
pub fn is_markup(path: &Path) -> bool {
    matches!(&*ending(path), "md" | "rst" | "tex")
}

/// Whether a file in a folder is part of its corpus, and not a script, a note or something else.
pub fn is_corpus(path: &Path) -> bool {
    let name = lower_name(path);
    let stem = name.split('.').next().unwrap_or_default();
    let is_among = |names: &str| names.split(' ').any(|name| name == stem);
    // `requirements-dev.txt` and `notes_2024.txt` are notes, and `notes_from_underground.txt` is a novel.
    let is_variant_of_note = stem.split_once(['-', '_', ' ']).is_some_and(|(first, rest)| {
        let is_number = !rest.contains(char::is_alphabetic);
        matches!(first, "requirements" | "todo" | "changelog") || first == "notes" && is_number
    });
    let is_ref = |folder: &Path| folder.ends_with("refs") && folder.parent().is_some_and(hub::is_repository);
    let is_note = ["readme", "license", "licence"].iter().any(|start| stem.starts_with(start))
        || is_among(NOTES)
        || is_variant_of_note
        || name.ends_with(".json") && is_among(JSON_NOTES)
        // `datasets` keeps the result of each `map` beside the set.
        || name.starts_with("cache-") && name.ends_with(".arrow")
        || path.ancestors().any(is_ref);
    let is_program = || {
        let start = first_bytes(path, 512);
        start.starts_with(b"#!") || start.contains(&0) && !matches!(start[..], [0xfe | 0xff, ..])
    };
    let ending = ending(path);
    let is_known =
        matches!(&*ending, "txt" | "jsonl") || TABLE_ENDINGS.contains(&&*ending) || is_markup(path);
    is_known && !is_note && !(path.extension().is_none() && is_program())
}

/// The files and broken links under `folder` in the order of their paths, but for what flextrain wrote.
pub fn under(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut walk = Walk::default();
    walk.visit(folder)?;
    Ok(walk.files)
}

/// What a walk through a folder has met, in order.
#[derive(Default)]
struct Walk {
    files: Vec<PathBuf>,
    /// Links may lead to a folder twice, or in a circle.
    visited: HashSet<PathBuf>,
}

impl Walk {
    fn visit(&mut self, folder: &Path) -> Result<()> {
        let real_path = folder.canonicalize().with_context(|| format!("cannot list {}", folder.display()))?;
        if !self.visited.insert(real_path) {
            return Ok(());
        }
        let mut entries = listing::entries(folder)?;
        entries.sort();
        // A run's folder is skipped whole, unless it is the one that the user named: `--out` may be the text's own.
        let is_output = own::is_output(folder);
        let holds_runs = entries
            .iter()
            .any(|entry| entry.kind == EntryKind::Folder && own::is_output(&folder.join(&entry.name)));
        for entry in entries {
            let path = folder.join(&entry.name);
            match entry.kind {
                EntryKind::Folder if own::is_output(&path) => {}
                EntryKind::Folder => self.visit(&path)?,
                EntryKind::File if is_output && is_output_file(&path) => {}
                EntryKind::File if holds_runs && entry.name == SWEEP_SUMMARY => {}
                EntryKind::File | EntryKind::BrokenLink => self.files.push(path),
            }
        }
        Ok(())
    }
}

/// Whether flextrain may have written this file, which lies in a folder that it has written to.
fn is_output_file(path: &Path) -> bool {
    has_ending(path, &OUTPUT_ENDINGS) || lower_name(path).starts_with("sample")
}
