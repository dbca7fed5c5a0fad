//! The engine and the threads that a config asks for.

use anyhow::{Context, Result};

use crate::config::{Config, EngineKind};
use crate::engine::candle::Candle;
use crate::engine::{Engine, cpu};
use crate::support::error::usage;
use crate::support::{name_of, ranks};

pub fn engine(config: &Config) -> Result<Box<dyn Engine>> {
    match config.engine {
        EngineKind::Candle => Ok(Box::new(Candle)),
        EngineKind::Cpu => cpu::engine(config.isa).ok_or_else(|| {
            usage(format!("this processor lacks {}: leave `isa` at `auto`", name_of(&config.isa)))
        }),
    }
}

/// Runs `work` on one of the run's own threads, from where kernels reach the others soonest.
pub fn on_threads<T: Send>(config: &Config, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let fair_threads = ranks::world().fair_threads()?;
    let threads = config.threads.unwrap_or(fair_threads);
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).stack_size(16 << 20).build();
    pool.with_context(|| format!("cannot start {threads} threads"))?.install(work)
}
