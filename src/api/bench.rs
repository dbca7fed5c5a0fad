//! The speed of training steps.

use anyhow::ensure;

use super::settings::Settings;
use super::{Result, attempt};
use crate::config::{self, Purpose};
use crate::data::SYNTHETIC;
use crate::support::error::usage;
use crate::support::events::Monitor;
use crate::train::bench::{self, Timing};

/// What [`bench()`] measures.
#[derive(Clone, Copy, Debug)]
pub struct BenchOptions {
    /// The steps before the timed ones.
    pub warmup: usize,
    /// The steps to time.
    pub steps: usize,
    /// Whether to time each kind of kernel too.
    pub by_kernel: bool,
}

/// Times real training steps of the settings' `model`, at its paper's size and on generated data.
pub fn bench(Settings(given): Settings, options: BenchOptions, monitor: &Monitor) -> Result<Timing> {
    let measure = || {
        ensure!(options.steps > 0, usage("a benchmark needs at least one step"));
        let kind = given.model_kind()?;
        let mut typical = config::Settings::parse(kind.benchmark_settings)?;
        typical.set("model", kind.name);
        typical.set("data", SYNTHETIC);
        let config = typical.under(given).resolve_for(Purpose::Benchmark)?;
        bench::bench(&config, options.warmup, options.steps, options.by_kernel)
    };
    attempt(|| monitor.for_one_run().during(measure))
}
