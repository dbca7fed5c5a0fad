//! Timing real training steps on generated data.
#![deny(missing_docs)]

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::Result;
use serde::Serialize;

use super::tasks::{Opening, TaskBatch, TaskData};
use super::trainer::{FirstWeights, Hardware, Trainer};
use super::{agreement, runtime};
use crate::config::{Config, Device};
use crate::engine::counted::Counted;
use crate::engine::timed::{Cost, Timed};
use crate::engine::{DeviceActivity, Engine};
use crate::support::memory::MIB;
use crate::support::{machine, median, parallel, ranks};

/// Generated beforehand, and used in turn.
const BATCHES: usize = 3;

/// The cost of one kind of kernel.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct KernelTiming {
    /// The kind.
    pub name: String,
    /// Its share of a step's time, from 0 to 1.
    pub share_of_step: f64,
    /// The share of the step that this spends on one thread.
    pub serial_share: f64,
    /// Of the measured limit for its kind of multiply; convolutions only.
    pub share_of_peak: Option<f64>,
    /// What it reads and writes.
    pub gigabytes_per_second: Option<f64>,
}

/// Where a step's time goes.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Breakdown {
    /// Multiply-adds per second of all threads, in float32 and in int16.
    pub peak: [Option<f64>; 2],
    /// The share of a step that is not cut into tasks for several threads.
    pub serial_share: f64,
    /// The largest first.
    pub kernels: Vec<KernelTiming>,
}

/// What dividing the batch costs the first rank.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Exchanges {
    /// How many divide it.
    pub ranks: usize,
    /// The times that it waits for the others.
    pub waits_per_step: u64,
    /// Those that it receives.
    pub bytes_per_step: u64,
    /// The share of a step that it spends in exchanges, waiting for slower ranks included.
    pub waiting_share: f64,
}

/// What an ordinary step asks of a GPU. Each figure is the median of the timed steps'.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DeviceUse {
    /// The device's own launches, each of which may serve several kernels.
    pub launches: f64,
    /// How many of those are replayed from graphs.
    pub replayed: f64,
    /// What the kernels read and write, if each moves each of its buffers once.
    pub gigabytes: f64,
    /// The step's time, without that in which the host waits.
    pub host_milliseconds: f64,
    /// The most memory that tensors and results take. The driver's own is not counted.
    pub peak_mib: f64,
}

impl DeviceUse {
    /// From each step's seconds and activity.
    fn of(steps: &[(f64, DeviceActivity)]) -> Self {
        let typical = |figure: fn(f64, &DeviceActivity) -> f64| {
            median(steps.iter().map(|(seconds, activity)| figure(*seconds, activity)).collect())
        };
        Self {
            launches: typical(|_, step| step.launches as f64),
            replayed: typical(|_, step| step.replayed as f64),
            gigabytes: typical(|_, step| step.bytes_moved as f64 / 1e9),
            host_milliseconds: typical(|seconds, step| 1e3 * (seconds - step.waiting.as_secs_f64())),
            peak_mib: typical(|_, step| step.peak_bytes as f64 / MIB),
        }
    }
}

/// The speed of training steps. It serializes as `flextrain bench --json` prints it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Timing {
    /// The kind of model, such as "resnet".
    pub model: String,
    /// The format or the preset.
    pub format: String,
    /// The engine, with its instruction set.
    pub engine: String,
    /// Of each rank.
    pub threads: usize,
    /// The images or windows of text in a batch.
    pub batch_size: usize,
    /// What a batch holds: "images" or "windows".
    #[serde(skip)]
    pub examples: &'static str,
    /// At the median step. A WGAN's step is a cycle of critic steps and a generator step, and its
    /// images are the real ones. A window of text counts as an image.
    pub images_per_second: f64,
    /// The kernels that an ordinary step starts. A step that writes a site for the first time, or samples its
    /// statistics, has more, so this is the least of any step's.
    pub launches: u64,
    /// The times that such a step waits for the engine.
    pub reads: u64,
    /// The most memory that the whole process has held, if the system says.
    pub peak_rss_mib: Option<u64>,
    /// Only on a GPU or in the simulator.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<DeviceUse>,
    /// Only if ranks divide the batch.
    #[serde(flatten)]
    pub exchanges: Option<Exchanges>,
    /// Only if it was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub breakdown: Option<Breakdown>,
}

fn breakdown(engine: &dyn Engine, timed: &Timed, seconds: f64, shared_seconds: f64) -> Breakdown {
    let peak = [false, true].map(|integer| engine.peak(integer));
    let kernel = |(name, cost): (String, Cost)| {
        let at_peak: Option<f64> =
            cost.multiply_adds.iter().zip(peak).map(|(work, peak)| Some(work / peak?)).sum();
        KernelTiming {
            name,
            share_of_step: cost.seconds / seconds,
            serial_share: (cost.seconds - cost.shared_seconds) / seconds,
            share_of_peak: at_peak.filter(|&ideal| ideal > 0.0).map(|ideal| ideal / cost.seconds),
            gigabytes_per_second: Some(cost.bytes / cost.seconds / 1e9),
        }
    };
    let mut kernels: Vec<KernelTiming> = timed.take().into_iter().map(kernel).collect();
    let rest = |whole: f64, part: fn(&KernelTiming) -> f64| whole - kernels.iter().map(part).sum::<f64>();
    let serial_share = 1.0 - shared_seconds / seconds;
    kernels.push(KernelTiming {
        name: "sites and the rest".into(),
        share_of_step: rest(1.0, |kernel| kernel.share_of_step),
        serial_share: rest(serial_share, |kernel| kernel.serial_share),
        share_of_peak: None,
        gigabytes_per_second: None,
    });
    kernels.sort_by(|a, b| b.share_of_step.total_cmp(&a.share_of_step));
    Breakdown { peak, serial_share, kernels }
}

/// The same by the device's own clock. Kernels that share a launch share a row.
fn device_breakdown(steps: &[(f64, DeviceActivity)], seconds: f64) -> Breakdown {
    let mut shares: BTreeMap<&str, f64> = BTreeMap::new();
    for (name, time) in steps.iter().flat_map(|(_, step)| &step.launch_times) {
        *shares.entry(name).or_default() += time.as_secs_f64() / seconds;
    }
    let idle_share = 1.0 - shares.values().sum::<f64>();
    let row = |name: &str, share_of_step, serial_share| KernelTiming {
        name: name.into(),
        share_of_step,
        serial_share,
        share_of_peak: None,
        gigabytes_per_second: None,
    };
    let mut kernels = Vec::from_iter(shares.into_iter().map(|(name, share)| row(name, share, 0.0)));
    kernels.push(row("the device waits for the host", idle_share, idle_share));
    kernels.sort_by(|a, b| b.share_of_step.total_cmp(&a.share_of_step));
    Breakdown { peak: [None; 2], serial_share: idle_share, kernels }
}

pub(crate) fn bench(config: &Config, warmup: usize, steps: usize, by_kernel: bool) -> Result<Timing> {
    let ranks = ranks::world();
    config.check_division(ranks.count())?;
    config.check_memory(config.model.usual_classes())?;
    runtime::on_threads(config, || {
        let engine = runtime::engine(config)?;
        let data = TaskData::open(config, Opening::default())?;
        let batches: Vec<TaskBatch> =
            data.training_batches(config, ranks, 0).take(BATCHES).collect::<Result<_>>()?;
        agreement::check(ranks, &agreement::facts_of(config, &data)?)?;
        let classes = config.model.usual_classes().max(data.classes());
        runtime::check_room(config, &*engine, classes, true)?;
        let mut trainer = Trainer::new(config, &*engine, data, classes, FirstWeights::New)?;
        trainer.has_epochs = false;
        trainer.cycle_through(batches);
        let timed = Timed::new(&*engine);
        let counted = Counted::new(if by_kernel && config.device == Device::Cpu { &timed } else { &*engine });
        // Seconds, and images.
        let mut step = |_| -> Result<(f64, usize)> {
            let started = Instant::now();
            let first = trainer.counters.batches;
            trainer.step(Hardware { engine: &counted, ranks })?;
            let images = (trainer.counters.batches - first) as usize * config.batch_size;
            Ok((started.elapsed().as_secs_f64(), images))
        };
        (0..warmup).try_for_each(|index| step(index).map(drop))?;
        timed.take();
        ranks.take_traffic();
        let shared_before = parallel::shared_time();
        counted.take();
        if by_kernel {
            engine.time_launches()?;
        }
        engine.take_activity();
        let counted_step = |index| Ok((step(index)?, counted.take(), engine.take_activity()));
        let (timings, calls, activities): (Vec<_>, Vec<_>, Vec<_>) =
            (0..steps).map(counted_step).collect::<Result<_>>()?;
        let on_device: Option<Vec<_>> =
            timings.iter().zip(activities).map(|(timing, step)| Some((timing.0, step?))).collect();
        let seconds = timings.iter().map(|timing| timing.0).sum();
        let shared = parallel::shared_time() - shared_before;
        let speeds = timings.iter().map(|&(seconds, images)| images as f64 / seconds).collect();
        let traffic = ranks.take_traffic();
        let exchanges = Exchanges {
            ranks: ranks.count(),
            waits_per_step: traffic.waits / steps as u64,
            bytes_per_step: traffic.bytes / steps as u64,
            waiting_share: traffic.time.as_secs_f64() / seconds,
        };
        Ok(Timing {
            model: config.kind.name.into(),
            format: config.numerics_name(),
            engine: engine.describe(),
            threads: rayon::current_num_threads(),
            batch_size: config.batch_size,
            examples: config.model.examples().plural(),
            images_per_second: median(speeds),
            launches: calls.iter().map(|calls| calls.launches).min().unwrap_or(0),
            reads: calls.iter().map(|calls| calls.reads).min().unwrap_or(0),
            peak_rss_mib: machine::peak_rss_mib(),
            exchanges: (!ranks.is_alone()).then_some(exchanges),
            device: on_device.as_deref().map(DeviceUse::of),
            breakdown: by_kernel.then(|| match &on_device {
                Some(steps) => device_breakdown(steps, seconds),
                None => breakdown(&*engine, &timed, seconds, shared.as_secs_f64()),
            }),
        })
    })
}
