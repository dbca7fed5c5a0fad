//! The threads of a short call.
//!
//! PyTorch's threads spin for a while after each of its kernels, and would take the cores from any of ours. So they are the ones
//! that do the work: each call makes them a pool of rayon's for as long as it lasts. No thread is left for a fork to lose.
#![allow(unsafe_code)]

use std::ffi::{c_uint, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::channel;
use std::sync::{Mutex, PoisonError};

use anyhow::Result;
use flextrain::internal::support::machine;
use pyo3::prelude::*;
use rayon::{ThreadBuilder, ThreadPoolBuilder};

use crate::errors::exception;

/// A thread is worth its start for so many values.
const VALUES_PER_THREAD: usize = 1 << 16;

/// The address of `GOMP_parallel` in PyTorch's OpenMP, and how many threads PyTorch uses.
#[derive(Clone, Copy, FromPyObject)]
pub struct OpenMp(usize, c_uint);

/// Runs a function on each thread of a team, the caller's included, and returns when all have.
type Parallel = unsafe extern "C" fn(extern "C" fn(*mut c_void), *mut c_void, c_uint, c_uint);

/// Who may help with a call, and about how many values' worth of work it is.
#[derive(Clone, Copy)]
pub struct Team {
    pub openmp: Option<OpenMp>,
    pub work: usize,
}

/// The places in a pool that no thread has taken yet.
type Places = Mutex<Vec<ThreadBuilder>>;

/// Works in the pool until that ends.
fn take_place(places: &Places) {
    let place = places.lock().unwrap_or_else(PoisonError::into_inner).pop();
    place.into_iter().for_each(ThreadBuilder::run);
}

extern "C" fn take_place_at(places: *mut c_void) {
    // SAFETY: `Team::fill` passes its places, and holds them until every thread has returned.
    take_place(unsafe { &*places.cast::<Places>() });
}

impl Team {
    fn threads(self) -> usize {
        let wanted = self.work.div_ceil(VALUES_PER_THREAD);
        let most = || self.openmp.map_or_else(machine::cores, |OpenMp(_, threads)| threads as usize);
        if wanted > 1 { wanted.min(most()).max(1) } else { 1 }
    }

    fn fill(self, places: Vec<ThreadBuilder>) {
        let count = places.len();
        let places = &Places::new(places);
        match self.openmp {
            _ if count == 1 => take_place(places),
            // SAFETY: `_arrays.py` looked this address up in a library that stays loaded, and OpenMP's runtimes all give the
            // function this signature.
            Some(OpenMp(address, threads)) => unsafe {
                let parallel = std::mem::transmute::<usize, Parallel>(address);
                parallel(take_place_at, std::ptr::from_ref(places).cast_mut().cast(), threads, 0);
            },
            None => std::thread::scope(|scope| {
                // The work gets done even if the system refuses more threads.
                (1..count).for_each(|_| {
                    drop(std::thread::Builder::new().spawn_scoped(scope, || take_place(places)))
                });
                take_place(places);
            }),
        }
    }

    /// Does `work` without the interpreter's lock.
    pub fn compute<T: Send + 'static>(
        self,
        py: Python,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let in_pool = move || {
            let mut places = Vec::new();
            let builder = ThreadPoolBuilder::new().num_threads(self.threads()).spawn_handler(|place| {
                places.push(place);
                Ok(())
            });
            let (sender, receiver) = channel();
            // A pool that has been dropped ends with its last job.
            builder.build()?.spawn(move || _ = sender.send(catch_unwind(AssertUnwindSafe(work))));
            self.fill(places);
            receiver.recv()?.unwrap_or_else(|panic| resume_unwind(panic))
        };
        py.detach(in_pool).map_err(exception)
    }
}
