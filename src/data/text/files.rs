//! Reading a text from a file, or from the files in a folder.

use std::collections::HashSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::encoding::NotText;
use super::reader::TextReader;
use crate::data::listing::{self, EntryKind};
use crate::data::store::some_of;
use crate::data::{SYNTHETIC, own};
use crate::support::counted;

const SWEEP_SUMMARY: &str = "summary.csv";
/// The endings of the files in a run's folder, or in a report's, that could pass for text.
const OUTPUT_ENDINGS: [&str; 7] = ["csv", "svg", "png", "pdf", "html", "toml", "json"];

/// The files that a text was read from.
#[derive(Default)]
pub struct Sources {
    pub files: usize,
    /// One line for each reason for which entries of a folder were passed over.
    pub skipped: Vec<String>,
}

/// Appends the file at `path`, or the text files under it in the order of their paths.
pub fn read(path: &Path, reader: &mut TextReader) -> Result<Sources> {
    let metadata = fs::metadata(path).with_context(|| {
        format!("cannot read {}; give --data a text file, a folder of them, or `{SYNTHETIC}`", path.display())
    })?;
    if !metadata.is_dir() {
        read_file(path, reader)?;
        ensure!(
            reader.characters.len() > 0,
            "{} is empty; give --data a file with text in it",
            path.display()
        );
        return Ok(Sources { files: 1, skipped: Vec::new() });
    }

    let mut walk = Walk::default();
    walk.visit(path)?;
    let mut sources = Sources::default();
    let mut not_text = Vec::new();
    for file in walk.files {
        match read_file(&file, reader) {
            Ok(()) => sources.files += 1,
            Err(error) if error.is::<NotText>() => not_text.push(file),
            Err(error) => return Err(error),
        }
    }
    for (paths, noun, cause) in [
        (not_text, "file", " with no plain text"),
        (walk.broken_links, "broken link", ""),
        (walk.outputs, "output", " of flextrain"),
    ] {
        if !paths.is_empty() {
            let names =
                some_of(paths.iter().map(|entry| entry.strip_prefix(path).unwrap_or(entry).display()));
            sources.skipped.push(format!("skipped {}{cause} ({names})", counted(paths.len(), noun)));
        }
    }
    ensure!(
        reader.characters.len() > 0,
        "{} holds no text{}; give --data a text file, or a folder of them",
        path.display(),
        sources.skipped.iter().map(|line| format!("; {line}")).collect::<String>()
    );
    Ok(sources)
}

fn read_file(path: &Path, reader: &mut TextReader) -> Result<()> {
    let outcome = File::open(path).map_err(Into::into).and_then(|file| reader.append(file));
    outcome.with_context(|| format!("cannot read {}", path.display()))
}

/// What a walk through a folder has met, in order.
#[derive(Default)]
struct Walk {
    files: Vec<PathBuf>,
    broken_links: Vec<PathBuf>,
    outputs: Vec<PathBuf>,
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
                EntryKind::BrokenLink => self.broken_links.push(path),
                EntryKind::Folder if own::is_output(&path) => self.outputs.push(path),
                EntryKind::Folder => self.visit(&path)?,
                EntryKind::File if is_output && is_output_file(&path) => self.outputs.push(path),
                EntryKind::File if holds_runs && entry.name == SWEEP_SUMMARY => self.outputs.push(path),
                EntryKind::File => self.files.push(path),
            }
        }
        Ok(())
    }
}

/// Whether flextrain may have written this file, which lies in a folder that it has written to.
fn is_output_file(path: &Path) -> bool {
    listing::has_ending(path, &OUTPUT_ENDINGS) || listing::lower_name(path).starts_with("sample")
}
