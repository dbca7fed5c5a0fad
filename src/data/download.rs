//! Checked downloads into the user's cache.

use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use indicatif::HumanBytes;
use md5::Md5;
use sha2::{Digest, Sha256};

use crate::support::hex;
use crate::support::progress::Progress;
use crate::support::{files, note};

const PATIENCE: Duration = Duration::from_secs(30);
const MAX_BYTES: u64 = 1 << 30;

/// A file on the web whose contents are known.
pub struct Remote<'a> {
    /// Its last part is the file's name in the cache and on a mirror.
    pub url: &'a str,
    pub checksum: Checksum<'a>,
}

/// In lower-case hexadecimal.
#[derive(Clone, Copy)]
pub enum Checksum<'a> {
    Md5(&'a str),
    Sha256(&'a str),
}

/// `$FLEXTRAIN_CACHE`, else `flextrain` in the user's cache. It may not exist yet.
pub fn cache_dir() -> Result<PathBuf> {
    variable("FLEXTRAIN_CACHE")
        .map(PathBuf::from)
        .or_else(|| Some(dirs::cache_dir()?.join("flextrain")))
        .context("there is no home folder to keep a cache in; set FLEXTRAIN_CACHE to a folder")
}

/// An environment variable, unless it is empty.
pub(super) fn variable(name: &str) -> Option<std::ffi::OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

impl Remote<'_> {
    pub fn name(&self) -> &str {
        self.url.rsplit('/').next().unwrap_or(self.url)
    }

    /// The file's place in the cache, after downloading it unless a sound copy is there.
    pub fn fetch(&self) -> Result<PathBuf> {
        let offline = variable("FLEXTRAIN_OFFLINE").is_some_and(|value| value != "0" && value != "false");
        let url = match variable("FLEXTRAIN_MIRROR") {
            Some(mirror) => format!("{}/{}", mirror.to_string_lossy().trim_end_matches('/'), self.name()),
            None => self.url.to_owned(),
        };
        self.fetch_into(&cache_dir()?, (!offline).then_some(&url))
    }

    /// With no `url`, only a copy that is already in `folder` will do.
    pub(super) fn fetch_into(&self, folder: &Path, url: Option<&str>) -> Result<PathBuf> {
        let path = folder.join(self.name());
        let is_sound = || File::open(&path).is_ok_and(|file| self.checksum.verify(file).is_ok());
        if is_sound() {
            return Ok(path);
        }
        let state = if path.exists() { "is damaged" } else { "is not there" };
        let url = url.with_context(|| {
            format!("{} {state}, and FLEXTRAIN_OFFLINE forbids downloading it", path.display())
        })?;

        // A file with no name vanishes however the process ends.
        let mut scratch =
            fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder)).with_context(|| {
                format!(
                    "cannot write to the cache {}; set FLEXTRAIN_CACHE to another folder",
                    folder.display()
                )
            })?;
        // The lock only spares racing processes a second download. Without it they still each put
        // a whole, checked file in place.
        let lock = File::open(folder).ok();
        if let Some(lock) = &lock
            && matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock))
        {
            note(format_args!("waiting for another download into {}", folder.display()));
            let _ = lock.lock();
        }
        if is_sound() {
            return Ok(path);
        }

        note(format_args!("downloading {url} to {}", folder.display()));
        let mut attempt = || -> Result<()> {
            download(url, self.name(), &mut scratch)?;
            scratch.rewind()?;
            self.checksum.verify(&scratch)?;
            Ok(scratch.rewind()?)
        };
        attempt().with_context(|| format!("cannot download {url}"))?;
        files::replace_with(&path, |file| Ok(io::copy(&mut scratch, file).map(drop)?))?;
        Ok(path)
    }
}

impl Checksum<'_> {
    fn verify(self, file: impl Read) -> Result<()> {
        fn digest<D: Digest>(file: impl Read) -> Result<String> {
            let mut hash = D::new();
            each_chunk(file, |chunk| {
                hash.update(chunk);
                Ok(())
            })?;
            Ok(hex(&hash.finalize()))
        }
        let (kind, expected, actual) = match self {
            Self::Md5(expected) => ("MD5", expected, digest::<Md5>(file)?),
            Self::Sha256(expected) => ("SHA-256", expected, digest::<Sha256>(file)?),
        };
        ensure!(actual == expected, "its {kind} checksum is {actual}, but should be {expected}");
        Ok(())
    }
}

#[allow(
    deprecated,
    reason = "ring lacks post-quantum key exchange, which public, checksummed files do not need"
)]
fn download(url: &str, name: &str, file: &mut File) -> Result<()> {
    let tls = ureq::tls::TlsConfig::builder()
        .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .build();
    // A proxy from the environment could not reach a mirror on this machine.
    let is_local =
        matches!(url.parse::<ureq::http::Uri>()?.host(), Some("localhost" | "127.0.0.1" | "[::1]"));
    let agent = ureq::Agent::config_builder()
        .tls_config(tls)
        .proxy(ureq::Proxy::try_from_env().filter(|_| !is_local))
        .timeout_resolve(Some(PATIENCE))
        .timeout_connect(Some(PATIENCE))
        .timeout_per_read(Some(PATIENCE))
        .build()
        .new_agent();
    let body = agent.get(url).call()?.into_body();
    let mut progress = Progress::new(name, 0, body.content_length().unwrap_or(0));
    let mut done = 0;
    each_chunk(body.into_reader(), |chunk| {
        done += chunk.len() as u64;
        ensure!(done <= MAX_BYTES, "it is larger than the limit of {}", HumanBytes(MAX_BYTES));
        progress.update(done, HumanBytes(done));
        Ok(file.write_all(chunk)?)
    })
}

fn each_chunk(mut reader: impl Read, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        match reader.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(count) => take(&buffer[..count])?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error.into()),
        }
    }
}
