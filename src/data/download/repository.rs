//! A model's files on the Hugging Face hub, kept in the cache that Hugging Face's Python packages use.
//!
//! ```text
//! models--OWNER--NAME/blobs/ETAG              a file's contents
//!                     snapshots/COMMIT/FILE   a link to the blob
//!                     refs/REVISION           the commit that a branch or tag last stood for
//!                     .no_exist/COMMIT/FILE   an empty file, for a file that the commit lacks
//! ```
//!
//! The crate `hf-hub` lays the cache out. Its client is not used: it sends the token on to the host of
//! a redirect, never gives up a silent connection, takes no other certificates, and checks no hash.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use hf_hub::{Cache, CacheRepo, Repo, RepoType};
use ureq::http::{StatusCode, Uri};

use super::client::{Client, Failure};
use super::retries::{Retries, header, refusal};
use super::transfer::Transfer;
use super::{Checksum, HubSettings};
use crate::support::{files, warn};

const SHA1_DIGITS: usize = 40;
const SHA256_DIGITS: usize = 64;
const MAX_REDIRECTS: usize = 10;

/// `[OWNER/]NAME[@REVISION]`, where the revision is a branch, a tag or a commit.
pub struct HubName {
    model: String,
    revision: String,
}

impl HubName {
    pub fn parse(source: &str) -> Option<Self> {
        let (model, revision) = source.split_once('@').unwrap_or((source, "main"));
        let is_valid = model.split('/').count() <= 2
            && !model.contains("--")
            && model.split('/').chain(revision.split('/')).all(is_plain_name);
        is_valid.then(|| Self { model: model.to_owned(), revision: revision.to_owned() })
    }
}

/// Whether `name` can stand in an address as it is, and names an entry inside a folder.
fn is_plain_name(name: &str) -> bool {
    !name.is_empty()
        && !name.starts_with(['.', '-'])
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

fn is_hash(text: &str, digits: usize) -> bool {
    text.len() == digits && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn is_commit(text: &str) -> bool {
    is_hash(text, SHA1_DIGITS) || is_hash(text, SHA256_DIGITS)
}

/// What the hub says about one file.
enum Answer {
    Found(Blob),
    /// A mirror may leave out the commit that lacks the file.
    Missing {
        commit: Option<String>,
    },
}

struct Blob {
    commit: String,
    url: Uri,
    etag: String,
    size: u64,
    /// Whether the tag is the SHA-256 of the contents, as the hub's is for large files. No other tag can be checked.
    is_sha256: bool,
}

/// One commit of a model, whose files are downloaded as they are asked for.
pub struct Repository {
    name: HubName,
    settings: HubSettings,
    cache: CacheRepo,
    folder: PathBuf,
    commit: String,
}

impl Repository {
    /// Finds the commit that `name` stands for, and fetches its `first_file`, which must exist.
    ///
    /// If the hub cannot be asked, the commit that the cache last saw is used.
    pub fn open(name: HubName, settings: HubSettings, first_file: &str) -> Result<Self> {
        let repo = Repo::with_revision(name.model.clone(), RepoType::Model, name.revision.clone());
        let folder = settings.cache.join(repo.folder_name());
        let cache = Cache::new(settings.cache.clone()).repo(repo);
        let reference = folder.join("refs").join(&name.revision);
        let is_pinned = is_commit(&name.revision);
        let known_commit = if is_pinned { Some(name.revision.clone()) } else { read_reference(&reference) };
        let mut repository = Self { name, settings, cache, folder, commit: known_commit.unwrap_or_default() };

        let is_cached = !repository.commit.is_empty() && repository.cached(first_file).is_some();
        let is_offline = repository.settings.offline_variable.is_some();
        if is_cached && (is_pinned || is_offline) {
            return Ok(repository);
        }
        ensure!(!is_offline, repository.lacks(first_file));

        let client = repository.settings.client()?;
        let revision = &repository.name.revision;
        // One try is enough where the cache can stand in.
        let answer = if is_cached {
            repository.ask_once(&client, revision, first_file).map_err(|failure| failure.cause)
        } else {
            repository.ask(&client, revision, first_file)
        };
        match answer {
            Ok(Answer::Found(blob)) => {
                ensure!(!is_pinned || blob.commit == *revision, "the hub answered with another commit");
                let has_moved = blob.commit != repository.commit;
                repository.commit.clone_from(&blob.commit);
                repository.download(&client, &blob, first_file)?;
                if has_moved {
                    files::check_replaceable(&reference, |path| read_reference(path).is_some())?;
                    repository
                        .cache
                        .create_ref(&repository.commit)
                        .with_context(|| unwritable(&reference))?;
                }
            }
            Ok(Answer::Missing { .. }) => {
                return Err(anyhow!("{}; check the model's name and revision", repository.lacks(first_file)));
            }
            Err(error) if is_cached => {
                warn(format_args!("using the cached {}: {error:#}", repository.pinned_name()))
            }
            Err(error) => return Err(error),
        }
        Ok(repository)
    }

    /// `OWNER/NAME@COMMIT`, which means these very files wherever the branch moves.
    pub fn pinned_name(&self) -> String {
        format!("{}@{}", self.name.model, self.commit)
    }

    /// The folder in which the commit's files lie once they are fetched.
    pub fn snapshot(&self) -> PathBuf {
        self.cache.pointer_path(&self.commit)
    }

    fn cached(&self, file: &str) -> Option<PathBuf> {
        Some(self.snapshot().join(file)).filter(|path| path.is_file())
    }

    /// The file's place in the cache, after downloading it if need be. `None` if it is not to be had.
    pub fn fetch(&self, file: &str) -> Result<Option<PathBuf>> {
        ensure!(is_plain_name(file), "`{file}` is not the name of a file in {}", self.name.model);
        let markers = self.folder.join(".no_exist").join(&self.commit);
        let absence_marker = markers.join(file);
        if self.cached(file).is_some() || self.settings.offline_variable.is_some() || absence_marker.exists()
        {
            return Ok(self.cached(file));
        }
        let client = self.settings.client()?;
        // Some mirrors serve only branches, so the commit is named only if the branch has moved on.
        for revision in [&self.name.revision, &self.commit] {
            match self.ask(&client, revision, file)? {
                Answer::Found(blob) if blob.commit == self.commit => self.download(&client, &blob, file)?,
                // The marker only saves a request, so a cache that cannot take it is no failure.
                Answer::Missing { commit: Some(commit) } if commit == self.commit => {
                    drop(fs::create_dir_all(&markers).and_then(|()| fs::File::create_new(&absence_marker)));
                }
                Answer::Missing { commit: None } => {}
                _ => continue,
            }
            return Ok(self.cached(file));
        }
        Err(anyhow!("asked for {}, the hub answered with another commit", self.pinned_name()))
    }

    /// The error for files that `fetch` did not find.
    pub fn lacks(&self, files: &str) -> anyhow::Error {
        let HubName { model, revision } = &self.name;
        match self.settings.offline_variable {
            Some(variable) => anyhow!(
                "the cache {} has no {files} of {model}@{revision}, and {variable} forbids downloads",
                self.settings.cache.display()
            ),
            None => anyhow!("{model}@{revision} on the hub has no {files}"),
        }
    }

    fn ask(&self, client: &Client, revision: &str, file: &str) -> Result<Answer> {
        let mut retries = Retries::new(client, file);
        loop {
            match self.ask_once(client, revision, file) {
                Ok(answer) => return Ok(answer),
                Err(failure) if retries.wait_after(&failure)? => {}
                Err(failure) => return Err(failure.cause),
            }
        }
    }

    fn ask_once(&self, client: &Client, revision: &str, file: &str) -> Result<Answer, Failure> {
        let path = format!("{}/resolve/{}/{file}", self.name.model, revision.replace('/', "%2F"));
        read_answer(client, client.server.url(&path)?).map_err(|Failure { cause, kind }| Failure {
            cause: cause.context(format!("cannot get {file} of {} from {}", self.name.model, client.server)),
            kind,
        })
    }

    fn download(&self, client: &Client, blob: &Blob, file: &str) -> Result<()> {
        if self.cached(file).is_some() {
            return Ok(());
        }
        let blob_path = self.folder.join("blobs").join(&blob.etag);
        if !blob_path.metadata().is_ok_and(|metadata| metadata.len() == blob.size) {
            let checksum =
                if blob.is_sha256 { Checksum::Sha256(&blob.etag) } else { Checksum::Length(blob.size) };
            let transfer = Transfer { client, url: &blob.url, name: file, checksum, max_bytes: blob.size };
            transfer.save_as(&blob_path, "HF_HUB_CACHE")?;
        }
        let link = self.snapshot().join(file);
        link_to_blob(&link, &blob_path, &blob.etag).with_context(|| unwritable(&link))
    }
}

/// Asks for a file's headers. The hub spreads them over its redirects, so those are taken one at a time.
fn read_answer(client: &Client, mut url: Uri) -> Result<Answer, Failure> {
    let mut download_url = url.clone();
    let mut commit = None;
    let mut linked_etag = None;
    for _ in 0..=MAX_REDIRECTS {
        let response = client.head(&url)?;
        let own = |name: &str| header(&response, name).map(str::to_owned);
        let is_from_hub = client.server.holds(&url);
        // Once the hub has named a commit and pointed elsewhere, the file exists, whatever is answered there.
        let exists = commit.is_some();
        commit = commit.or(own("x-repo-commit").filter(|commit| is_commit(commit)));
        linked_etag = linked_etag.or(own("x-linked-etag"));
        let size = match response.status() {
            StatusCode::NOT_FOUND if !exists && (is_from_hub || commit.is_some()) => {
                return Ok(Answer::Missing { commit });
            }
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                let remedy = "check the model's name. For a private or gated model set HF_TOKEN, which is sent only \
                              to an https:// endpoint";
                return Err(anyhow!("{}; {remedy}", refusal(client, response).cause).into());
            }
            // The redirect of a large file to storage describes the file.
            status if status.is_redirection() => own("x-linked-size"),
            status if status.is_success() => own("x-linked-size").or(own("content-length")),
            _ => return Err(refusal(client, response)),
        };
        // An address on other storage is signed, and could expire during the download.
        if is_from_hub {
            download_url = url.clone();
        }
        if let Some(location) = own("location").filter(|_| size.is_none()) {
            url = redirected(&url, &location).context("the server's redirect is malformed")?;
            continue;
        }
        let etag = linked_etag.clone().or(own("etag"));
        let etag = etag.map(|etag| etag.trim_start_matches("W/").trim_matches('"').to_owned());
        let size = size.and_then(|size| size.parse().ok());
        let ((commit, etag), size) = commit.zip(etag.filter(|etag| is_plain_name(etag))).zip(size).context(
            "the answer lacks the commit, tag or size that a Hugging Face hub gives; check HF_ENDPOINT and any proxy",
        )?;
        let is_sha256 = linked_etag.is_some() && is_hash(&etag, SHA256_DIGITS);
        return Ok(Answer::Found(Blob { commit, url: download_url, etag, size, is_sha256 }));
    }
    Err(anyhow!("too many redirects").into())
}

/// A hub redirects to a whole address, or to a path on the same server.
fn redirected(from: &Uri, location: &str) -> Option<Uri> {
    let mut parts = location.parse::<Uri>().ok()?.into_parts();
    parts.scheme = parts.scheme.or_else(|| from.scheme().cloned());
    parts.authority = parts.authority.or_else(|| from.authority().cloned());
    Uri::from_parts(parts).ok()
}

fn read_reference(path: &Path) -> Option<String> {
    Some(fs::read_to_string(path).ok()?.trim().to_owned()).filter(|commit| is_commit(commit))
}

fn unwritable(path: &Path) -> String {
    format!(
        "cannot write {}; remove what is in the way, or set HF_HUB_CACHE to another folder",
        path.display()
    )
}

/// Makes `link` in a snapshot lead to a blob. Where there are no links, the blob itself is moved there.
fn link_to_blob(link: &Path, blob_path: &Path, etag: &str) -> std::io::Result<()> {
    #[cfg(unix)]
    use std::os::unix::fs::symlink;
    #[cfg(windows)]
    use std::os::windows::fs::symlink_file as symlink;

    link.parent().map_or(Ok(()), fs::create_dir_all)?;
    let target: PathBuf = ["..", "..", "blobs", etag].iter().collect();
    match symlink(target, link) {
        Err(_) if link.symlink_metadata().is_err() => fs::rename(blob_path, link),
        // Another process has made the link, or it was left when its blob was deleted.
        Err(_) if link.is_file() => Ok(()),
        outcome => outcome,
    }
}
