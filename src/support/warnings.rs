//! Warnings are told at once, and kept for the run.json of each run that they concern.

use std::cell::RefCell;
use std::fmt::Display;

use super::events::{Event, Monitor};
use super::secrets;

thread_local! {
    /// Those of the run that this thread drives, if it drives one.
    static OF_THE_RUN: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

/// Tells of something that the user should know, and that leaves the result right.
pub fn warn(text: impl Display) {
    tell(None, &text);
    keep(text.to_string());
}

/// Gives a warning, of the `run` with this title or of none, without keeping it.
pub fn tell(run: Option<&str>, text: impl Display) {
    let text = secrets::hidden(&text.to_string());
    Monitor::current().tell(Event::Warning { run: run.map(secrets::hidden), text });
}

/// Keeps a warning for run.json, without telling it.
pub fn keep(text: String) {
    OF_THE_RUN.with_borrow_mut(|of_the_run| match of_the_run {
        Some(warnings) => warnings.push(text),
        None => Monitor::current().warnings().push(text),
    });
}

/// Makes this thread's warnings those of one run, until it is dropped.
pub struct RunWarnings(());

impl RunWarnings {
    pub fn begin() -> Self {
        let of_the_command = Monitor::current().warnings().clone();
        OF_THE_RUN.set(Some(of_the_command));
        Self(())
    }

    /// Those that were given since the last call.
    pub fn take(&self) -> Vec<String> {
        OF_THE_RUN.replace(Some(Vec::new())).unwrap_or_default()
    }
}

impl Drop for RunWarnings {
    fn drop(&mut self) {
        OF_THE_RUN.set(None);
    }
}
