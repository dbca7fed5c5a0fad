//! Checked downloads into the user's cache.
//!
//! `client` makes one request of a `server`, which guards its own secrets. `transfer` repeats requests until the
//! file in `partial` is whole and has the right checksum. Only then does the file get its name in the cache.
//! `repository` does the same for a model on the Hugging Face hub, whose variables `hub_settings` reads.

mod checksum;
pub(super) mod client;
mod hub_settings;
mod partial;
mod repository;
mod retries;
pub(super) mod server;
mod transfer;

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};

pub use checksum::Checksum;
pub use hub_settings::HubSettings;
pub use repository::{HubName, Repository};

use crate::support::paths::expand_home;
use client::{Client, STALL};
use server::Server;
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

    /// The file's place in the cache, after downloading it unless it is there.
    pub fn fetch(&self) -> Result<PathBuf> {
        self.fetch_into(&cache_dir()?, || {
            let is_offline = variable("FLEXTRAIN_OFFLINE").is_some_and(|value| means_offline(&value));
            ensure!(!is_offline, "FLEXTRAIN_OFFLINE forbids downloading it");
            let publisher = self.url.trim_end_matches(self.name());
            let address = variable("FLEXTRAIN_MIRROR").unwrap_or_else(|| publisher.into());
            Client::new(Server::parse(&address.to_string_lossy(), "FLEXTRAIN_MIRROR")?, STALL)
        })
    }

    /// `client` is called only for a download.
    pub(super) fn fetch_into(
        &self,
        folder: &Path,
        client: impl FnOnce() -> Result<Client>,
    ) -> Result<PathBuf> {
        let name = self.name();
        let path = folder.join(name);
        if is_in_place(&path, self.checksum, "FLEXTRAIN_CACHE")? {
            return Ok(path);
        }
        let client = client().with_context(|| format!("{} is not there", path.display()))?;
        let url = client.server.url(name)?;
        let transfer =
            Transfer { client: &client, url: &url, name, checksum: self.checksum, max_bytes: MAX_BYTES };
        transfer.save_as(&path, "FLEXTRAIN_CACHE")?;
        Ok(path)
    }
}

/// Whether the file is at `path` already. A download gets its name only once it is checked, so any other file
/// there is not flextrain's to replace.
fn is_in_place(path: &Path, checksum: Checksum, cache_variable: &str) -> Result<bool> {
    if path.symlink_metadata().is_err() {
        return Ok(false);
    }
    let verdict = File::open(path).map_err(anyhow::Error::from).and_then(|file| checksum.verify(file));
    verdict.map(|()| true).map_err(|fault| {
        anyhow!(
            "{} is not the file that belongs there ({fault}), and flextrain will not replace it; move or remove it, \
             or set {cache_variable} to another folder",
            path.display()
        )
    })
}
