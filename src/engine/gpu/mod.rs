//! The GPU engine. It gives the tuned CPU engine's bytes. `docs/gpu-engine.md` follows a step through it.
//!
//! ```text
//! op --plan--> jobs --schedule--> levels --programs--> a segment --launcher--> a device
//!                                             |               |          |
//!                                  kernels --compile       recorder --> replay
//! ```

mod check;
mod compile;
mod device;
mod guest;
mod kernels;
mod launcher;
mod memory;
mod plan;
mod programs;
mod queue;
mod recorder;
mod replay;
mod results;
mod schedule;
mod segment;
#[cfg(test)]
pub mod tests;
mod timeline;
mod variables;

use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;

use self::compile::Compiler;
use self::device::{Cuda, Device, Simulator};
use self::memory::Region;
use self::plan::Planner;
use self::programs::MOST_FUSED_JOBS;
use self::queue::Queue;
use self::results::{DeviceSums, Measurement, Received, contents, decode_tensor};
use super::output::Awaited;
use super::{Call, DeviceActivity, Engine, Guest, HostTensor, Output, Pending, QTensor, Reading, Recorder};
use crate::quant::StoreRequest;

/// The simulator cuts jobs as a chip of this size would. More blocks would only be slower.
const SIMULATED_MULTIPROCESSORS: usize = 2;

pub struct Gpu {
    description: String,
    planner: Mutex<Planner>,
}

impl Gpu {
    /// Compiled kernels are kept in `cache`.
    fn on(device: impl Device + 'static, cache: Option<PathBuf>) -> Result<Self> {
        let compiler = Compiler::new(device.chip().target, cache)?;
        let description = device.chip().description.clone();
        Ok(Self { description, planner: Planner::new(Queue::new(Box::new(device), compiler)).into() })
    }

    /// The GPU with this number, once it has passed a short check against the CPU.
    pub fn cuda(number: usize, cache: Option<PathBuf>) -> Result<Self> {
        let gpu = Self::on(Cuda::open(number)?, cache)?;
        check::check_once(&gpu, number)?;
        Ok(gpu)
    }

    pub fn simulator(cache: Option<PathBuf>) -> Result<Self> {
        Self::on(Simulator::new(SIMULATED_MULTIPROCESSORS), cache)
    }

    fn planner(&self) -> MutexGuard<'_, Planner> {
        self.planner.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Where a result lies, unless the host has it.
fn region_of(result: &Pending) -> Result<Option<&Region>> {
    Ok(match &result.0 {
        Awaited::Ready(_) => None,
        Awaited::Tensor(tensor) => tensor.handle().map(contents).transpose()?,
        Awaited::Sums(sums) => {
            sums.handle().map(contents::<DeviceSums>).transpose()?.map(|sums| &*sums.region)
        }
        Awaited::OnDevice(handle) => Some(&contents::<Measurement>(handle)?.region),
    })
}

fn decode(result: &Pending, received: &Received) -> Result<Reading> {
    Ok(match &result.0 {
        Awaited::Tensor(tensor) if let Some(codes) = tensor.handle() => {
            Reading::Tensor(decode_tensor(tensor, contents(codes)?, received)?)
        }
        Awaited::Sums(sums) if let Some(sums) = sums.handle() => {
            Reading::Sums(Arc::new(contents::<DeviceSums>(sums)?.decode(received)))
        }
        Awaited::OnDevice(handle) => contents::<Measurement>(handle)?.decode(received),
        _ => result.clone().into_reading()?,
    })
}

impl Engine for Gpu {
    fn describe(&self) -> String {
        self.description.clone()
    }

    fn free_memory(&self) -> Option<u64> {
        self.planner().queue.free_memory()
    }

    fn launch(&self, calls: &[Call]) -> Result<Vec<Output>> {
        let mut planner = self.planner();
        // A large batch is a segment of its own. It would keep its neighbours from being fused and replayed.
        let is_large = calls.len() > MOST_FUSED_JOBS;
        if is_large {
            planner.queue.submit()?;
        }
        planner.queue.recycle();
        let mut outputs = Vec::with_capacity(calls.len());
        for (op, epilogue) in calls {
            outputs.push(planner.plan(*op, epilogue)?);
        }
        if is_large {
            planner.queue.submit()?;
        } else if calls
            .iter()
            .any(|(_, epilogue)| ![StoreRequest::EXACT, StoreRequest::SAMPLE].contains(&epilogue.store))
        {
            planner.queue.count_store()?;
        }
        Ok(outputs)
    }

    fn upload(&self, tensor: HostTensor) -> Result<QTensor> {
        let mut planner = self.planner();
        planner.queue.recycle();
        planner.upload(&tensor)
    }

    fn upload_pixels(&self, bytes: &[u8], shape: [usize; 4]) -> Result<QTensor> {
        let mut planner = self.planner();
        planner.queue.recycle();
        planner.upload_pixels(bytes, shape)
    }

    fn read(&self, mut results: Vec<Pending>) -> Result<Vec<Reading>> {
        let mut planner = self.planner();
        for result in &mut results {
            if let Awaited::Tensor(tensor) = &mut result.0 {
                *tensor = planner.write_out(tensor)?;
            }
        }
        // The device is still busy now, and will not be once this read returns.
        planner.last_results.clear();
        let checks = std::mem::take(&mut planner.index_checks);
        let mut regions = Vec::with_capacity(checks.len() + results.len());
        regions.extend(checks.iter().map(|check| &check.fault));
        for result in &results {
            regions.extend(region_of(result)?);
        }
        let readings = planner.queue.read(&regions, |received| {
            checks.iter().try_for_each(|check| check.check(received))?;
            let mut readings = Vec::with_capacity(results.len());
            for result in &results {
                readings.push(decode(result, received)?);
            }
            Ok(readings)
        });
        planner.last_results = results;
        planner.last_results.retain(|result| result.handle().is_some());
        readings
    }

    fn recorder(&self) -> Option<&dyn Recorder> {
        Some(self)
    }

    fn guest(&self) -> Option<&dyn Guest> {
        Some(self)
    }

    fn specialize_at_once(&self, is_eager: bool) {
        self.planner().queue.is_eager = is_eager;
    }

    fn time_launches(&self) -> Result<()> {
        self.planner().queue.start_timing()
    }

    fn take_activity(&self) -> Option<DeviceActivity> {
        Some(self.planner().queue.take_activity())
    }
}
