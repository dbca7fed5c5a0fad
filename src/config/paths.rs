//! The settings that are paths. Each follows the same rules, whichever flag, key or sweep gave it.

use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::settings::Settings;
use crate::data;
use crate::models::KINDS;
use crate::support::error::usage;
use crate::support::paths::expand_home;

fn path_keys() -> impl Iterator<Item = &'static str> {
    let of_models =
        KINDS.into_iter().filter_map(|kind| kind.pretrained.as_ref()).map(|pretrained| pretrained.key);
    ["data", "classes", "from", "fid.inception", "fid.statistics"].into_iter().chain(of_models)
}

fn is_name(key: &str, typed: &str) -> bool {
    key == "data" && data::is_name(typed)
}

/// Whether `typed`, in a file in `folder`, is a model on the hub: `NAME` or `OWNER/NAME`, where no such folder is.
fn is_on_the_hub(key: &str, typed: &str, folder: &Path) -> bool {
    let owner = typed.split('/').next().unwrap_or(typed);
    key == "gpt.weights"
        && typed.split('/').count() <= 2
        && !folder.join(owner).exists()
        && !Path::new(typed).exists()
}

impl Settings {
    /// Makes each relative path start from `folder`, which holds the file that gave these settings.
    pub(super) fn with_paths_from(mut self, folder: &Path) -> Self {
        for key in path_keys() {
            if let Some(typed) = self.path_at(key)
                && !(typed.is_empty() || is_name(key, typed) || is_on_the_hub(key, typed, folder))
            {
                let path = folder.join(expand_home(typed));
                self.set(key, &*path.to_string_lossy());
            }
        }
        self
    }

    /// Makes paths absolute, so that config.toml repeats the run from any working directory. A missing one stays as it
    /// was typed, for the error.
    pub(super) fn anchor_paths(&mut self) -> Result<()> {
        for key in path_keys() {
            let Some(typed) = self.path_at(key).filter(|typed| !is_name(key, typed)) else { continue };
            ensure!(!typed.is_empty(), usage(format!("`{key}` is empty; give a path, or leave it out")));
            // The address is not repeated, since it may hold a password.
            ensure!(
                !typed.contains("://"),
                usage(format!(
                    "`{key}` is a web address, and flextrain reads only files here; download it and give its path (a \
                     model on the hub is OWNER/NAME)"
                ))
            );
            let mut path = expand_home(typed);
            if path.exists() {
                path =
                    std::path::absolute(&path).with_context(|| format!("cannot find {}", path.display()))?;
            }
            self.set(key, &*path.to_string_lossy());
        }
        Ok(())
    }
}
