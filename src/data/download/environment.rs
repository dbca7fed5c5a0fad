//! What the environment says about downloads and their cache.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::support::paths::expand_home;

/// `$FLEXTRAIN_CACHE`, else `flextrain` in the user's cache. It may not exist yet.
pub fn cache_dir() -> Result<PathBuf> {
    variable("FLEXTRAIN_CACHE")
        .map(expand_home)
        .or_else(|| Some(dirs::cache_dir()?.join("flextrain")))
        .context("there is no home folder to keep a cache in; set FLEXTRAIN_CACHE to a folder")
}

/// An environment variable, unless it is empty.
pub fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// Whether this value of `FLEXTRAIN_OFFLINE` forbids downloads.
pub(super) fn means_offline(value: &OsStr) -> bool {
    value != "0" && value != "false"
}
