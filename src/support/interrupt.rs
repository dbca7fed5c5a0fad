//! Signals that would end the process, turned into a request that long loops answer at their next safe point.

use std::ffi::c_int;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::error::Stop;

static REQUESTED: OnceLock<Arc<AtomicBool>> = OnceLock::new();

/// A lost terminal, and the warnings that schedulers send ahead of a kill. One that the process was started
/// to ignore stays ignored, which is how `nohup` works.
#[cfg(unix)]
fn warning_signals() -> Vec<c_int> {
    use signal_hook::consts::{SIGHUP, SIGUSR1, SIGUSR2, SIGXCPU};
    let signals = [SIGHUP, SIGUSR1, SIGUSR2, SIGXCPU];
    signals.into_iter().filter(|&signal| !super::unix::is_ignored(signal)).collect()
}

#[cfg(not(unix))]
fn warning_signals() -> Vec<c_int> {
    Vec::new()
}

/// From now on these signals no longer end the process by themselves.
pub fn catch() {
    REQUESTED.get_or_init(|| {
        let requested = Arc::default();
        // A script's background jobs inherit SIGINT as ignored without anyone having asked for that. It is
        // caught all the same, so that the script can stop its run with `kill -INT`.
        for signal in [SIGINT, SIGTERM].into_iter().chain(warning_signals()) {
            // If this fails the signal still ends the process, and the last checkpoint stands.
            let _ = signal_hook::flag::register(signal, Arc::clone(&requested));
        }
        // With this one caught, a write past `ulimit -f` fails with an error that names the file.
        #[cfg(unix)]
        let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::default());
        requested
    });
}

/// Fails once a signal has come.
pub fn check() -> Result<()> {
    match REQUESTED.get().is_some_and(|requested| requested.load(Ordering::Relaxed)) {
        true => Err(Stop::Interrupted("a signal asked to stop".into()).into()),
        false => Ok(()),
    }
}
