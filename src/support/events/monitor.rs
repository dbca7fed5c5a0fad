//! The caller's callback and stop flag.
//!
//! Code at any depth has something to say, so the monitor is not an argument. Each thread knows the monitor that it
//! works for, and whoever starts a thread hands it on.

use std::cell::RefCell;
use std::fmt::Display;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use super::event::Event;
use crate::support::{ranks, secrets};

type Callback = dyn Fn(&Event) + Send + Sync;

/// A callback for [`Event`]s, and a flag that asks for a stop. Clones share both.
///
/// The default one drops all events.
#[derive(Clone, Default)]
pub struct Monitor {
    callback: Option<Arc<Callback>>,
    stop_flag: Arc<AtomicBool>,
    /// Set once nobody waits for the result, so that even a kernel may end half way.
    is_abandoned: Arc<AtomicBool>,
    /// The folder of the sweep's run that it serves, if it serves one.
    member: Option<Arc<str>>,
    /// Those given outside any run, as while settings are read. They concern every run that follows.
    warnings: Arc<Mutex<Vec<String>>>,
}

thread_local! {
    static CURRENT: RefCell<Option<Monitor>> = const { RefCell::new(None) };
}

static FALLBACK: OnceLock<Monitor> = OnceLock::new();

/// Names the monitor of the threads that have none. Only the command line does this.
pub fn set_fallback_monitor(monitor: Monitor) {
    FALLBACK.get_or_init(|| monitor);
}

impl Monitor {
    /// Hands each event to `callback`, on whichever thread it arises. The work there waits for the callback.
    pub fn new(callback: impl Fn(&Event) + Send + Sync + 'static) -> Self {
        Self { callback: Some(Arc::new(callback)), ..Self::default() }
    }

    /// Makes the work end at its next safe point, with [`Error::Interrupted`](crate::Error::Interrupted).
    pub fn request_stop(&self) {
        self.stop_flag.store(true, Ordering::Relaxed);
    }

    /// The flag that [`Self::request_stop`] sets. A signal handler may set it, and only the caller clears it.
    pub fn stop_flag(&self) -> Arc<AtomicBool> {
        Arc::clone(&self.stop_flag)
    }

    pub(crate) fn should_stop(&self) -> bool {
        self.stop_flag.load(Ordering::Relaxed)
    }

    /// As [`Self::request_stop`], for work that leaves nothing behind.
    #[doc(hidden)]
    pub fn abandon(&self) {
        self.request_stop();
        self.is_abandoned.store(true, Ordering::Relaxed);
    }

    pub(crate) fn is_abandoned(&self) -> bool {
        self.is_abandoned.load(Ordering::Relaxed)
    }

    /// In a callback, the sweep's run that the event comes from.
    #[doc(hidden)]
    pub fn current_member() -> Option<String> {
        Self::current().member.as_deref().map(str::to_owned)
    }

    pub(crate) fn for_member(&self, folder: &str) -> Self {
        Self { member: Some(folder.into()), ..self.clone() }
    }

    /// The one that this thread works for.
    pub(crate) fn current() -> Self {
        CURRENT.with_borrow(Clone::clone).or_else(|| FALLBACK.get().cloned()).unwrap_or_default()
    }

    /// Makes a new thread work for this monitor.
    pub(crate) fn adopt_thread(&self) {
        CURRENT.set(Some(self.clone()));
    }

    /// Makes the caller's thread work for this monitor during `work`.
    #[doc(hidden)]
    pub fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        /// Puts the earlier one back even if `work` panics.
        struct Restore(Option<Monitor>);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0.take());
            }
        }
        let _restore = Restore(CURRENT.replace(Some(self.clone())));
        work()
    }

    /// The same monitor for one run, whose warnings must not reach the run.json of the caller's other runs.
    pub(crate) fn for_one_run(&self) -> Self {
        Self { warnings: Arc::new(Mutex::new(self.warnings().clone())), ..self.clone() }
    }

    pub(crate) fn warnings(&self) -> MutexGuard<'_, Vec<String>> {
        self.warnings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Ranks all have the same to say, so only the first says it. Each prepares for its own start.
    pub(crate) fn tell(&self, event: Event) {
        if let Some(callback) = &self.callback
            && (ranks::world().is_first() || event == Event::RunStarting)
        {
            callback(&event);
        }
    }
}

/// Gives the user one line.
pub fn note(line: impl Display) {
    Monitor::current().tell(Event::Note(secrets::hidden(&line.to_string())));
}
