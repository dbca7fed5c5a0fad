//! Events on standard error. Progress is a bar on a terminal, and plain lines in a log.

use std::collections::BTreeMap;
use std::io::{IsTerminal, Write};
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use flextrain::Event;
use flextrain::internal::support::printable;
use indicatif::{HumanDuration, MultiProgress, ProgressBar, ProgressDrawTarget, ProgressStyle};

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

/// The work in progress, by its id. Whoever writes to standard error holds this, so that lines and bars do not mix.
#[derive(Default)]
struct Screen {
    group: MultiProgress,
    works: BTreeMap<u64, Work>,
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

/// Some work in progress. It has a bar on a terminal.
struct Work {
    label: String,
    total: u64,
    first: u64,
    started: Instant,
    last_line: Instant,
    bar: Option<ProgressBar>,
}

impl Work {
    /// The `place`, the time left and the `details`.
    fn describe(&self, done: u64, place: &str, details: &str) -> String {
        let share_left =
            self.total.saturating_sub(done) as f64 / done.saturating_sub(self.first).max(1) as f64;
        let left = Duration::from_secs((self.started.elapsed().as_secs_f64() * share_left).min(1e12) as u64);
        format!("{place}, {} left, {details}", HumanDuration(left)).trim_end_matches(", ").to_owned()
    }
}

impl Screen {
    /// Prints one line above any bars. A closed stream or a lost terminal does not end a run.
    fn print(&self, line: &str) {
        // `MultiProgress::suspend` takes these same steps, but panics if the terminal cannot be written to.
        let _ = self.group.clear();
        let _ = std::io::stderr().write_all(printable(&format!("{line}\n")).as_bytes());
        self.works.values().flat_map(|work| &work.bar).for_each(ProgressBar::force_draw);
    }

    fn begin(&mut self, id: u64, label: &str, first: u64, total: u64) {
        let bar = std::io::stderr().is_terminal().then(|| {
            let style = ProgressStyle::with_template("{prefix} {bar:10} {wide_msg}")
                .unwrap_or_else(|_| ProgressStyle::default_bar());
            self.group.add(ProgressBar::new(total).with_style(style).with_prefix(bar_label(label)))
        });
        let now = Instant::now();
        self.works
            .insert(id, Work { label: label.to_owned(), total, first, started: now, last_line: now, bar });
    }

    fn update(&mut self, id: u64, done: u64, place: &str, details: &str) {
        let Some(work) = self.works.get_mut(&id) else { return };
        if let Some(bar) = &work.bar {
            bar.set_position(done);
            bar.set_message(printable(&work.describe(done, place, details)));
        } else if work.last_line.elapsed() >= LINE_INTERVAL {
            work.last_line = Instant::now();
            let line = format!("{}: {}", work.label, work.describe(done, place, details));
            self.print(&line);
        }
    }

    fn end(&mut self, id: u64) {
        if let Some(bar) = self.works.remove(&id).and_then(|work| work.bar) {
            bar.finish_and_clear();
            self.group.remove(&bar);
        }
    }
}

pub fn show(event: &Event) {
    match event {
        Event::Note(line) => screen().print(line),
        Event::Warning { run: Some(run), text } => screen().print(&format!("{run}: warning: {text}")),
        Event::Warning { run: None, text } => screen().print(&format!("warning: {text}")),
        Event::WorkBegun { id, label, first, total } => screen().begin(*id, label, *first, *total),
        Event::Progress { id, done, place, details } => screen().update(*id, *done, place, details),
        Event::WorkEnded { id } => screen().end(*id),
        // Notes and progress already show the metrics.
        _ => {}
    }
}
