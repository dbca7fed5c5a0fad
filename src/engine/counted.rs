//! An engine that counts another's launches and reads.

use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;

use super::{Call, Engine, HostTensor, Output, Pending, QTensor, Reading, Recorder};

pub struct Counted<'a> {
    inner: &'a dyn Engine,
    launches: AtomicU64,
    reads: AtomicU64,
}

#[derive(Clone, Copy, Debug)]
pub struct Calls {
    /// The kernels that were started, but for those in a replay.
    pub launches: u64,
    /// The times that the caller waited for a result.
    pub reads: u64,
}

impl<'a> Counted<'a> {
    pub fn new(inner: &'a dyn Engine) -> Self {
        Self { inner, launches: 0.into(), reads: 0.into() }
    }

    /// The counts since the last call.
    pub fn take(&self) -> Calls {
        let [launches, reads] = [&self.launches, &self.reads].map(|count| count.swap(0, Ordering::Relaxed));
        Calls { launches, reads }
    }
}

impl Engine for Counted<'_> {
    fn describe(&self) -> String {
        self.inner.describe()
    }

    fn launch(&self, calls: &[Call]) -> Result<Vec<Output>> {
        self.launches.fetch_add(1, Ordering::Relaxed);
        self.inner.launch(calls)
    }

    fn upload(&self, tensor: HostTensor) -> Result<QTensor> {
        self.inner.upload(tensor)
    }

    fn upload_pixels(&self, bytes: &[u8], shape: [usize; 4]) -> Result<QTensor> {
        self.inner.upload_pixels(bytes, shape)
    }

    fn read(&self, results: Vec<Pending>) -> Result<Vec<Reading>> {
        self.reads.fetch_add(1, Ordering::Relaxed);
        self.inner.read(results)
    }

    fn recorder(&self) -> Option<&dyn Recorder> {
        self.inner.recorder()
    }
}
