//! Recognising what flextrain wrote, so that it is never taken for data.
//!
//! `--out` may be any folder, even the data's own, so single entries are recognised, not whole folders.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::entry::{Entry, has_ending, start_of};

/// How the config.toml of a run begins.
const CONFIG_HEADING: &[u8] = b"# Written by flextrain";
/// A run's CSV files could pass for label lists.
const RUN_LOGS: [&str; 5] = ["train.csv", "eval.csv", "tensors.csv", "histograms.csv", "trace.csv"];
const REPORT: &str = "report.html";

fn is_run(folder: &Path) -> bool {
    start_of(&folder.join("config.toml"), CONFIG_HEADING.len() as u64)
        .is_ok_and(|start| start == CONFIG_HEADING)
}

/// Whether this is where a WGAN's run keeps its sample grids.
fn is_samples(folder: &Path) -> bool {
    folder.ends_with("samples") && is_run(&folder.join(".."))
}

/// Whether the folder is a run's, its samples' or a report's.
pub fn is_output(folder: &Path) -> bool {
    is_run(folder) || is_samples(folder) || folder.join(REPORT).is_file()
}

/// Takes a run's logs, its sample grids and a report's figures out of a folder's entries.
pub fn remove_output(folder: &Path, entries: &mut Vec<Entry>) {
    let holds = |entries: &[Entry], name: &str| entries.iter().any(|entry| entry.name == name);
    if holds(entries, "config.toml") && is_run(folder) {
        entries.retain(|entry| !RUN_LOGS.iter().any(|log| entry.name == *log));
    }
    let is_grid = |entry: &Entry| entry.name.as_encoded_bytes().starts_with(b"step-");
    if entries.iter().any(is_grid) && folder.canonicalize().is_ok_and(|folder| is_samples(&folder)) {
        entries.retain(|entry| !is_grid(entry));
    }
    if holds(entries, REPORT) {
        // Each figure is written as SVG, PNG and PDF.
        let drawings =
            entries.iter().map(|entry| Path::new(&entry.name)).filter(|name| has_ending(name, &["svg"]));
        let figures: HashSet<PathBuf> =
            drawings.flat_map(|name| ["png", "pdf"].map(|ending| name.with_extension(ending))).collect();
        entries.retain(|entry| !figures.contains(Path::new(&entry.name)));
    }
}
