//! Hugging Face's environment variables, read as its Python package reads them.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::client::{Client, STALL};
use super::environment::{means_offline, variable};
use super::server::Server;
use crate::support::paths::expand_home;
use crate::support::text;

const DEFAULT_ENDPOINT: &str = "https://huggingface.co";

/// Where the hub and its cache are, and how the hub may be asked.
pub struct HubSettings {
    pub(super) cache: PathBuf,
    endpoint: String,
    /// The variable that forbids downloads, if one does.
    pub(super) offline_variable: Option<&'static str>,
    token: Option<String>,
    /// How long a connection may be silent.
    stall: Duration,
}

impl HubSettings {
    pub fn from_environment() -> Result<Self> {
        Self::read(variable)
    }

    /// `lookup` gives the value of a variable that is set and not empty.
    pub fn read(lookup: impl Fn(&str) -> Option<OsString>) -> Result<Self> {
        let path = |name: &str| lookup(name).map(expand_home);
        let string = |name: &str| Some(lookup(name)?.to_string_lossy().trim().to_owned());
        let is_on = |name: &str| {
            string(name).is_some_and(|value| ["1", "on", "yes", "true"].contains(&&*value.to_lowercase()))
        };

        // Hugging Face uses `~/.cache` on every system, not the system's own place for caches.
        let user_cache = path("XDG_CACHE_HOME").or_else(|| Some(dirs::home_dir()?.join(".cache")));
        let home = path("HF_HOME").or_else(|| Some(user_cache?.join("huggingface")));
        let cache = path("HF_HUB_CACHE")
            .or_else(|| path("HUGGINGFACE_HUB_CACHE"))
            .or_else(|| Some(home.as_ref()?.join("hub")))
            .context("there is no home folder to keep a cache in; set HF_HOME to a folder")?;

        let token_file = path("HF_TOKEN_PATH").or_else(|| Some(home?.join("token")));
        let token = string("HF_TOKEN")
            .or_else(|| string("HUGGING_FACE_HUB_TOKEN"))
            .or_else(|| Some(text::read(&token_file?).ok()?.trim().to_owned()))
            .filter(|token| !token.is_empty() && !is_on("HF_HUB_DISABLE_IMPLICIT_TOKEN"));

        let offline_variable = match lookup("FLEXTRAIN_OFFLINE") {
            Some(value) if means_offline(&value) => Some("FLEXTRAIN_OFFLINE"),
            _ => ["HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE"].into_iter().find(|name| is_on(name)),
        };
        let endpoint = string("HF_ENDPOINT").unwrap_or_else(|| DEFAULT_ENDPOINT.into());
        let stall_seconds = string("HF_HUB_DOWNLOAD_TIMEOUT").and_then(|value| value.parse::<u32>().ok());
        Ok(Self {
            cache,
            endpoint,
            offline_variable,
            token,
            stall: STALL.max(Duration::from_secs(stall_seconds.unwrap_or(0).into())),
        })
    }

    /// A client that shows the token to the endpoint, and to no other server.
    pub(super) fn client(&self) -> Result<Client> {
        let mut server = Server::parse(&self.endpoint, "HF_ENDPOINT")?;
        if let Some(token) = &self.token {
            ensure!(
                token.bytes().all(|byte| byte.is_ascii_graphic()),
                "the Hugging Face token holds a blank or a character that no token has; check HF_TOKEN or the token \
                 file"
            );
            server.offer_token(token);
        }
        Client::new(server, self.stall)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn settings(variables: &[(&str, &str)]) -> HubSettings {
        let lookup = |name: &str| Some(variables.iter().find(|(key, _)| *key == name)?.1.into());
        HubSettings::read(lookup).unwrap()
    }

    #[test]
    fn the_most_specific_variable_places_the_cache() {
        let variables = [
            ("HF_HUB_CACHE", "/a"),
            ("HUGGINGFACE_HUB_CACHE", "/b"),
            ("HF_HOME", "/c"),
            ("XDG_CACHE_HOME", "/d"),
        ];
        for (first, cache) in ["/a", "/b", "/c/hub", "/d/huggingface/hub"].into_iter().enumerate() {
            assert_eq!(settings(&variables[first..]).cache, PathBuf::from(cache));
        }
    }

    #[test]
    fn the_token_comes_from_its_variable_or_else_its_file() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("token"), "hf_file\r\n").unwrap();
        let home = ("HF_HOME", folder.path().to_str().unwrap());
        assert_eq!(settings(&[home]).token.unwrap(), "hf_file");
        assert_eq!(settings(&[home, ("HF_TOKEN", "hf_set")]).token.unwrap(), "hf_set");
        assert_eq!(settings(&[home, ("HF_HUB_DISABLE_IMPLICIT_TOKEN", "1")]).token, None);
    }
}
