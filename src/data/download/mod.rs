//! Checked downloads into the user's cache.
//!
//! `client` makes one request of a `server`, which guards its own secrets. `transfer` repeats requests until the
//! file in `partial` is whole and has the right checksum. Only then does the file get its name in the cache.
//! `repository` does the same for a model on the Hugging Face hub, whose variables `hub_settings` reads.

mod checksum;
pub(super) mod client;
pub(super) mod environment;
mod hub_settings;
mod partial;
mod repository;
mod retries;
pub(super) mod server;
mod transfer;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

pub use checksum::Checksum;
pub use environment::cache_dir;
pub use hub_settings::HubSettings;
pub use repository::{HubName, Repository};

use client::{Client, STALL};
use environment::{means_offline, variable};
use server::Server;
use transfer::{Transfer, is_in_place};

/// Six times the largest `Remote`.
const MAX_BYTES: u64 = 1 << 30;

/// A file on the web whose contents are known.
pub struct Remote<'a> {
    /// Its last part is the file's name in the cache and on a mirror.
    pub url: &'a str,
    pub checksum: Checksum<'a>,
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
