//! The processes, or *ranks*, that divide one run's batches among them.
//!
//! Every rank holds all parameters and takes the same steps, so all come to the same exchanges in the same order.
//! An exchange begins with a word from each rank: the length of its message, or that it has failed. A rank that
//! fails joins whichever exchange the others come to next, and so ends them all with its error.

#[cfg(test)]
pub mod in_threads;
mod launcher;
#[cfg(feature = "mpi")]
mod mpi;

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use bytemuck::{Pod, cast_slice, cast_slice_mut, zeroed_vec};

use super::error::{Stop, exit_status};
use super::{machine, parallel};

/// A way to move bytes among ranks. All ranks make each call together.
trait Transport: Send + Sync {
    /// Fills `all` with each rank's `own`, one after the other. `lens` are their lengths.
    fn all_gather(&self, own: &[u8], lens: &[usize], all: &mut [u8]);

    /// Sends rank r part r of `own`, whose parts have these `lens`. Fills `received` with each rank's part for this one.
    fn all_to_all(&self, own: &[u8], lens: &[usize], received: &mut [u8]);

    /// Ends all communication.
    fn close(&self);
}

/// What one rank's exchanges have cost.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    /// The times that it waited for the others.
    pub waits: u64,
    /// What it received from them.
    pub bytes: u64,
    pub time: Duration,
}

pub struct Ranks {
    /// Absent in a process that works alone.
    transport: Option<Box<dyn Transport>>,
    index: usize,
    count: usize,
    /// Whether all ranks have heard of a failure, so that none will come to another exchange.
    has_failed: AtomicBool,
    traffic: Mutex<Traffic>,
}

/// A process that works alone. Its exchanges give back what they are given.
pub static ALONE: Ranks = Ranks::new(None, 0, 1);

static WORLD: OnceLock<Ranks> = OnceLock::new();

/// MPI counts the bytes of a message in 32 bits.
const MOST_BYTES: usize = i32::MAX as usize;

/// The ranks that this process has [joined](join).
pub fn world() -> &'static Ranks {
    WORLD.get().unwrap_or(&ALONE)
}

/// Joins the other ranks, if `mpirun` or `srun` started this process as one of several.
pub fn join() -> Result<()> {
    let Some(launched) = launcher::launched_ranks() else { return Ok(()) };
    #[cfg(feature = "mpi")]
    {
        let ranks = mpi::connect(launched)?;
        WORLD.get_or_init(|| ranks);
        Ok(())
    }
    #[cfg(not(feature = "mpi"))]
    launcher::explain_lack_of_mpi(launched)
}

/// A rank's first word in an exchange is a length, or the negative of the exit status with which it has failed.
type Header = i64;

impl Ranks {
    const fn new(transport: Option<Box<dyn Transport>>, index: usize, count: usize) -> Self {
        let traffic = Mutex::new(Traffic { waits: 0, bytes: 0, time: Duration::ZERO });
        Self { transport, index, count, has_failed: AtomicBool::new(false), traffic }
    }

    /// This rank's number, from 0.
    pub fn index(&self) -> usize {
        self.index
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn is_alone(&self) -> bool {
        self.count == 1
    }

    /// The first rank writes the run's folder and its messages.
    pub fn is_first(&self) -> bool {
        self.index == 0
    }

    /// This rank's part of `0..len`.
    pub fn share(&self, len: usize) -> Range<usize> {
        parallel::share(self.index, self.count, len)
    }

    /// The traffic since the last call.
    pub fn take_traffic(&self) -> Traffic {
        std::mem::take(&mut self.traffic())
    }

    fn traffic(&self) -> MutexGuard<'_, Traffic> {
        self.traffic.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn count_exchange(&self, started: Instant, received_bytes: usize) {
        let mut traffic = self.traffic();
        traffic.waits += 1;
        traffic.bytes += received_bytes as u64;
        traffic.time += started.elapsed();
    }

    fn gather_headers(&self, transport: &dyn Transport, own: Header) -> Vec<Header> {
        let mut headers = vec![0; self.count];
        transport.all_gather(
            cast_slice(&[own]),
            &vec![size_of::<Header>(); self.count],
            cast_slice_mut(&mut headers),
        );
        headers
    }

    /// After `headers` have shown a failure: the error of the lowest rank that failed. `own` is this rank's message.
    fn share_failure(&self, transport: &dyn Transport, headers: &[Header], own: &str) -> anyhow::Error {
        self.has_failed.store(true, Ordering::Relaxed);
        let failed = headers.iter().position(|&header| header < 0).unwrap_or(0);
        let own = if self.index == failed { own.as_bytes() } else { &[] };
        let lens = Vec::from_iter(
            self.gather_headers(transport, own.len() as Header).iter().map(|&len| len as usize),
        );
        let mut text = vec![0; lens[failed]];
        transport.all_gather(own, &lens, &mut text);
        let message = format!("on rank {failed}: {}", String::from_utf8_lossy(&text));
        Stop::with_status(-headers[failed] as u8, message.clone())
            .map_or_else(|| anyhow!(message), Into::into)
    }

    /// Begins an exchange in which this rank has `len` bytes. Returns each rank's length.
    fn begin(&self, transport: &dyn Transport, len: usize) -> Result<Vec<usize>> {
        ensure!(!self.has_failed.load(Ordering::Relaxed), "another rank has failed");
        let headers = self.gather_headers(transport, len as Header);
        if headers.iter().any(|&header| header < 0) {
            return Err(self.share_failure(transport, &headers, ""));
        }
        Ok(headers.into_iter().map(|len| len as usize).collect())
    }

    /// All ranks' values, one after the other, and the number of bytes that each gave.
    fn gather_with_lens<T: Pod>(&self, own: &[T]) -> Result<(Vec<T>, Vec<usize>)> {
        let own_len = size_of_val(own);
        let Some(transport) = self.transport.as_deref() else { return Ok((own.to_vec(), vec![own_len])) };
        let started = Instant::now();
        let lens = self.begin(transport, own_len)?;
        let total = lens.iter().sum();
        check_len(total)?;
        let mut all = zeroed_vec(total / size_of::<T>());
        if total > 0 {
            transport.all_gather(cast_slice(own), &lens, cast_slice_mut(&mut all));
        }
        self.count_exchange(started, total - own_len);
        Ok((all, lens))
    }

    /// All ranks' values, in the order of the ranks.
    pub fn gather<T: Pod>(&self, own: &[T]) -> Result<Vec<T>> {
        Ok(self.gather_with_lens(own)?.0)
    }

    /// Each rank's text.
    pub fn gather_texts(&self, own: &str) -> Result<Vec<String>> {
        let (bytes, lens) = self.gather_with_lens(own.as_bytes())?;
        let mut rest = &bytes[..];
        let next_text = |len| String::from_utf8_lossy(rest.split_off(..len).unwrap_or_default()).into_owned();
        Ok(lens.into_iter().map(next_text).collect())
    }

    /// Adds up the ranks' `own` values place by place, in the order of the ranks, and `finish`es each total.
    ///
    /// Each rank adds only its share of the places, so what it receives does not grow with the number of ranks.
    pub fn sum<T, U>(&self, own: &[T], finish: impl Fn(T) -> U) -> Result<Vec<U>>
    where
        T: Pod + std::ops::AddAssign,
        U: Pod,
    {
        let Some(transport) = self.transport.as_deref() else {
            return Ok(own.iter().copied().map(finish).collect());
        };
        let started = Instant::now();
        let lens = self.begin(transport, size_of_val(own))?;
        ensure!(lens.iter().all(|&len| len == lens[0]), "the ranks' sums differ in length");
        check_len(lens[0])?;
        let part_len = |rank| parallel::share(rank, self.count, own.len()).len() * size_of::<T>();
        let places = self.share(own.len()).len();
        let mut parts: Vec<T> = zeroed_vec(places * self.count);
        transport.all_to_all(
            cast_slice(own),
            &Vec::from_iter((0..self.count).map(part_len)),
            cast_slice_mut(&mut parts),
        );
        self.count_exchange(started, part_len(self.index) * (self.count - 1));

        let (totals, later_parts) = parts.split_at_mut(places);
        for part in later_parts.chunks_exact(places.max(1)) {
            totals.iter_mut().zip(part).for_each(|(total, &term)| *total += term);
        }
        self.gather(&Vec::from_iter(totals.iter().copied().map(finish)))
    }

    /// Returns once all ranks have come this far, or fails if one has failed.
    pub fn synchronize(&self) -> Result<()> {
        self.gather::<u8>(&[]).map(drop)
    }

    /// The threads that this rank should have: its cores, divided among the ranks that have the same ones.
    pub fn fair_threads(&self) -> Result<usize> {
        let own = format!("{} {}", machine::host_name(), machine::allowed_cores());
        let sharing = self.gather_texts(&own)?.into_iter().filter(|cores| *cores == own).count();
        Ok((machine::cores() / sharing).max(1))
    }

    /// Tells the others how this rank's work ended. It is an error if any rank's ended in one.
    pub fn conclude(&self, outcome: Result<()>) -> Result<()> {
        let is_listening = |_: &&dyn Transport| !self.has_failed.load(Ordering::Relaxed);
        let Some(transport) = self.transport.as_deref().filter(is_listening) else { return outcome };
        let Err(error) = outcome else { return self.synchronize() };
        let headers = self.gather_headers(transport, -Header::from(exit_status(&error)));
        let message = Stop::within(&error).map_or_else(|| format!("{error:#}"), Stop::reason);
        self.share_failure(transport, &headers, &message);
        Err(error)
    }

    /// Ends all communication, after [`Self::conclude`]. Returns the first rank's exit status, given this one's.
    ///
    /// A launcher kills all ranks when one exits with an error, so none may exit until the first has done its writing.
    pub fn leave(&self, status: u8) -> u8 {
        let Some(transport) = self.transport.as_deref() else { return status };
        let statuses = self.gather_headers(transport, status.into());
        transport.close();
        statuses[0] as u8
    }
}

fn check_len(bytes: usize) -> Result<()> {
    ensure!(
        bytes <= MOST_BYTES,
        "the ranks would exchange {bytes} bytes at once, and MPI takes at most {MOST_BYTES}: use a smaller batch or \
         layer, or one process"
    );
    Ok(())
}
