//! A model's files on the Hugging Face hub, kept in the cache that Hugging Face's Python packages use.
//!
//! ```text
//! models--OWNER--NAME/blobs/ETAG              a file's contents
//!                     snapshots/COMMIT/FILE   a link to the blob
//!                     refs/REVISION           the commit that a branch or tag last stood for
//!                     .no_exist/COMMIT/FILE   an empty file, for a file that the commit lacks
//! ```

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::HumanBytes;
use ureq::Body;
use ureq::http::{Response, StatusCode};

use super::client::{Client, Failure};
use super::partial::Partial;
use super::retries::{Retries, refusal};
use super::transfer::Transfer;
use super::{Checksum, HubSettings};
use crate::support::{files, note};

/// The hub answers for a large file with a redirect to storage, which has this header and describes the file.
const LINKED_SIZE: &str = "x-linked-size";
const COMMIT_DIGITS: usize = 40;
const SHA256_DIGITS: usize = 64;
/// A file below this size comes so fast that its download is not announced.
const ANNOUNCED_BYTES: u64 = 1 << 20;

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

/// What the hub says about one file.
struct Answer {
    url: String,
    /// The commit that the revision stands for. A mirror may leave it out for a file that it lacks.
    commit: Option<String>,
    /// `None` if there is no such file.
    blob: Option<Blob>,
}

struct Blob {
    etag: String,
    size: u64,
    /// Whether the tag is the SHA-256 of the contents, as the hub's is for large files. No other tag can be checked.
    is_sha256: bool,
}

/// One commit of a model, whose files are downloaded as they are asked for.
pub struct Repository {
    name: HubName,
    settings: HubSettings,
    folder: PathBuf,
    commit: String,
    /// Why only the cache may be used, if that is so.
    offline_cause: Option<String>,
}

impl Repository {
    /// Finds the commit that `name` stands for, and fetches its `first_file`, which must exist.
    ///
    /// If the hub cannot be asked, the commit that the cache last saw is used.
    pub fn open(name: HubName, settings: HubSettings, first_file: &str) -> Result<Self> {
        let folder = settings.cache.join(format!("models--{}", name.model.replace('/', "--")));
        let reference = folder.join("refs").join(&name.revision);
        let is_pinned = is_hash(&name.revision, COMMIT_DIGITS);
        let known_commit = if is_pinned { Some(name.revision.clone()) } else { read_reference(&reference) };
        let offline_cause = settings.offline_variable.map(|name| format!("{name} forbids downloads"));
        let commit = known_commit.unwrap_or_default();
        let mut repository = Self { name, settings, folder, commit, offline_cause };

        let is_cached = !repository.commit.is_empty() && repository.cached(first_file).is_some();
        if is_cached && (is_pinned || repository.offline_cause.is_some()) {
            return Ok(repository);
        }
        if repository.offline_cause.is_some() {
            return Err(repository.lacks(first_file));
        }

        let client = repository.settings.client()?;
        let revision = &repository.name.revision;
        let answer = if is_cached {
            repository.ask_once(&client, revision, first_file).map_err(|failure| failure.cause)
        } else {
            repository.ask(&client, revision, first_file)
        };
        let found = answer.and_then(|answer| match answer {
            Answer { url, commit: Some(commit), blob: Some(blob) } => Ok((url, commit, blob)),
            Answer { url, .. } => Err(anyhow!("the hub has no {url}; check the model's name and revision")),
        });
        match found {
            Ok((url, commit, blob)) => {
                let has_moved = commit != repository.commit;
                repository.commit = commit;
                if repository.cached(first_file).is_none() {
                    repository.download(&client, &url, &blob, first_file)?;
                }
                if has_moved && !is_pinned {
                    write_new(&reference, &repository.commit)?;
                }
            }
            Err(error) if is_cached => {
                note(format_args!("warning: using the cached copy of {}: {error:#}", repository.name.model));
                repository.offline_cause = Some(format!("the hub could not be asked: {error:#}"));
            }
            Err(error) => return Err(error),
        }
        Ok(repository)
    }

    /// The folder in which the commit's files lie once they are fetched.
    pub fn snapshot(&self) -> PathBuf {
        self.folder.join("snapshots").join(&self.commit)
    }

    fn cached(&self, file: &str) -> Option<PathBuf> {
        Some(self.snapshot().join(file)).filter(|path| path.is_file())
    }

    /// The file's place in the cache, after downloading it if need be. `None` if it is not to be had.
    pub fn fetch(&self, file: &str) -> Result<Option<PathBuf>> {
        ensure!(is_plain_name(file), "`{file}` is not the name of a file in {}", self.name.model);
        let absence_marker = self.folder.join(".no_exist").join(&self.commit).join(file);
        if self.cached(file).is_some() || self.offline_cause.is_some() || absence_marker.exists() {
            return Ok(self.cached(file));
        }
        let client = self.settings.client()?;
        // Some mirrors serve only branches, so the commit is named only if the branch has moved on.
        let mut answer = self.ask(&client, &self.name.revision, file)?;
        if answer.commit.as_ref().is_some_and(|commit| *commit != self.commit) {
            answer = self.ask(&client, &self.commit, file)?;
        }
        match &answer.blob {
            Some(blob) => self.download(&client, &answer.url, blob, file)?,
            // The marker only saves a request, so a cache that cannot take it is no failure.
            None if answer.commit.is_some() => drop(write_new(&absence_marker, "")),
            None => {}
        }
        Ok(self.cached(file))
    }

    /// The error for files that `fetch` did not find.
    pub fn lacks(&self, files: &str) -> anyhow::Error {
        let HubName { model, revision } = &self.name;
        match &self.offline_cause {
            Some(cause) => anyhow!(
                "the cache {} has no {files} of {model}@{revision}, and {cause}",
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
        let endpoint = &self.settings.endpoint;
        let url = format!("{endpoint}/{}/resolve/{}/{file}", self.name.model, revision.replace('/', "%2F"));
        let answer = client.head(&url, LINKED_SIZE).and_then(|responses| read_answer(&url, &responses));
        answer.map_err(|Failure { cause, kind }| Failure {
            cause: cause.context(format!("cannot get {url}")),
            kind,
        })
    }

    fn download(&self, client: &Client, url: &str, blob: &Blob, file: &str) -> Result<()> {
        let blobs = self.folder.join("blobs");
        let blob_path = blobs.join(&blob.etag);
        let is_whole = || blob_path.metadata().is_ok_and(|metadata| metadata.len() == blob.size);
        if !is_whole() {
            let mut partial = Partial::open(&blobs, &blob.etag, "HF_HUB_CACHE")?;
            // Another process may have finished the download while this one waited for the lock.
            if !is_whole() {
                if blob.size >= ANNOUNCED_BYTES {
                    note(format_args!(
                        "downloading {url} ({}) to {}",
                        HumanBytes(blob.size),
                        self.folder.display()
                    ));
                }
                let checksum =
                    if blob.is_sha256 { Checksum::Sha256(&blob.etag) } else { Checksum::Length(blob.size) };
                let transfer = Transfer { client, url, name: file, checksum, max_bytes: blob.size };
                transfer.complete(&mut partial).with_context(|| format!("cannot download {url}"))?;
                partial.install(&blob_path, checksum)?;
            }
        }
        let link = self.snapshot().join(file);
        link_to_blob(&link, &blob_path, &blob.etag).with_context(|| unwritable(&link))
    }
}

/// Reads the responses to a request for a file's headers, in the order of their redirects.
fn read_answer(url: &str, responses: &[Response<Body>]) -> Result<Answer, Failure> {
    let header =
        |response: &Response<Body>, name: &str| Some(response.headers().get(name)?.to_str().ok()?.to_owned());
    let first_header = |name: &str| responses.iter().find_map(|response| header(response, name));
    let last = responses.last().context("the server did not answer")?;
    let commit = first_header("x-repo-commit").filter(|commit| is_hash(commit, COMMIT_DIGITS));
    let url = url.to_owned();
    match last.status() {
        StatusCode::NOT_FOUND => return Ok(Answer { url, commit, blob: None }),
        status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => {
            let mend =
                "check the model's name, and for a private or gated model set HF_TOKEN to a valid token";
            return Err(anyhow!("the server answered {status}; {mend}").into());
        }
        status if status.is_success() || status.is_redirection() => {}
        _ => return Err(refusal(last)),
    }
    let linked_etag = first_header("x-linked-etag");
    let etag = linked_etag.clone().or_else(|| header(last, "etag"));
    let etag = etag.map(|etag| etag.trim_start_matches("W/").trim_matches('"').to_owned());
    let size = first_header(LINKED_SIZE).or_else(|| header(last, "content-length"));
    match (etag, size.and_then(|size| size.parse().ok())) {
        (Some(etag), Some(size)) if commit.is_some() && is_plain_name(&etag) => {
            let is_sha256 = linked_etag.is_some() && is_hash(&etag, SHA256_DIGITS);
            Ok(Answer { url, commit, blob: Some(Blob { etag, size, is_sha256 }) })
        }
        _ => Err(anyhow!(
            "the answer lacks the commit, tag or size that a Hugging Face hub gives; check HF_ENDPOINT and any proxy"
        )
        .into()),
    }
}

fn read_reference(path: &Path) -> Option<String> {
    Some(fs::read_to_string(path).ok()?.trim().to_owned()).filter(|commit| is_plain_name(commit))
}

/// Writes a file, and the folders above it.
fn write_new(path: &Path, contents: &str) -> Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all).with_context(|| unwritable(path))?;
    files::replace(path, contents)
}

fn unwritable(path: &Path) -> String {
    format!("cannot write {}; set HF_HUB_CACHE to another folder", path.display())
}

/// Makes `link` in a snapshot lead to a blob. Where there are no links, the blob itself is moved there.
fn link_to_blob(link: &Path, blob_path: &Path, etag: &str) -> std::io::Result<()> {
    #[cfg(unix)]
    use std::os::unix::fs::symlink;
    #[cfg(windows)]
    use std::os::windows::fs::symlink_file as symlink;

    link.parent().map_or(Ok(()), fs::create_dir_all)?;
    // A link is left dangling when its blob is deleted.
    if link.is_symlink() && !link.exists() {
        fs::remove_file(link)?;
    }
    let target: PathBuf = ["..", "..", "blobs", etag].iter().collect();
    match symlink(target, link) {
        Err(_) if !link.is_file() => fs::rename(blob_path, link),
        _ => Ok(()),
    }
}
