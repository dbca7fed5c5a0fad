//! The settings that are paths. Each follows the same rules, whichever flag, key or sweep gave it.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use toml::Value;

use super::layers::Settings;
use super::tables::{key_path, leaves, value_at};
use crate::data;
use crate::models::KINDS;
use crate::support::error::usage;
use crate::support::note;
use crate::support::paths::expand_home;

fn path_keys() -> impl Iterator<Item = &'static str> {
    let of_models =
        KINDS.into_iter().filter_map(|kind| kind.pretrained.as_ref()).map(|pretrained| pretrained.key);
    ["data", "classes", "from", "fid.inception", "fid.statistics"].into_iter().chain(of_models)
}

fn is_name(key: &str, typed: &str) -> bool {
    key == "data" && data::is_name(typed)
}

/// What `typed` would mean if taken from `folder`, provided that it is a relative path and something is there.
fn beside(folder: &Path, typed: &str) -> Option<PathBuf> {
    let path = expand_home(typed);
    let is_relative = !typed.is_empty() && path.is_relative();
    std::path::absolute(folder.join(path)).ok().filter(|path| is_relative && path.exists())
}

/// The key that a place in a config file sets, be it in `[sweep]`, in a variant or outside both.
fn setting_at(place: &[String]) -> String {
    let own = match place {
        [sweep, variants, _, own @ ..] if sweep == "sweep" && variants == "variants" => own,
        [sweep, own @ ..] if sweep == "sweep" => own,
        own => own,
    };
    key_path(&own.join(".")).join(".")
}

impl Settings {
    /// Takes from the config file's folder each relative path that leads nowhere from the working directory.
    pub(super) fn with_paths_beside_file(mut self) -> Self {
        let Some(folder) = self.folder.clone() else { return self };
        for key in path_keys() {
            if let Some(typed) = value_at(&self.table, key).and_then(Value::as_str)
                && !is_name(key, typed)
                && !Path::new(typed).exists()
                && let Some(found) = beside(&folder, typed)
            {
                self.set(key, &*found.to_string_lossy());
            }
        }
        self
    }

    /// Warns of each path in `file` that passes over something of the same name beside the file.
    pub(super) fn warn_of_shadowed_paths(&self, file: &Path) {
        let Some(folder) = &self.folder else { return };
        for (place, value) in leaves(&self.table) {
            let key = setting_at(&place);
            if !path_keys().any(|path_key| path_key == key) {
                continue;
            }
            let listed = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
            for typed in listed.iter().filter_map(Value::as_str) {
                let Some(other) = beside(folder, typed) else { continue };
                let meaning = match Path::new(typed).canonicalize() {
                    Ok(here) if other.canonicalize().is_ok_and(|other| other == here) => continue,
                    _ if is_name(&key, typed) => "the data set of that name".to_owned(),
                    Ok(here) => here.display().to_string(),
                    Err(_) => continue,
                };
                note(format_args!(
                    "warning: in {}, {key} = \"{typed}\" means {meaning}, and not {} beside the file; write the \
                     full path to settle it",
                    file.display(),
                    other.display()
                ));
            }
        }
    }
}

/// `path` without `~`, and absolute if it exists. A missing one stays as it was typed, for the error.
fn anchored(key: &str, path: &Path) -> Result<PathBuf> {
    ensure!(!path.as_os_str().is_empty(), usage(format!("`{key}` is empty; give a path, or leave it out")));
    let path = expand_home(path);
    if !path.exists() {
        return Ok(path);
    }
    std::path::absolute(&path).with_context(|| format!("cannot find {}", path.display()))
}

impl Settings {
    /// Makes paths absolute, so that config.toml repeats the run from any working directory.
    pub(super) fn anchor_paths(&mut self) -> Result<()> {
        for key in path_keys() {
            let Some(typed) = value_at(&self.table, key).and_then(Value::as_str) else { continue };
            // An empty `data` has an error of its own.
            if !is_name(key, typed) && (key != "data" || !typed.is_empty()) {
                let path = anchored(key, Path::new(typed))?;
                self.set(key, &*path.to_string_lossy());
            }
        }
        Ok(())
    }
}
