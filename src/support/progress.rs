//! Progress on standard error: a bar on a terminal, plain lines in a log.

use std::fmt::Display;
use std::io::{IsTerminal, Write};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, MultiProgress, ProgressBar, ProgressStyle};

const LINE_INTERVAL: Duration = Duration::from_secs(15);

static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

/// Prints one line to standard error, above any bars. A closed stream does not end a run.
pub fn note(line: impl Display) {
    BARS.suspend(|| drop(writeln!(std::io::stderr(), "{line}")));
}

/// Progress through a known amount of work.
pub struct Progress {
    label: String,
    total: u64,
    first: u64,
    started: Instant,
    last_line: Instant,
    bar: Option<ProgressBar>,
}

impl Progress {
    /// Starts at `first` of `total`.
    pub fn new(label: &str, first: u64, total: u64) -> Self {
        let bar = std::io::stderr().is_terminal().then(|| {
            let style = ProgressStyle::with_template("{prefix} {bar:20} {wide_msg}")
                .unwrap_or_else(|_| ProgressStyle::default_bar());
            BARS.add(ProgressBar::new(total).with_style(style).with_prefix(label.to_owned()))
        });
        let now = Instant::now();
        Self { label: label.to_owned(), total, first, started: now, last_line: now, bar }
    }

    /// Moves to `done`, showing `detail` and the time left.
    pub fn update(&mut self, done: u64, detail: impl Display) {
        if self.bar.is_none() && self.last_line.elapsed() < LINE_INTERVAL {
            return;
        }
        let share_left =
            self.total.saturating_sub(done) as f64 / done.saturating_sub(self.first).max(1) as f64;
        let left = Duration::from_secs((self.started.elapsed().as_secs_f64() * share_left).min(1e12) as u64);
        let text = format!("{detail}, {} left", HumanDuration(left));
        match &self.bar {
            Some(bar) => {
                bar.set_position(done);
                bar.set_message(text);
            }
            None => {
                note(format_args!("{}: {text}", self.label));
                self.last_line = Instant::now();
            }
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
            BARS.remove(bar);
        }
    }
}
