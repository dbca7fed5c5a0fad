//! Requests repeated, each from where the last one stopped, until a file is whole.

use std::io::{self, Read};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use indicatif::HumanBytes;
use ureq::Body;
use ureq::http::{Response, StatusCode};

use super::Checksum;
use super::client::{Client, Failure, FailureKind, describe};
use super::partial::Partial;
use crate::support::progress::Progress;
use crate::support::{interrupt, note};

/// Six times the largest file that is fetched.
const MAX_BYTES: u64 = 1 << 30;
/// Failures in a row before giving up. The pauses between them come to about a minute.
const MAX_FAILURES: u32 = 7;
/// The same for a host that has never answered, so that a machine with no network learns it soon.
const MAX_FAILURES_UNREACHED: u32 = 3;
/// The longest pause that a server may ask for.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(120);
/// How often a pause looks for a signal to stop.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(100);

/// The download of one file.
pub struct Transfer<'a> {
    pub client: &'a Client,
    pub url: &'a str,
    pub name: &'a str,
    pub checksum: Checksum<'a>,
}

/// What a response that ended in good order says about the rest of the file.
#[derive(PartialEq)]
enum Rest {
    None,
    /// The response did not give the file's length, so it may have been cut short.
    Unknown,
}

impl Transfer<'_> {
    /// Fills `partial` until it has the checksum. What it holds after a failure is worth keeping.
    pub fn complete(&self, partial: &mut Partial) -> Result<()> {
        if partial.held() > 0 {
            if partial.verify(self.checksum).is_ok() {
                return Ok(());
            }
            note(format_args!(
                "going on from the {} that an earlier command fetched",
                HumanBytes(partial.held())
            ));
        }
        let mut failures = 0;
        let mut was_reached = false;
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
                    note(format_args!("warning: {}: {mismatch}; fetching it from the start", self.name));
                    has_restarted = true;
                    continue;
                }
                Err(failure) => failure,
            };
            interrupt::check()?;
            failures = if partial.held() > held_before { 1 } else { failures + 1 };
            was_reached |= failure.kind != FailureKind::Unreachable;
            let limit = if was_reached { MAX_FAILURES } else { MAX_FAILURES_UNREACHED };
            if failure.kind == FailureKind::Permanent || failures >= limit {
                return Err(give_up(failure.cause, partial.held()));
            }
            self.pause(&failure, failures)?;
        }
    }

    fn pause(&self, failure: &Failure, failures: u32) -> Result<()> {
        let mut pause = self.client.first_pause * 2u32.pow(failures - 1);
        if let FailureKind::Transient { retry_after } = failure.kind {
            pause = pause.max(retry_after.min(MAX_RETRY_AFTER));
        }
        note(format_args!("{}: {:#}; trying again in {} s", self.name, failure.cause, pause.as_secs()));
        let started = Instant::now();
        while let Some(left) = pause.checked_sub(started.elapsed()) {
            std::thread::sleep(left.min(SIGNAL_INTERVAL));
            interrupt::check()?;
        }
        Ok(())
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
            _ => return Err(refusal(&response)),
        };
        check_size(total.unwrap_or(0))?;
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
        receive(&mut body, partial)?;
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
fn receive(body: &mut impl Read, partial: &mut Partial) -> Result<(), Failure> {
    let mut buffer = vec![0; 1 << 16];
    loop {
        match body.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(count) => partial.append(&buffer[..count])?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(broken(error)),
        }
        if let Err(error) = check_size(partial.held()) {
            partial.clear()?;
            return Err(error.into());
        }
    }
}

fn check_size(bytes: u64) -> Result<()> {
    ensure!(bytes <= MAX_BYTES, "it is larger than the limit of {}", HumanBytes(MAX_BYTES));
    Ok(())
}

/// The first byte and the file's length, from a header such as `bytes 100-199/200`.
fn content_range(response: &Response<Body>) -> Option<(u64, Option<u64>)> {
    let header = response.headers().get("content-range")?.to_str().ok()?;
    let (range, total) = header.strip_prefix("bytes")?.split_once('/')?;
    let first = range.split_once('-')?.0.trim().parse().ok()?;
    Some((first, total.trim().parse().ok()))
}

/// The failure that a status other than success stands for.
fn refusal(response: &Response<Body>) -> Failure {
    let status = response.status();
    let cause = anyhow!("the server answered {status}");
    let is_busy = matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS);
    if !is_busy && !status.is_server_error() {
        return cause.into();
    }
    let seconds = response.headers().get("retry-after").and_then(|value| value.to_str().ok()?.parse().ok());
    Failure { cause, kind: FailureKind::Transient { retry_after: Duration::from_secs(seconds.unwrap_or(0)) } }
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
