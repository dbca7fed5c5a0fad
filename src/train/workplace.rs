//! Where a caller's tensors are worked on: a tensor on a GPU stays there, and any other goes to the engine of the settings.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use rayon::ThreadPool;

use super::runtime;
use crate::config::{Config, Device};
use crate::engine::{Engine, Stream};

/// A call has the whole engine, since it chooses the stream.
type SharedGpu = Arc<Mutex<Box<dyn Engine>>>;

/// Opening and checking a GPU is slow, so each is kept for the life of the process.
fn shared_gpu(number: usize) -> Result<SharedGpu> {
    static OPEN: Mutex<BTreeMap<usize, SharedGpu>> = Mutex::new(BTreeMap::new());
    let mut open = OPEN.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(gpu) = open.get(&number) {
        return Ok(gpu.clone());
    }
    let gpu = Arc::new(Mutex::new(runtime::gpu_engine(Device::Cuda(number))?));
    Ok(open.entry(number).or_insert(gpu).clone())
}

pub struct Workplace {
    engine: Box<dyn Engine>,
    /// Only if the settings say how many. Otherwise rayon's current pool serves.
    threads: Option<ThreadPool>,
}

impl Workplace {
    pub fn new(config: &Config) -> Result<Self> {
        let threads = config.threads.map(|_| runtime::thread_pool(config)).transpose()?;
        Ok(Self { engine: runtime::engine(config)?, threads })
    }

    /// Does `work` for tensors on the GPU of this `stream`, or else on the host.
    pub fn run<T: Send>(
        &self,
        stream: Option<Stream>,
        work: impl FnOnce(&dyn Engine) -> Result<T> + Send,
    ) -> Result<T> {
        let Some(stream) = stream else {
            return match &self.threads {
                Some(threads) => threads.install(|| work(&*self.engine)),
                None => work(&*self.engine),
            };
        };
        let gpu = shared_gpu(stream.device)?;
        let engine = gpu.lock().unwrap_or_else(PoisonError::into_inner);
        engine.as_guest()?.enter(stream.handle)?;
        let outcome = work(&**engine);
        // Even after an error, no job may be left that would read the caller's memory later.
        let left = engine.as_guest()?.leave();
        outcome.and_then(|result| left.map(|()| result))
    }
}
