//! Finding the runs in some folders.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use super::run::Run;
use super::sheet;
use crate::support::note;

/// How many folders deep runs are looked for: enough for a folder of folders of sweeps.
const SEARCH_DEPTH: usize = 3;

/// The row of each run in a sweep's summary. One that cannot be read has none.
fn places_in(summary: &Path) -> BTreeMap<String, usize> {
    let mut places = BTreeMap::new();
    let read = sheet::read(summary, &["run", "variant"], true, |row| {
        places.insert(row.text("run").to_owned(), places.len());
        Ok(())
    });
    read.map(|()| places).unwrap_or_default()
}

fn search(folder: &Path, depth: usize, found: &mut Vec<PathBuf>) -> Result<()> {
    let has = |file: &&str| folder.join(file).is_file();
    if has(&"config.toml") && ["run.json", "train.csv", "eval.csv"].iter().any(has) {
        found.push(folder.to_owned());
    } else if depth > 0 {
        let entries = fs::read_dir(folder).with_context(|| format!("cannot list {}", folder.display()))?;
        let mut paths: Vec<_> = entries.flatten().map(|entry| entry.path()).collect();
        paths.sort();
        for path in paths {
            if path.is_dir()
                && !path.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
            {
                // A folder that may not be listed, such as `lost+found`, must not cost a sweep its summary.
                if let Err(error) = search(&path, depth - 1, found) {
                    note(format_args!("warning: leaving out 1 folder: {error:#}"));
                }
            }
        }
    }
    Ok(())
}

/// Reads every run in or below `folders`, each once.
pub fn find_runs(folders: &[PathBuf]) -> Result<Vec<Run>> {
    let mut runs = Vec::new();
    let mut seen = BTreeSet::new();
    for given in folders {
        let whole = given.canonicalize().with_context(|| format!("cannot open {}", given.display()))?;
        ensure!(whole.is_dir(), "{} is a file; give the folder of a run or a sweep", given.display());
        let mut found = Vec::new();
        search(given, SEARCH_DEPTH, &mut found)?;
        if found.is_empty() {
            bail!(
                "{} holds no runs; give a folder that training or a sweep wrote, with config.toml beside its CSVs",
                given.display()
            );
        }
        for folder in found {
            let below = folder.strip_prefix(given).unwrap_or(&folder);
            let own = whole.file_name().filter(|_| folders.len() > 1 || below.as_os_str().is_empty());
            let parts: Vec<_> = own.into_iter().chain(below).map(|part| part.to_string_lossy()).collect();
            if seen.insert(folder.canonicalize().unwrap_or_else(|_| folder.clone())) {
                runs.push(Run::read(&folder, parts.join("/"))?);
            }
        }
    }
    let mut summaries = BTreeMap::new();
    for run in &mut runs {
        let folder = run.folder.canonicalize().unwrap_or_default();
        let places =
            summaries.entry(folder.with_file_name("summary.csv")).or_insert_with_key(|path| places_in(path));
        run.place = folder.file_name().and_then(|name| places.get(name.to_str()?).copied());
    }
    Ok(runs)
}
