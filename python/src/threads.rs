//! Working without the interpreter's lock, and so that Ctrl-C is heard.

use std::sync::mpsc::{RecvTimeoutError, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Result;
use flextrain::{Event, Monitor};
use pyo3::prelude::*;
use rayon::ThreadPoolBuilder;

use crate::errors::exception;

const STACK_BYTES: usize = 16 << 20;
/// How often Python is asked whether a signal has come.
const PATIENCE: Duration = Duration::from_millis(50);

/// A library's object that Python's threads take turns with. Lock it only without the interpreter's lock.
pub struct Shared<T>(Arc<Mutex<T>>);

impl<T> Shared<T> {
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> From<T> for Shared<T> {
    fn from(object: T) -> Self {
        Self(Arc::new(Mutex::new(object)))
    }
}

/// Does `work` that computes no tensor, and is soon over.
pub fn briefly<T: Send>(py: Python, work: impl FnOnce() -> Result<T> + Send) -> PyResult<T> {
    py.detach(work).map_err(exception)
}

/// What an exception does to long work.
#[derive(Clone, Copy, PartialEq)]
pub enum OnException {
    /// The work saves itself first, unless another exception comes meanwhile.
    Stop,
    Abandon,
}

enum Message<T> {
    /// With the sweep's run that it comes from.
    Event(Event, Option<String>),
    Done(Result<T>),
}

/// Does `work` on another thread, while this one hands its events to `listen` and watches for signals.
pub fn patiently<T: Send + 'static>(
    py: Python,
    on_exception: OnException,
    listen: impl Fn(Event, Option<String>) -> PyResult<()>,
    work: impl FnOnce(&Monitor) -> Result<T> + Send + 'static,
) -> PyResult<T> {
    let (sender, mut receiver) = sync_channel(0);
    let events = sender.clone();
    let monitor = Monitor::new(move |event| {
        if matches!(event, Event::Note(_) | Event::Warning { .. } | Event::Step(_) | Event::Evaluation(_)) {
            // Nobody may be listening any more.
            let _ = events.send(Message::Event(event.clone(), Monitor::current_member()));
        }
    });
    let of_worker = monitor.clone();
    let worker = std::thread::Builder::new().spawn(move || {
        // Rayon's global pool would have no threads after a fork.
        let in_pool = || {
            ThreadPoolBuilder::new()
                .stack_size(STACK_BYTES)
                .build()?
                .install(|| of_worker.during(|| work(&of_worker)))
        };
        let _ = sender.send(Message::Done(in_pool()));
    })?;
    let mut raised = None;
    loop {
        let waiting = &mut receiver;
        let heard = match py.detach(move || waiting.recv_timeout(PATIENCE)) {
            Ok(Message::Done(outcome)) => return raised.map_or_else(|| outcome.map_err(exception), Err),
            Ok(Message::Event(event, member)) if raised.is_none() => listen(event, member),
            Err(RecvTimeoutError::Timeout) if worker.is_finished() => {
                std::panic::resume_unwind(worker.join().expect_err("only a panic ends it without an answer"))
            }
            _ => Ok(()),
        };
        if let Err(error) = heard.and_then(|()| py.check_signals()) {
            if on_exception == OnException::Abandon {
                monitor.abandon();
                return Err(error);
            }
            monitor.request_stop();
            if let Some(first) = raised.replace(error) {
                return Err(first);
            }
        }
    }
}
