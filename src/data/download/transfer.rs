//! Requests repeated, each from where the last one stopped, until a file is whole.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::HumanBytes;
use ureq::Body;
use ureq::http::{Response, StatusCode, Uri};

use super::checksum::Checksum;
use super::client::{Client, Failure, FailureKind, describe};
use super::partial::Partial;
use super::retries::{Retries, refusal};
use crate::support::progress::Progress;
use crate::support::{interrupt, note};

/// A file below this size comes so fast that its download is not announced.
const ANNOUNCED_BYTES: u64 = 1 << 20;

/// The download of one file.
pub struct Transfer<'a> {
    pub client: &'a Client,
    pub url: &'a Uri,
    pub name: &'a str,
    pub checksum: Checksum<'a>,
    pub max_bytes: u64,
}

/// What a response that ended in good order says about the rest of the file.
#[derive(PartialEq)]
enum Rest {
    None,
    /// The response did not give the file's length, so it may have been cut short.
    Unknown,
}

impl Transfer<'_> {
    /// Puts the checked file at `path`, in the cache that `cache_variable` moves.
    pub fn save_as(&self, path: &Path, cache_variable: &'static str) -> Result<()> {
        let Self { name, checksum, client: Client { server, .. }, .. } = *self;
        let (folder, file) = path.parent().zip(path.file_name()).context("a download needs a file's name")?;
        let mut partial = Partial::open(folder, &file.to_string_lossy(), cache_variable)?;
        // Another process may have finished the download while this one waited for the lock.
        if is_in_place(path, checksum, cache_variable)? {
            return Ok(());
        }
        if self.max_bytes >= ANNOUNCED_BYTES {
            note(format_args!("downloading {name} from {server} to {}", folder.display()));
        }
        self.complete(&mut partial).with_context(|| format!("cannot download {name} from {server}"))?;
        // The user may have put a file there meanwhile.
        is_in_place(path, checksum, cache_variable)?;
        partial.install(path, checksum)
    }

    /// Fills `partial` until it has the checksum. What it holds after a failure is worth keeping.
    fn complete(&self, partial: &mut Partial) -> Result<()> {
        if partial.held() > 0 {
            if partial.verify(self.checksum).is_ok() {
                return Ok(());
            }
            note(format_args!(
                "going on from the {} that an earlier command fetched",
                HumanBytes(partial.held())
            ));
        }
        let mut retries = Retries::new(self.client, self.name);
        let mut has_restarted = false;
        loop {
            let held_before = partial.held();
            let failure = match self.request(partial).map(|rest| (rest, partial.verify(self.checksum))) {
                Ok((_, Ok(()))) => return Ok(()),
                Ok((Rest::Unknown, Err(mismatch))) if partial.held() > held_before => Failure {
                    cause: mismatch.context("the file may be cut short"),
                    kind: FailureKind::TRANSIENT,
                },
                Ok((_, Err(mismatch))) => {
                    partial.clear()?;
                    // A file joined from several responses may have been spoilt by an earlier one.
                    ensure!(held_before > 0 && !has_restarted, mismatch);
                    note(format_args!("{}: {mismatch}; fetching it from the start", self.name));
                    has_restarted = true;
                    continue;
                }
                Err(failure) => failure,
            };
            interrupt::check()?;
            if partial.held() > held_before {
                retries.restart_count();
            }
            if !retries.wait_after(&failure)? {
                return Err(give_up(failure.cause, partial.held()));
            }
        }
    }

    /// Asks once for the bytes that `partial` lacks, and adds those that come.
    fn request(&self, partial: &mut Partial) -> Result<Rest, Failure> {
        let held = partial.held();
        let response = self.client.get(self.url, held)?;
        let (first, total) = match response.status() {
            StatusCode::OK => (0, response.body().content_length()),
            StatusCode::PARTIAL_CONTENT => content_range(&response)
                .filter(|&(first, _)| first <= held)
                .context("the server sent another part of the file than was asked for")?,
            StatusCode::RANGE_NOT_SATISFIABLE if held > 0 => return Ok(Rest::None),
            _ => return Err(refusal(self.client, response)),
        };
        check_size(total.unwrap_or(0), self.max_bytes)?;
        let mut body = Metered {
            reader: response.into_body().into_reader(),
            position: first,
            progress: Progress::new(self.name, first, total.unwrap_or(0)),
        };
        if first < held {
            note(format_args!("{}: the server sends the bytes that are already held once more", self.name));
            // A server that ignores Range starts from the beginning. Those bytes are passed over, not written,
            // so that a login page or a second cut cannot destroy what is held.
            let verdict = self.checksum.verify(body.by_ref().take(held - first));
            match verdict.map_err(anyhow::Error::downcast::<io::Error>) {
                Err(Ok(error)) => return Err(broken(error)),
                // The whole file fits in what is held, so what is held is something else.
                Ok(()) => return Ok(Rest::None),
                Err(Err(_)) if body.position < held => {
                    return Err(transient("the server's answer is too short to be the file"));
                }
                Err(Err(_)) => {}
            }
        }
        receive(&mut body, partial, self.max_bytes)?;
        match total {
            Some(total) if partial.held() < total => {
                Err(transient("the server sent only a part of the file"))
            }
            Some(_) => Ok(Rest::None),
            None => Ok(Rest::Unknown),
        }
    }
}

/// A response's body, which shows its progress as it is read and stops at a signal.
struct Metered<R> {
    reader: R,
    /// The place in the file of the next byte.
    position: u64,
    progress: Progress,
}

impl<R: Read> Read for Metered<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        interrupt::check().map_err(io::Error::other)?;
        let count = self.reader.read(buffer)?;
        self.position += count as u64;
        self.progress.update(self.position, HumanBytes(self.position));
        Ok(count)
    }
}

/// Adds the rest of `body` to `partial`.
fn receive(body: &mut impl Read, partial: &mut Partial, max_bytes: u64) -> Result<(), Failure> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        match body.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(count) => partial.append(&buffer[..count])?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(broken(error)),
        }
        if let Err(error) = check_size(partial.held(), max_bytes) {
            partial.clear()?;
            return Err(error.into());
        }
    }
}

fn check_size(bytes: u64, max_bytes: u64) -> Result<()> {
    ensure!(bytes <= max_bytes, "it is larger than the limit of {}", HumanBytes(max_bytes));
    Ok(())
}

/// The first byte and the file's length, from a header such as `bytes 100-199/200`.
fn content_range(response: &Response<Body>) -> Option<(u64, Option<u64>)> {
    let header = response.headers().get("content-range")?.to_str().ok()?;
    let (range, total) = header.strip_prefix("bytes")?.split_once('/')?;
    let first = range.split_once('-')?.0.trim().parse().ok()?;
    Some((first, total.trim().parse().ok()))
}

fn transient(cause: impl Into<String>) -> Failure {
    Failure { cause: anyhow::Error::msg(cause.into()), kind: FailureKind::TRANSIENT }
}

/// The failure of a body that stopped coming.
fn broken(error: io::Error) -> Failure {
    transient(describe(&error.into()))
}

fn give_up(cause: anyhow::Error, held: u64) -> anyhow::Error {
    if held == 0 {
        return cause;
    }
    anyhow!(
        "{cause:#}; the {} fetched so far are kept, and the same command goes on from there",
        HumanBytes(held)
    )
}

/// Whether the file is at `path` already. A download gets its name only once it is checked, so any other file
/// there is not flextrain's to replace.
pub(super) fn is_in_place(path: &Path, checksum: Checksum, cache_variable: &str) -> Result<bool> {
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
