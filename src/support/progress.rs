//! Progress through a known amount of work, told as events.

use std::fmt::Display;
use std::sync::atomic::{AtomicU64, Ordering};

use super::events::{Event, Monitor};
use super::secrets;

/// The work ends when this is dropped.
pub struct Progress {
    id: u64,
    monitor: Monitor,
}

impl Progress {
    /// Starts at `first` of `total`.
    pub fn new(label: &str, first: u64, total: u64) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let monitor = Monitor::current();
        monitor.tell(Event::WorkBegun { id, label: secrets::hidden(label), first, total });
        Self { id, monitor }
    }

    /// Moves to `done`, which `place` puts in words.
    pub fn update(&mut self, done: u64, place: impl Display) {
        self.update_with_details(done, place, "");
    }

    /// As [`Self::update`]. The `details` come last, where a narrow terminal cuts them off.
    pub fn update_with_details(&mut self, done: u64, place: impl Display, details: impl Display) {
        let [place, details] = [place.to_string(), details.to_string()];
        self.monitor.tell(Event::Progress { id: self.id, done, place, details });
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.monitor.tell(Event::WorkEnded { id: self.id });
    }
}
