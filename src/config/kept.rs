//! Files that a run's folder keeps copies of, so that the run can go on when the originals are gone.
//!
//! The settings always name the original. A copy is read in its place when a run's own settings are loaded, and
//! when the user names an original that no longer exists.

use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use toml::Value;

use super::settings::{KeptCopy, StoredRun};
use super::tables::value_at;
use super::{Config, Settings};
use crate::models::KINDS;
use crate::support::error::usage;
use crate::support::text;

const CLASSES_KEY: &str = "classes";
const CLASSES_COPY: &str = "kept-classes.txt";

/// Each setting whose file is kept, with the name of the copy.
fn kept_keys() -> impl Iterator<Item = (&'static str, &'static str)> {
    let of_models =
        KINDS.into_iter().filter_map(|kind| kind.file.as_ref()).map(|file| (file.key, file.kept_as));
    of_models.chain([(CLASSES_KEY, CLASSES_COPY)])
}

/// The names of all copies that a run's folder can hold.
pub fn kept_file_names() -> impl Iterator<Item = &'static str> {
    kept_keys().map(|(_, name)| name)
}

/// Whether a path that leads nowhere may once have led to `original`. A relative one may have started anywhere.
fn may_mean(missing: &Path, original: &Path) -> bool {
    let is_step = |part: &Component| matches!(part, Component::CurDir | Component::ParentDir);
    let tail: PathBuf = missing.components().skip_while(is_step).collect();
    tail.file_name().is_some() && original.ends_with(tail)
}

impl Settings {
    /// Gives `key` the path that `stored` has for it, if its own is missing and may mean the same.
    pub fn recall_missing_path(&mut self, key: &str, stored: &Self) {
        let Some((typed, original)) = self.path_at(key).map(Path::new).zip(stored.path_at(key)) else {
            return;
        };
        if !typed.exists() && may_mean(typed, Path::new(original)) {
            self.set(key, original);
        }
    }

    /// The text under a dotted key.
    pub fn path_at(&self, key: &str) -> Option<&str> {
        value_at(&self.table, key).and_then(Value::as_str)
    }

    /// The names of the copies that a run with these settings keeps.
    pub fn kept_names(&self) -> Vec<&'static str> {
        kept_keys().filter(|(key, _)| self.path_at(key).is_some()).map(|(_, name)| name).collect()
    }

    /// The copies in `folder` of the files that these settings name.
    fn copies_in(&self, folder: &Path, is_preferred: bool) -> Vec<KeptCopy> {
        let copy = |(key, name)| {
            let original = self.path_at(key)?.to_owned();
            let path: PathBuf = folder.join::<&str>(name);
            path.is_file().then_some(KeptCopy { key, original, path, is_preferred })
        };
        kept_keys().filter_map(copy).collect()
    }

    /// Takes these as the settings of the run in `folder`, whose copies are then read and not the originals.
    pub fn of_run_in(mut self, folder: &Path) -> Self {
        self.copies = self.copies_in(folder, true);
        self.of_version_1_unless_stored()
    }

    /// Lets these settings go on with the run in `folder`, if there is one. Its copies stand in for files that are
    /// missing, and none of its settings is refused when it is given again.
    pub fn with_spare_copies_in(mut self, folder: &Path) -> Self {
        let stored = text::read(&folder.join("config.toml")).and_then(|text| Self::parse(&text));
        let Some(stored) = stored.ok().filter(|stored| !stored.stored_runs.is_empty()) else { return self };
        self.copies.extend(stored.copies_in(folder, false));
        let folder_name = folder.file_name().unwrap_or_default().to_owned();
        Arc::make_mut(&mut self.stored_runs).push(StoredRun { folder_name, table: stored.table });
        self
    }

    /// The copy, if any, to read in place of the file that `key` names.
    fn copy_for(&self, key: &str) -> Result<Option<KeptCopy>> {
        let Some(typed) = self.path_at(key).map(Path::new) else { return Ok(None) };
        let copies = || self.copies.iter().filter(|copy| copy.key == key);
        if let Some(preferred) = copies().find(|copy| copy.is_preferred) {
            return Ok(Some(preferred.clone()));
        }
        if typed.exists() {
            return Ok(None);
        }
        let absolute = std::path::absolute(typed).unwrap_or_default();
        if let Some(exact) = copies().find(|copy| Path::new(&copy.original) == absolute) {
            return Ok(Some(exact.clone()));
        }
        let namesakes = Vec::from_iter(copies().filter(|copy| may_mean(typed, Path::new(&copy.original))));
        ensure!(
            namesakes.iter().all(|copy| copy.original == namesakes[0].original),
            usage(format!(
                "{} is missing, and the runs hold copies of several files of that name; give its full path",
                typed.display()
            ))
        );
        Ok(namesakes.first().map(|&copy| copy.clone()))
    }

    /// The copies that will be read. The settings get their originals' paths back.
    pub(super) fn choose_copies(&mut self) -> Result<Vec<KeptCopy>> {
        let mut chosen = Vec::new();
        for (key, _) in kept_keys() {
            if let Some(copy) = self.copy_for(key)? {
                self.set(key, copy.original.as_str());
                chosen.push(KeptCopy { is_preferred: true, ..copy });
            }
        }
        Ok(chosen)
    }

    /// Where the file that `key` names is to be read.
    pub(super) fn file_to_read(&self, key: &str, chosen: &[KeptCopy]) -> Option<PathBuf> {
        path_of_copy(key, chosen).or_else(|| self.path_at(key).map(PathBuf::from))
    }
}

fn path_of_copy(key: &str, copies: &[KeptCopy]) -> Option<PathBuf> {
    copies.iter().find(|copy| copy.key == key).map(|copy| copy.path.clone())
}

impl Config {
    /// Where the list of classes is to be read.
    pub(super) fn class_list(&self) -> Option<PathBuf> {
        path_of_copy(CLASSES_KEY, &self.copies).or_else(|| self.classes.clone())
    }

    /// The name and the contents of each copy that this run's folder is to hold.
    pub fn kept_files(&self) -> Result<Vec<(&'static str, Vec<u8>)>> {
        let mut files = Vec::new();
        if let Some((argument, file)) = self.kind.file.as_ref().zip(self.model.file()) {
            files.push((argument.kept_as, file.to_bytes()));
        }
        if let Some(path) = self.class_list() {
            let list = std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
            files.push((CLASSES_COPY, list));
        }
        Ok(files)
    }
}
