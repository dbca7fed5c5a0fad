//! Reading the text that `--data` names.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::packed::PackedSequence;
use super::reader::TextReader;
use super::request::TextRequest;
use super::splits::Layout;
use super::{SHAKESPEARE, Vocabulary, files, shakespeare, synthetic};
use crate::data::request::SYNTHETIC;
use crate::data::split_name::SplitName::{self, Test, Train, Validation};
use crate::data::store::some_of;
use crate::support::counted;
use crate::support::error::usage;
use crate::support::paths::expand_home;

/// A plain text takes at least a byte in memory for this many in its file.
const MOST_FILE_BYTES_PER_BYTE: u64 = 3;

/// A text before it is tokenized.
#[derive(Clone)]
pub struct Text {
    pub characters: PackedSequence,
    /// Where the held-out split begins, if the corpus has one of its own.
    pub validation_start: Option<usize>,
    pub description: String,
    pub path: Option<PathBuf>,
    /// The files in its folder that were not read, in words.
    pub passed_over: Option<String>,
}

impl Text {
    fn new(reader: TextReader, description: String, path: Option<PathBuf>) -> Self {
        Self { characters: reader.characters, validation_start: None, description, path, passed_over: None }
    }
}

/// The files of a text that a request needs.
struct Choice<'a> {
    training: &'a [PathBuf],
    held_out: &'a [PathBuf],
    description: String,
}

pub fn read(request: &TextRequest) -> Result<Text> {
    if request.source == SYNTHETIC || request.source == SHAKESPEARE {
        let text = read_verbatim(request)?;
        let here = Path::new(&request.source);
        let holds_text = here.is_file() || Layout::of_folder(here).is_ok();
        ensure!(
            !holds_text || text.path.as_ref().is_some_and(|path| path.starts_with(here)),
            usage(format!(
                "`{0}` is both a built-in text and one in this folder; give --data ./{0} for the one here, or rename it",
                request.source
            ))
        );
        return Ok(text);
    }
    let path = expand_home(&request.source);
    let metadata = path.metadata().with_context(|| {
        format!("cannot read {}; give --data a text file, a folder of them, or `{SYNTHETIC}`", path.display())
    })?;
    let layout = if metadata.is_dir() { Layout::of_folder(&path)? } else { Layout::of_file(&path) };
    let Choice { training, held_out, description } = choose(&layout, request)?;

    let mut reader = reader_for(request);
    let plain = training.iter().chain(held_out).filter(|file| files::ending(file) == "txt");
    let bytes: u64 = plain.filter_map(|file| Some(file.metadata().ok()?.len())).sum();
    reader
        .check_memory(bytes / MOST_FILE_BYTES_PER_BYTE)
        .with_context(|| format!("cannot read {}", path.display()))?;
    let trained = append(&mut reader, training)?;
    let boundary = reader.characters.len();
    let scored = append(&mut reader, held_out)?;
    ensure!(reader.characters.len() > 0, "{} is empty; give --data a file with text in it", path.display());

    let characters = |range: &Range<usize>| reader.characters.values_from(range.start).take(range.len());
    for (file, range) in scored.iter().filter(|(_, range)| !range.is_empty()) {
        let is_same =
            |other: &Range<usize>| other.len() == range.len() && characters(other).eq(characters(range));
        if let Some((original, _)) = trained.iter().find(|(_, other)| is_same(other)) {
            bail!(
                "{} has the same text as {}, so it is not held out; remove it",
                file.display(),
                original.display()
            );
        }
    }
    let others = &layout.passed_over;
    Ok(Text {
        validation_start: (!held_out.is_empty()).then_some(boundary),
        passed_over: (!others.is_empty()).then(|| some_of(others.iter().map(|file| file.display()))),
        ..Text::new(reader, description, Some(path))
    })
}

/// Reads every file that is valid text as prose, with no regard to splits, fields or notes.
///
/// That suits the built-in texts. A stored run whose fingerprint is of this reading also goes on with it.
pub fn read_verbatim(request: &TextRequest) -> Result<Text> {
    ensure!(
        request.eval_split.is_none(),
        usage(format!(
            "{} is taken as one text, whose last tenth validates; leave out --eval-split",
            request.source
        ))
    );
    let mut reader = reader_for(request);
    if request.source == SYNTHETIC {
        reader.append(&synthetic::generate()).context("cannot use the synthetic text")?;
        return Ok(Text::new(reader, "synthetic text".into(), None));
    }
    if request.source == SHAKESPEARE {
        let path = shakespeare::find()?;
        reader.append_verbatim(&path).with_context(|| format!("cannot read {}", path.display()))?;
        return Ok(Text::new(reader, "Tiny Shakespeare".into(), Some(path)));
    }
    let path = expand_home(&request.source);
    let mut count = 0;
    for file in if path.is_dir() { files::under(&path)? } else { vec![path.clone()] } {
        let start = reader.characters.len();
        match reader.append_verbatim(&file) {
            Ok(()) => count += 1,
            Err(_) if reader.characters.len() == start => {}
            Err(error) => return Err(error),
        }
    }
    Ok(Text::new(reader, counted(count, "text file"), Some(path)))
}

fn reader_for(request: &TextRequest) -> TextReader<'_> {
    TextReader::new(match &request.vocabulary {
        Some(Vocabulary::Characters(sorted)) => Some(sorted),
        _ => None,
    })
}

/// Appends the files of one split, and returns where each one's characters lie.
fn append<'a>(reader: &mut TextReader, files: &'a [PathBuf]) -> Result<Vec<(&'a Path, Range<usize>)>> {
    reader.follows_record = false;
    let append_file = |file: &'a PathBuf| {
        let start = reader.characters.len();
        reader.append_file(file)?;
        Ok((file.as_path(), start..reader.characters.len()))
    };
    files.iter().map(append_file).collect()
}

fn choose<'a>(layout: &'a Layout, request: &TextRequest) -> Result<Choice<'a>> {
    let source = &request.source;
    let files = |split: Option<SplitName>| layout.splits.get(&split).map_or(&[][..], Vec::as_slice);
    let has = |split| !files(Some(split)).is_empty();
    if let Some(split) = request.eval_split {
        ensure!(
            has(split),
            usage(format!("{source} has no files of a {split} split; leave out --eval-split"))
        );
        ensure!(
            split != Train || request.for_evaluation,
            usage("a run cannot validate on its training text; give --eval-split train to `flextrain eval`")
        );
    }
    let scored = request.eval_split.or([Validation, Test].into_iter().find(|&split| has(split)));
    let training = if has(Train) { files(Some(Train)) } else { files(None) };
    let count = |files: &[PathBuf]| counted(files.len(), "text file");
    let Some(split) = scored else {
        ensure!(
            !(request.for_evaluation && has(Train)),
            "{source} holds only training text; give --data a held-out text, or score this one with --eval-split train"
        );
        return Ok(Choice { training, held_out: &[], description: count(training) });
    };
    let held_out = files(scored);
    if request.for_evaluation {
        return Ok(Choice {
            training: &[],
            held_out,
            description: format!("{} of the {split} split", count(held_out)),
        });
    }
    ensure!(
        has(Train),
        "{source} holds a {split} split, but no training split; add that, or give --data the file to train on"
    );
    let description = format!("{} to train on and {} of the {split} split", count(training), held_out.len());
    Ok(Choice { training, held_out, description })
}
