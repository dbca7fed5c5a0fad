//! Signals that would end the process, turned into a request that long loops answer at their next safe point.

use std::ffi::c_int;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Once};

use signal_hook::consts::{SIGINT, SIGTERM};

/// Whether the process ignores `signal`, as it does SIGHUP when `nohup` has started it.
#[cfg(unix)]
#[allow(unsafe_code)]
fn is_ignored(signal: c_int) -> bool {
    // SAFETY: the struct holds only integers and nullable pointers, so all zeros are a valid value.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    // SAFETY: given no new action, the call only writes the current one to `action`.
    let status = unsafe { libc::sigaction(signal, std::ptr::null(), &mut action) };
    status == 0 && action.sa_sigaction == libc::SIG_IGN
}

/// A lost terminal, and the warnings that schedulers send ahead of a kill. One that the process was started
/// to ignore stays ignored, which is how `nohup` works.
#[cfg(unix)]
fn warning_signals() -> Vec<c_int> {
    use signal_hook::consts::{SIGHUP, SIGUSR1, SIGUSR2, SIGXCPU};
    let signals = [SIGHUP, SIGUSR1, SIGUSR2, SIGXCPU];
    signals.into_iter().filter(|&signal| !is_ignored(signal)).collect()
}

#[cfg(not(unix))]
fn warning_signals() -> Vec<c_int> {
    Vec::new()
}

/// From now on these signals set the `stop_flag`, and no longer end the process by themselves.
pub fn catch(stop_flag: Arc<AtomicBool>) {
    static CAUGHT: Once = Once::new();
    CAUGHT.call_once(|| {
        // A script's background jobs inherit SIGINT as ignored without anyone having asked for that. It is
        // caught all the same, so that the script can stop its run with `kill -INT`.
        for signal in [SIGINT, SIGTERM].into_iter().chain(warning_signals()) {
            // If this fails the signal still ends the process, and the last checkpoint stands.
            let _ = signal_hook::flag::register(signal, Arc::clone(&stop_flag));
        }
        // With this one caught, a write past `ulimit -f` fails with an error that names the file.
        #[cfg(unix)]
        let _ = signal_hook::flag::register(signal_hook::consts::SIGXFSZ, Arc::default());
    });
}
