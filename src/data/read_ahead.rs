//! Numbered jobs, done ahead of time on several threads and handed over in order.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};

use crate::support::events::Monitor;

/// The results of jobs 0, 1, 2 and so on.
///
/// The threads are its own: the consumer may be the only thread of the rayon pool, and its kernels
/// fill that pool in any case. Thread t of n does jobs t, t + n, ..., and keeps at most two results.
pub struct ReadAhead<T> {
    results: Vec<Receiver<T>>,
    threads: Vec<JoinHandle<()>>,
    next: u64,
    jobs: u64,
    failure: Option<anyhow::Error>,
}

impl<T: Send + 'static> ReadAhead<T> {
    pub fn new(threads: usize, jobs: u64, work: impl Fn(u64) -> T + Send + Sync + 'static) -> Self {
        let work = Arc::new(work);
        let mut this = Self { results: Vec::new(), threads: Vec::new(), next: 0, jobs, failure: None };
        for first in 0..threads as u64 {
            let (sender, receiver) = sync_channel(1);
            let work = Arc::clone(&work);
            let monitor = Monitor::current();
            let spawned = std::thread::Builder::new().name("decode".into()).spawn(move || {
                monitor.adopt_thread();
                // Sending fails once the consumer has gone.
                let _ = (first..jobs).step_by(threads).try_for_each(|job| sender.send(work(job)));
            });
            match spawned {
                Ok(thread) => this.threads.push(thread),
                Err(error) => {
                    let advice = "cannot start a thread to decode images; try fewer --threads";
                    this.failure = Some(anyhow!(error).context(advice));
                }
            }
            this.results.push(receiver);
        }
        this
    }

    /// No jobs, but this error.
    pub fn failed(error: anyhow::Error) -> Self {
        Self { results: Vec::new(), threads: Vec::new(), next: 0, jobs: 0, failure: Some(error) }
    }
}

impl<T> Iterator for ReadAhead<T> {
    type Item = Result<T>;

    fn next(&mut self) -> Option<Result<T>> {
        if let Some(error) = self.failure.take() {
            return Some(Err(error));
        }
        (self.next < self.jobs).then(|| {
            let from = &self.results[(self.next % self.results.len() as u64) as usize];
            self.next += 1;
            from.recv().context("a thread that decodes images has stopped")
        })
    }
}

impl<T> Drop for ReadAhead<T> {
    fn drop(&mut self) {
        self.results.clear();
        for thread in self.threads.drain(..) {
            // A thread that panicked has already said why.
            let _ = thread.join();
        }
    }
}
