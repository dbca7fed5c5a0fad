//! Progress on standard error: a bar on a terminal, plain lines in a log.

use std::fmt::Display;
use std::io::{IsTerminal, Write};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, MultiProgress, ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::{printable, ranks, secrets};

const LINE_INTERVAL: Duration = Duration::from_secs(15);
/// With a label this long and the bar, a terminal of 80 columns still shows the place and the time left.
const LONGEST_BAR_LABEL: usize = 30;

/// `label` with its middle cut out if it is too long, since names tend to differ at their ends.
fn bar_label(label: &str) -> String {
    let letters = Vec::from_iter(printable(label).chars());
    if letters.len() <= LONGEST_BAR_LABEL {
        return String::from_iter(letters);
    }
    let kept = (LONGEST_BAR_LABEL - 1) / 2;
    letters[..kept].iter().chain(&['…']).chain(&letters[letters.len() - kept..]).collect()
}

/// The bars on the terminal. Whoever writes to standard error holds this, so that lines and bars do not mix.
#[derive(Default)]
struct Screen {
    group: MultiProgress,
    bars: Vec<ProgressBar>,
}

fn screen() -> MutexGuard<'static, Screen> {
    static SCREEN: LazyLock<Mutex<Screen>> = LazyLock::new(Mutex::default);
    let screen = SCREEN.lock().unwrap_or_else(PoisonError::into_inner);
    // A terminal that has hung up is no longer one. Frames that cannot be written would pile up in memory.
    if !std::io::stderr().is_terminal() {
        screen.group.set_draw_target(ProgressDrawTarget::hidden());
    }
    screen
}

/// Prints one line to standard error, above any bars. A closed stream or a lost terminal does not end a run.
///
/// Ranks all have the same to say, so only the first says it.
pub fn note(line: impl Display) {
    if !ranks::world().is_first() {
        return;
    }
    let line = printable(&secrets::hidden(&format!("{line}\n")));
    let screen = screen();
    // `MultiProgress::suspend` takes these same steps, but panics if the terminal cannot be written to.
    let _ = screen.group.clear();
    let _ = std::io::stderr().write_all(line.as_bytes());
    screen.bars.iter().for_each(ProgressBar::force_draw);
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
        let bar = (std::io::stderr().is_terminal() && ranks::world().is_first()).then(|| {
            let style = ProgressStyle::with_template("{prefix} {bar:10} {wide_msg}")
                .unwrap_or_else(|_| ProgressStyle::default_bar());
            let mut screen = screen();
            let bar =
                screen.group.add(ProgressBar::new(total).with_style(style).with_prefix(bar_label(label)));
            screen.bars.push(bar.clone());
            bar
        });
        let now = Instant::now();
        Self { label: label.to_owned(), total, first, started: now, last_line: now, bar }
    }

    /// Moves to `done`, showing `place` and the time left.
    pub fn update(&mut self, done: u64, place: impl Display) {
        self.update_with_details(done, place, "");
    }

    /// As [`Self::update`]. The `details` come last, where a narrow terminal cuts them off.
    pub fn update_with_details(&mut self, done: u64, place: impl Display, details: impl Display) {
        if self.bar.is_none() && self.last_line.elapsed() < LINE_INTERVAL {
            return;
        }
        let share_left =
            self.total.saturating_sub(done) as f64 / done.saturating_sub(self.first).max(1) as f64;
        let left = Duration::from_secs((self.started.elapsed().as_secs_f64() * share_left).min(1e12) as u64);
        let text =
            format!("{place}, {} left, {details}", HumanDuration(left)).trim_end_matches(", ").to_owned();
        match &self.bar {
            Some(bar) => {
                let _screen = screen();
                bar.set_position(done);
                bar.set_message(printable(&text));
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
            let mut screen = screen();
            bar.finish_and_clear();
            screen.group.remove(bar);
            screen.bars.retain(|bar| !bar.is_finished());
        }
    }
}
