//! Keeping what only informs the user from slowing a run whose steps take a millisecond.

use std::time::{Duration, Instant};

/// No eye follows faster changes.
const LEAST_PAUSE: Duration = Duration::from_millis(50);
/// The pause after some work, as a multiple of the time that it took.
const PAUSE_FACTOR: u32 = 20;

/// Repeated work that may be skipped, and so takes at most a twentieth of the time.
#[derive(Default)]
pub(super) struct Pace {
    next: Option<Instant>,
}

impl Pace {
    /// Does the `work`, unless it was done too recently.
    pub fn when_due(&mut self, work: impl FnOnce()) {
        let started = Instant::now();
        if self.next.is_none_or(|next| started >= next) {
            work();
            self.next = Some(Instant::now() + LEAST_PAUSE.max(PAUSE_FACTOR * started.elapsed()));
        }
    }
}

#[test]
fn work_is_done_at_once_and_then_not_until_its_pause_is_over() {
    let mut pace = Pace::default();
    let mut times = 0;
    for _ in 0..3 {
        pace.when_due(|| {
            std::thread::sleep(LEAST_PAUSE);
            times += 1;
        });
    }
    assert_eq!(times, 1);
    pace.next = Some(Instant::now());
    pace.when_due(|| times += 1);
    assert_eq!(times, 2);
}
