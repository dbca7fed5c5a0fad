//! The engine and the threads that a config asks for.

use std::panic::{self, UnwindSafe};

use anyhow::{Context, Result};
use candle_core::Device;

use crate::config::{Config, EngineKind};
use crate::engine::candle::Candle;
use crate::engine::{Engine, cpu};
use crate::support::error::usage;
use crate::support::{name_of, ranks};

fn device(name: &str) -> Result<Device> {
    let (kind, index) = name.split_once(':').unwrap_or((name, "0"));
    let (built, open, index): (_, fn(usize) -> _, _) = match (kind, index.parse()) {
        ("cpu", _) => return Ok(Device::Cpu),
        ("cuda", Ok(index)) => (cfg!(feature = "cuda"), Device::new_cuda, index),
        ("metal", Ok(index)) => (cfg!(feature = "metal"), Device::new_metal, index),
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
    open_device(name, || open(index))
}

/// candle panics where Metal has no device of a number, and where CUDA's libraries are missing.
fn open_device(
    name: &str,
    open: impl FnOnce() -> candle_core::Result<Device> + UnwindSafe,
) -> Result<Device> {
    let usual_hook = panic::take_hook();
    panic::set_hook(Box::new(|_| {}));
    let opened = panic::catch_unwind(open);
    panic::set_hook(usual_hook);
    let cause = match opened {
        Ok(Ok(device)) => return Ok(device),
        Ok(Err(error)) => error.to_string(),
        Err(payload) => payload.downcast_ref::<String>().cloned().unwrap_or_else(|| "no reason given".into()),
    };
    Err(usage(format!(
        "cannot open the device {name} ({cause}). Devices are numbered from 0; check that this one exists and that its \
         driver is installed"
    )))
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
    let fair_threads = ranks::world().fair_threads()?;
    let threads = config.threads.unwrap_or(fair_threads);
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).stack_size(16 << 20).build();
    pool.with_context(|| format!("cannot start {threads} threads"))?.install(work)
}

#[test]
fn a_device_that_does_not_exist_is_an_error() {
    let error = open_device("metal:7", || Ok(Vec::<Device>::new().swap_remove(7))).unwrap_err();
    assert!(error.to_string().starts_with("cannot open the device metal:7 (swap_remove index"), "{error}");
}
