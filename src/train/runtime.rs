//! The engine and the threads that a config asks for.

use anyhow::{Context, Result};
use candle_core::Device;

use crate::config::{Config, EngineKind};
use crate::engine::candle::Candle;
use crate::engine::{Engine, cpu};
use crate::support::error::usage;
use crate::support::{machine, name_of};

fn device(name: &str) -> Result<Device> {
    let (kind, index) = name.split_once(':').unwrap_or((name, "0"));
    let (built, device) = match (kind, index.parse()) {
        ("cpu", _) => return Ok(Device::Cpu),
        ("cuda", Ok(index)) => (cfg!(feature = "cuda"), Device::new_cuda(index)),
        ("metal", Ok(index)) => (cfg!(feature = "metal"), Device::new_metal(index)),
        _ => {
            return Err(usage(format!(
                "`device` is `{name}`, but must be cpu, cuda, cuda:N, metal or metal:N"
            )));
        }
    };
    if !built {
        return Err(usage(format!(
            "this binary has no {kind} support: install it again with `--features {kind}`"
        )));
    }
    device.with_context(|| format!("cannot open the device {name}"))
}

pub fn engine(config: &Config) -> Result<Box<dyn Engine>> {
    match config.engine {
        EngineKind::Candle => Ok(Box::new(Candle::new(device(&config.device)?))),
        EngineKind::Cpu => cpu::engine(config.isa).ok_or_else(|| {
            usage(format!("this processor lacks {}: leave `isa` at `auto`", name_of(&config.isa)))
        }),
    }
}

/// Runs `work` on one of the run's own threads, from where kernels reach the others soonest.
pub fn on_threads<T: Send>(config: &Config, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let threads = config.threads.unwrap_or_else(machine::cores);
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).stack_size(16 << 20).build();
    pool.with_context(|| format!("cannot start {threads} threads"))?.install(work)
}
