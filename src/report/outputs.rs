//! Which files a report may replace: those that flextrain wrote, in this release or an earlier one.

use std::collections::BTreeSet;
use std::fs;
use std::io::Read;
use std::path::Path;

use anyhow::Result;

use super::{chart, exports, figures, latex};
use crate::config::sweep::Member;
use crate::support::files::{self, first_bytes};

pub const CURVES: &str = "curves.svg";
pub const SUMMARY: &str = "summary.csv";
pub const REPORT: &str = "report.html";
pub const TABLE: &str = "table.tex";
pub const NARROWEST_HEADING: &str = "# Written by flextrain narrow. `flextrain run` trains it.\n";
pub const FIGURE_FORMS: [&str; 3] = ["svg", "png", "pdf"];

/// Each kind of file says so within its first so many bytes.
const HEAD_BYTES: u64 = 1 << 16;

/// flextrain's pictures have no metadata, and begin with a white row under the filter "up". An encoder that picks
/// filters for itself never takes that one for a first row, where it does nothing.
fn is_own_png(head: &[u8]) -> bool {
    const FIRST_CHUNK_NAME: usize = 37;
    const UP: u8 = 2;
    let Some(pixels) = head.get(FIRST_CHUNK_NAME..).and_then(|rest| rest.strip_prefix(b"IDAT")) else {
        return false;
    };
    let mut start = [0; 4];
    flate2::read::ZlibDecoder::new(pixels).read_exact(&mut start).is_ok() && start == [UP, 255, 255, 255]
}

/// A viewer adds a reader's notes after the first end of the file.
fn is_own_pdf(path: &Path) -> bool {
    let bytes = fs::read(path).unwrap_or_default();
    let text = String::from_utf8_lossy(&bytes);
    text.contains("\n      /opacity255 <<\n") && text.matches("%%EOF").count() == 1
}

/// Begins the comment that ends an SVG, a page, a config or a LaTeX file, and holds the checksum of all that stands before it.
const SEAL: &str = "<!-- flextrain checksum ";

fn seal_of(markup: &str) -> String {
    format!("{SEAL}{:08x} -->\n", crc32fast::hash(markup.as_bytes()))
}

/// Writes markup, so that a later report can tell whether it was edited.
pub fn write_sealed(path: &Path, markup: &str) -> Result<()> {
    files::replace(path, markup.to_owned() + &seal_of(markup))
}

/// The files of earlier releases have no seal, and count as unedited.
fn has_broken_seal(path: &Path) -> bool {
    // git may have changed the ends of the lines.
    let text = fs::read_to_string(path).unwrap_or_default().replace("\r\n", "\n");
    text.rfind(SEAL).is_some_and(|start| text[start..] != seal_of(&text[..start]))
}

fn is_own(path: &Path) -> bool {
    let head = first_bytes(path, HEAD_BYTES);
    let text = String::from_utf8_lossy(&head);
    match path.extension().and_then(|ending| ending.to_str()) {
        Some("svg") => chart::is_own_svg(&text) && !has_broken_seal(path),
        Some("png") => is_own_png(&head),
        Some("pdf") => is_own_pdf(path),
        Some("html") => text.contains(": flextrain report</title>\n<style>") && !has_broken_seal(path),
        Some("toml") => text.starts_with(NARROWEST_HEADING.trim_end()) && !has_broken_seal(path),
        Some("tex") => text.starts_with(latex::HEADING.trim_end()) && !has_broken_seal(path),
        _ => exports::is_own_header(text.lines().next().unwrap_or_default()),
    }
}

/// Refuses if one of these names in `folder` is taken by a file that flextrain did not write.
pub fn check(folder: &Path, names: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<()> {
    names.into_iter().try_for_each(|name| files::check_replaceable(&folder.join(name), is_own))
}

/// Refuses a run's folder in which its curves would replace a user's file.
pub fn check_run_folder(run: &Path) -> Result<()> {
    check(run, [CURVES])
}

/// Whether a report on `model` may write a file of this name.
fn is_name_for(model: &str, name: &str) -> bool {
    let parts = name.strip_prefix(model).and_then(|rest| rest.strip_prefix('-')?.rsplit_once('.'));
    parts.is_some_and(|(subject, form)| {
        (subject, form) == ("sites", "csv") || (FIGURE_FORMS.contains(&form) && figures::is_subject(subject))
    })
}

/// Refuses, before any run begins, a sweep whose report or curves would replace a user's file.
pub fn check_sweep_folder(sweep: &Path, members: &[Member]) -> Result<()> {
    let models = BTreeSet::from_iter(members.iter().map(|member| member.config.kind.name));
    let entries = fs::read_dir(sweep).into_iter().flatten().flatten();
    let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
    check(sweep, names.filter(|name| models.iter().any(|model| is_name_for(model, name))))?;
    check(sweep, [SUMMARY, REPORT, TABLE])?;
    members.iter().try_for_each(|member| check_run_folder(&sweep.join(&member.folder)))
}

/// Names that users chose, as file names that are valid everywhere and never clash.
#[derive(Default)]
pub struct FileNames(BTreeSet<String>);

impl FileNames {
    pub fn fresh(&mut self, model: &str, subject: &str) -> String {
        let name = format!("{model}-{subject}").to_lowercase();
        let words = name.split(|c: char| !c.is_ascii_alphanumeric() && !matches!(c, '+' | '_'));
        let mut stem = words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("-");
        stem.truncate(100);
        let mut name = stem.clone();
        let mut copy = 1;
        while !self.0.insert(name.clone()) {
            copy += 1;
            name = format!("{stem}-{copy}");
        }
        name
    }
}
