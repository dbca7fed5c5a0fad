//! Whether a failed request is made again, and after how long.

use std::io::Read;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use ureq::http::{Response, StatusCode};
use ureq::{Body, ResponseExt};

use super::client::{Client, Failure, FailureKind};
use crate::support::{interrupt, note};

/// Failures in a row before giving up. The pauses between them come to about a minute.
const MAX_FAILURES: u32 = 7;
/// The same for a host that has never answered, so that a machine with no network learns it soon.
const MAX_FAILURES_UNREACHED: u32 = 3;
/// The longest pause that a server may ask for, in seconds. The hub counts requests in windows of five minutes.
const MAX_PAUSE: u64 = 300;
/// How much of a server's explanation is read.
const EXPLANATION_BYTES: u64 = 400;
/// How often a pause looks for a signal to stop.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(100);

/// The failures so far in asking for one file.
pub struct Retries<'a> {
    name: &'a str,
    first_pause: Duration,
    failures: u32,
    was_reached: bool,
}

impl<'a> Retries<'a> {
    pub fn new(client: &Client, name: &'a str) -> Self {
        Self { name, first_pause: client.first_pause, failures: 0, was_reached: false }
    }

    pub fn restart_count(&mut self) {
        self.failures = 0;
    }

    /// Pauses and returns true if another request is worth making.
    pub fn wait_after(&mut self, failure: &Failure) -> Result<bool> {
        self.failures += 1;
        self.was_reached |= failure.kind != FailureKind::Unreachable;
        let limit = if self.was_reached { MAX_FAILURES } else { MAX_FAILURES_UNREACHED };
        if failure.kind == FailureKind::Permanent || self.failures >= limit {
            return Ok(false);
        }
        self.pause(failure)?;
        Ok(true)
    }

    fn pause(&self, failure: &Failure) -> Result<()> {
        let mut pause = self.first_pause * 2u32.pow(self.failures - 1);
        if let FailureKind::Transient { retry_after } = failure.kind {
            pause = pause.max(retry_after);
        }
        note(format_args!("{}: {:#}; trying again in {} s", self.name, failure.cause, pause.as_secs()));
        let started = Instant::now();
        while let Some(left) = pause.checked_sub(started.elapsed()) {
            std::thread::sleep(left.min(SIGNAL_INTERVAL));
            interrupt::check()?;
        }
        Ok(())
    }
}

/// The failure that a status other than success stands for.
pub fn refusal(client: &Client, mut response: Response<Body>) -> Failure {
    let status = response.status();
    let cause = match explanation(client, &mut response) {
        Some(text) => anyhow!("the server answered {status} ({text})"),
        None => anyhow!("the server answered {status}"),
    };
    let is_busy = matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS);
    if !is_busy && !status.is_server_error() {
        return cause.into();
    }
    match requested_pause(&response).unwrap_or(0) {
        seconds @ ..=MAX_PAUSE => {
            Failure { cause, kind: FailureKind::Transient { retry_after: Duration::from_secs(seconds) } }
        }
        seconds => anyhow!("{cause}, and asks to be left alone for {seconds} s; try again after that").into(),
    }
}

pub fn header<'a>(response: &'a Response<Body>, name: &str) -> Option<&'a str> {
    response.headers().get(name)?.to_str().ok()
}

/// The seconds in `Retry-After`, or for a 429 in the hub's `RateLimit: "resolvers";r=0;t=55`.
fn requested_pause(response: &Response<Body>) -> Option<u64> {
    let rate_limit = || {
        let limit =
            header(response, "ratelimit").filter(|_| response.status() == StatusCode::TOO_MANY_REQUESTS)?;
        limit.split([';', ',']).find_map(|part| part.trim().strip_prefix("t=")?.parse().ok())
    };
    header(response, "retry-after").and_then(|seconds| seconds.parse().ok()).or_else(rate_limit)
}

/// The server's own words. A web page has none worth showing, and storage behind a redirect quotes its signature.
fn explanation(client: &Client, response: &mut Response<Body>) -> Option<String> {
    let url = Some(response.get_uri().clone()).filter(|url| client.server.holds(url))?;
    let mut text = Vec::from(header(response, "x-error-message").unwrap_or_default());
    if text.is_empty() {
        response.body_mut().as_reader().take(EXPLANATION_BYTES).read_to_end(&mut text).ok()?;
    }
    let text = client.server.without_secrets(&String::from_utf8_lossy(&text), &url);
    Some(text).filter(|text| !text.is_empty() && !text.starts_with('<'))
}
