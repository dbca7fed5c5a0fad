//! All that touches the process as a whole. The library does none of this.

pub mod allocator;
mod signals;
mod terminal;

use std::sync::LazyLock;

use flextrain::{Event, Monitor};

/// Shows events on the terminal, and is stopped by signals.
pub static MONITOR: LazyLock<Monitor> = LazyLock::new(|| {
    Monitor::new(|event| match event {
        // Before a run has anything to save, a signal may as well end the process at once.
        Event::RunStarting => signals::catch(MONITOR.stop_flag()),
        event => terminal::show(event),
    })
});
