//! Whether a failed request is made again, and after how long.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use ureq::Body;
use ureq::http::{Response, StatusCode};

use super::client::{Client, Failure, FailureKind};
use crate::support::{interrupt, note};

/// Failures in a row before giving up. The pauses between them come to about a minute.
const MAX_FAILURES: u32 = 7;
/// The same for a host that has never answered, so that a machine with no network learns it soon.
const MAX_FAILURES_UNREACHED: u32 = 3;
/// The longest pause that a server may ask for.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(120);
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
}

/// The failure that a status other than success stands for.
pub fn refusal(response: &Response<Body>) -> Failure {
    let status = response.status();
    let cause = anyhow!("the server answered {status}");
    let is_busy = matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS);
    if !is_busy && !status.is_server_error() {
        return cause.into();
    }
    let seconds = response.headers().get("retry-after").and_then(|value| value.to_str().ok()?.parse().ok());
    Failure { cause, kind: FailureKind::Transient { retry_after: Duration::from_secs(seconds.unwrap_or(0)) } }
}
