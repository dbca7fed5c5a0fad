//! The engine and the threads that a config asks for.

use anyhow::{Context, Result};
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::config::{Config, EngineKind};
use crate::engine::candle::Candle;
use crate::engine::{Engine, cpu};
use crate::support::error::usage;
use crate::support::events::Monitor;
use crate::support::{name_of, ranks};

pub fn engine(config: &Config) -> Result<Box<dyn Engine>> {
    match config.engine {
        EngineKind::Candle => Ok(Box::new(Candle)),
        EngineKind::Cpu => cpu::engine(config.isa).ok_or_else(|| {
            usage(format!("this processor lacks {}: leave `isa` at `auto`", name_of(&config.isa)))
        }),
    }
}

/// A run's own threads, which work for the monitor of the thread that starts them.
pub fn thread_pool(config: &Config) -> Result<ThreadPool> {
    let fair_threads = ranks::world().fair_threads()?;
    let threads = config.threads.unwrap_or(fair_threads);
    let monitor = Monitor::current();
    let builder = ThreadPoolBuilder::new().num_threads(threads).stack_size(16 << 20);
    let pool = builder.start_handler(move |_| monitor.adopt_thread()).build();
    pool.with_context(|| format!("cannot start {threads} threads"))
}

/// Runs `work` on one of the run's own threads, from where kernels reach the others soonest.
pub fn on_threads<T: Send>(config: &Config, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread_pool(config)?.install(work)
}
