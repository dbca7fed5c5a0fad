//! Ctrl-C and SIGTERM, turned into a request that long loops answer at their next safe point.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};

use super::error::Stop;

static REQUESTED: OnceLock<Arc<AtomicBool>> = OnceLock::new();

/// From now on these signals no longer end the process by themselves.
pub fn catch() {
    REQUESTED.get_or_init(|| {
        let requested = Arc::default();
        for signal in [SIGINT, SIGTERM] {
            // If this fails the signal still ends the process, and the last checkpoint stands.
            let _ = signal_hook::flag::register(signal, Arc::clone(&requested));
        }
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
