//! The engine and the threads that a config asks for.

use anyhow::{Context, Result};
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::config::{Config, Device, EngineKind};
use crate::engine::candle::Candle;
use crate::engine::{Engine, cpu};
use crate::support::error::usage;
use crate::support::events::Monitor;
use crate::support::memory::MIB;
use crate::support::{name_of, ranks};

pub fn engine(config: &Config) -> Result<Box<dyn Engine>> {
    match config.device {
        Device::Cpu => host_engine(config),
        Device::Cuda(_) | Device::Simulator => gpu_engine(config.device),
    }
}

fn host_engine(config: &Config) -> Result<Box<dyn Engine>> {
    match config.engine {
        EngineKind::Candle => Ok(Box::new(Candle)),
        EngineKind::Cpu => cpu::engine(config.isa).ok_or_else(|| {
            usage(format!("this processor lacks {}: leave `isa` at `auto`", name_of(&config.isa)))
        }),
    }
}

#[cfg(feature = "cuda")]
pub(super) fn gpu_engine(device: Device) -> Result<Box<dyn Engine>> {
    use crate::engine::gpu::Gpu;

    let cache = crate::data::cache_dir().ok().map(|folder| folder.join("kernels"));
    let gpu =
        if let Device::Cuda(number) = device { Gpu::cuda(number, cache) } else { Gpu::simulator(cache) };
    Ok(Box::new(gpu?))
}

#[cfg(not(feature = "cuda"))]
pub(super) fn gpu_engine(device: Device) -> Result<Box<dyn Engine>> {
    Err(usage(format!(
        "`device` is {device}, and this flextrain was built without the GPU engine; install it again with \
         `cargo install --locked --path . --features cuda`, or give --device cpu"
    )))
}

/// Says how so many bytes exceed the engine's own free memory, if they do.
fn shortage(bytes: f64, engine: &dyn Engine, device: Device) -> Option<String> {
    let free = engine.free_memory()? as f64;
    let [needed_mib, free_mib] = [(bytes / MIB).ceil(), (free / MIB).floor()];
    (bytes > free).then(|| format!("about {needed_mib} MiB on {device}, which has {free_mib} MiB free"))
}

/// Refuses networks with outputs for so many `classes` that do not fit in the engine's own memory.
pub fn check_room(config: &Config, engine: &dyn Engine, classes: usize, for_training: bool) -> Result<()> {
    let bytes = config.device_bytes(classes, for_training)?;
    let Some(shortage) = shortage(bytes, engine, config.device) else { return Ok(()) };
    Err(usage(format!(
        "{} with a batch of {} needs {shortage}; lower `batch_size`, or the model's depth or width",
        config.title(),
        config.batch_size
    )))
}

/// Refuses `runs` that do not fit side by side on the device that they share with the `engine`.
pub fn check_shared_room(runs: &[&Config], engine: &dyn Engine) -> Result<()> {
    let [first, _, ..] = runs else { return Ok(()) };
    let bytes =
        runs.iter().map(|run| run.device_bytes(run.model.usual_classes(), true)).sum::<Result<f64>>()?;
    let Some(shortage) = shortage(bytes, engine, first.device) else { return Ok(()) };
    Err(usage(format!("{} runs at a time need {shortage}; lower --jobs", runs.len())))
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
