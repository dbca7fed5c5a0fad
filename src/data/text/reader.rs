//! Streaming a text's characters into memory as a clean file would hold them.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use flate2::bufread::MultiGzDecoder;
use indicatif::HumanBytes;

use super::files::ending;
use super::json::{JsonRecords, starts_like_json};
use super::packed::PackedSequence;
use crate::data::forms::table::TableForm;
use crate::support::files::first_bytes;
use crate::support::machine::{MemoryLimit, memory_limits};
use crate::support::{interrupt, text};

/// The share of the memory limit that a text may fill. A model needs the rest.
const MEMORY_SHARE: f64 = 0.8;
/// What stands between two records, as in transformers' guide to perplexity.
const RECORD_SEPARATOR: &str = "\n\n";
const FORMS: &str = "plain text and JSON Lines, also under gzip or Zstandard, and files of parquet and Arrow";

/// Joins files into one sequence of characters.
pub struct TextReader<'a> {
    pub characters: PackedSequence,
    /// Whether the next record is set off from an earlier one.
    pub follows_record: bool,
    pub memory_limit: MemoryLimit,
    /// The sorted characters that the text may hold, if it may not hold all.
    allowed: Option<&'a [char]>,
    /// The line and column of the next character in the current file or record, both from 1.
    line: usize,
    column: usize,
}

impl<'a> TextReader<'a> {
    pub fn new(allowed: Option<&'a [char]>) -> Self {
        Self {
            characters: PackedSequence::for_characters(),
            follows_record: false,
            memory_limit: memory_limits().swap_remove(0),
            allowed,
            line: 1,
            column: 1,
        }
    }

    /// Appends the text in a file of any form. Unless it is a table, the file is read once and so may be a pipe.
    pub fn append_file(&mut self, path: &Path) -> Result<()> {
        let start = if path.is_file() { first_bytes(path, 8) } else { Vec::new() };
        match TableForm::of_magic(&start).or(TableForm::of_ending(path)) {
            Some(form) => form.read_texts(path, &mut |text| self.append_record(text)),
            None => self.append_unpacked(path).with_context(|| format!("cannot read {}", path.display())),
        }
    }

    fn append_unpacked(&mut self, path: &Path) -> Result<()> {
        let ending = ending(path);
        let mut file = BufReader::new(File::open(path)?);
        let start = file.fill_buf()?;
        ensure!(
            !start.starts_with(b"version https://git-lfs"),
            "it is only a Git LFS pointer; run `git lfs pull`"
        );
        ensure!(
            !matches!(&*ending, "csv" | "tsv"),
            "it is a table of a form that is not read; save its `text` column as JSON Lines or parquet"
        );
        let file: Box<dyn Read> = match start {
            [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(file)),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Box::new(zstd::Decoder::with_buffer(file)?),
            _ => Box::new(file),
        };
        self.append_stream(file, ending == "jsonl")
    }

    /// Appends the records of JSON, or else plain text.
    fn append_stream(&mut self, file: impl Read, is_named_json: bool) -> Result<()> {
        (self.line, self.column) = (1, 1);
        let mut json = None;
        let mut has_begun = false;
        let outcome = text::stream(file, |piece| {
            if !has_begun && (is_named_json || starts_like_json(piece)) {
                json = Some(JsonRecords::default());
            }
            has_begun = true;
            match &mut json {
                Some(json) => json.push(piece, &mut |text| self.append_record(text)),
                None => self.append(piece),
            }
        });
        match outcome {
            Err(error) if error.is::<std::io::Error>() => {
                bail!("it is cut off or damaged ({error}); fetch it again")
            }
            Err(error) if !has_begun => bail!("{error}. The forms that are read are {FORMS}"),
            outcome => outcome?,
        }
        json.map_or(Ok(()), |json| json.finish(&mut |text| self.append_record(text)))
    }

    /// Appends a file as plain text, whatever it holds.
    pub fn append_verbatim(&mut self, path: &Path) -> Result<()> {
        (self.line, self.column) = (1, 1);
        text::stream(File::open(path)?, |piece| self.append(piece))
    }

    fn append_record(&mut self, text: &str) -> Result<()> {
        if std::mem::replace(&mut self.follows_record, true) {
            self.append(RECORD_SEPARATOR).context("two newlines stand before it")?;
        }
        (self.line, self.column) = (1, 1);
        self.append(text)
    }

    pub fn append(&mut self, text: &str) -> Result<()> {
        for character in text.chars() {
            // Files that were joined by `cat` have their byte-order marks at the starts of lines.
            if character == '\u{feff}' && self.column == 1 {
                continue;
            }
            if self.characters.push(character.into()) {
                self.check_allowed(character)?;
            }
            self.column += 1;
            if character == '\n' {
                self.line += 1;
                self.column = 1;
            }
        }
        self.check_memory(self.characters.bytes())?;
        interrupt::check()
    }

    #[cold]
    fn check_allowed(&self, character: char) -> Result<()> {
        match self.allowed {
            Some(allowed) if allowed.binary_search(&character).is_err() => bail!(
                "line {}, column {} holds {character:?} (U+{:04X}), which is not among the {} characters of the \
                 model's vocabulary; remove or replace it, or train a new model on this text",
                self.line,
                self.column,
                u32::from(character),
                allowed.len()
            ),
            _ => Ok(()),
        }
    }

    /// Refuses a text that takes this many bytes, if they are too many.
    pub fn check_memory(&self, needed: u64) -> Result<()> {
        let MemoryLimit { bytes, source, .. } = self.memory_limit;
        ensure!(
            needed as f64 <= MEMORY_SHARE * bytes as f64,
            "the text does not fit in the {} of memory that {source} allows; give a part of it",
            HumanBytes(bytes)
        );
        Ok(())
    }
}
