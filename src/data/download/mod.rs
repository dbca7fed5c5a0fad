//! Checked downloads into the user's cache.
//!
//! `client` makes one request, through the proxy that `proxy` chooses. `transfer` repeats requests until the
//! file in `partial` is whole and has the right checksum. Only then does the file get its name in the cache.
//! `repository` does the same for a model on the Hugging Face hub, whose variables `hub_settings` reads.

mod checksum;
pub(super) mod client;
mod hub_settings;
mod partial;
pub(super) mod proxy;
mod repository;
mod retries;
mod transfer;

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub use checksum::Checksum;
pub use hub_settings::HubSettings;
pub use repository::{HubName, Repository};

use crate::support::note;
use crate::support::paths::expand_home;
use client::Client;
use partial::Partial;
use transfer::Transfer;

/// Six times the largest `Remote`.
const MAX_BYTES: u64 = 1 << 30;

/// A file on the web whose contents are known.
pub struct Remote<'a> {
    /// Its last part is the file's name in the cache and on a mirror.
    pub url: &'a str,
    pub checksum: Checksum<'a>,
}

/// `$FLEXTRAIN_CACHE`, else `flextrain` in the user's cache. It may not exist yet.
pub fn cache_dir() -> Result<PathBuf> {
    variable("FLEXTRAIN_CACHE")
        .map(expand_home)
        .or_else(|| Some(dirs::cache_dir()?.join("flextrain")))
        .context("there is no home folder to keep a cache in; set FLEXTRAIN_CACHE to a folder")
}

/// An environment variable, unless it is empty.
pub(super) fn variable(name: &str) -> Option<std::ffi::OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// Whether this value of `FLEXTRAIN_OFFLINE` forbids downloads.
fn means_offline(value: &std::ffi::OsStr) -> bool {
    value != "0" && value != "false"
}

impl Remote<'_> {
    pub fn name(&self) -> &str {
        self.url.rsplit('/').next().unwrap_or(self.url)
    }

    /// The file's place in the cache, after downloading it unless a sound copy is there.
    pub fn fetch(&self) -> Result<PathBuf> {
        let offline = variable("FLEXTRAIN_OFFLINE").is_some_and(|value| means_offline(&value));
        let url = match variable("FLEXTRAIN_MIRROR") {
            Some(mirror) => format!("{}/{}", mirror.to_string_lossy().trim_end_matches('/'), self.name()),
            None => self.url.to_owned(),
        };
        self.fetch_into(&cache_dir()?, (!offline).then_some(&url), Client::from_environment)
    }

    /// With no `url`, only a copy that is already in `folder` will do. `client` is called only for a download.
    pub(super) fn fetch_into(
        &self,
        folder: &Path,
        url: Option<&str>,
        client: impl FnOnce() -> Client,
    ) -> Result<PathBuf> {
        let path = folder.join(self.name());
        let is_sound = || File::open(&path).is_ok_and(|file| self.checksum.verify(file).is_ok());
        if is_sound() {
            return Ok(path);
        }
        let state = if path.exists() { "is damaged" } else { "is not there" };
        let url = url.with_context(|| {
            format!("{} {state}, and FLEXTRAIN_OFFLINE forbids downloading it", path.display())
        })?;

        let mut partial = Partial::open(folder, self.name(), "FLEXTRAIN_CACHE")?;
        // Another process may have finished the download while this one waited for the lock.
        if is_sound() {
            return Ok(path);
        }
        note(format_args!("downloading {url} to {}", folder.display()));
        let transfer = Transfer {
            client: &client(),
            url,
            name: self.name(),
            checksum: self.checksum,
            max_bytes: MAX_BYTES,
        };
        transfer.complete(&mut partial).with_context(|| format!("cannot download {url}"))?;
        partial.install(&path, self.checksum)?;
        Ok(path)
    }
}
