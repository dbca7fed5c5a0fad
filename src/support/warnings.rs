//! Warnings are printed at once, and kept for the run.json of each run that they concern.

use std::cell::RefCell;
use std::fmt::Display;
use std::sync::{Mutex, PoisonError};

use super::note;

/// Those given outside any run, as while settings are read. They concern every run of the command.
static OF_THE_COMMAND: Mutex<Vec<String>> = Mutex::new(Vec::new());

thread_local! {
    /// Those of the run that this thread drives, if it drives one.
    static OF_THE_RUN: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

/// Tells of something that the user should know, and that leaves the result right.
pub fn warn(text: impl Display) {
    note(format_args!("warning: {text}"));
    keep(text.to_string());
}

/// Keeps a warning that the caller prints in its own way.
pub fn keep(text: String) {
    OF_THE_RUN.with_borrow_mut(|of_the_run| match of_the_run {
        Some(warnings) => warnings.push(text),
        None => OF_THE_COMMAND.lock().unwrap_or_else(PoisonError::into_inner).push(text),
    });
}

/// Makes this thread's warnings those of one run, until it is dropped.
pub struct RunWarnings(());

impl RunWarnings {
    pub fn begin() -> Self {
        let of_the_command = OF_THE_COMMAND.lock().unwrap_or_else(PoisonError::into_inner).clone();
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
