//! Refusing a run that this machine has no room for. docs/memory.md compares the estimate with measured peaks.

use anyhow::Result;

use super::{Config, EngineKind};
use crate::format::Carrier;
use crate::nn::{Architecture, Shape};
use crate::quant::Role;
use crate::support::error::usage;
use crate::support::memory::{MIB, shortage};
use crate::support::{machine, ranks};

const FLOAT32_BYTES: f64 = 4.0;
/// mimalloc cuts its memory into chunks of this size. A block of more than half a chunk takes whole ones.
const CHUNK: f64 = 32.0 * MIB;
/// A batch's pixels are bytes, and two more batches are read ahead.
const PIXEL_BYTES: f64 = 3.0;

#[derive(Clone, Copy, PartialEq)]
enum Work {
    Training,
    Evaluation,
}

/// The bytes that a tensor of so many values, with so many bytes each, occupies.
type Footprint = fn(f64, f64) -> f64;

/// The footprint in the host's allocator.
fn in_chunks(values: f64, bytes_each: f64) -> f64 {
    // By the measured peaks, a 16-bit tensor that would just fill its chunks takes one more.
    let bytes = values * bytes_each + if bytes_each < FLOAT32_BYTES { 1.0 } else { 0.0 };
    if bytes > CHUNK / 2.0 { (bytes / CHUNK).ceil() * CHUNK } else { bytes }
}

/// The footprint on a GPU.
fn packed(values: f64, bytes_each: f64) -> f64 {
    values * bytes_each
}

/// Bytes, by where they lie.
struct Need {
    /// The engine's tensors.
    on_device: f64,
    /// What stays on the host whatever the device is.
    on_host: f64,
}

impl Config {
    fn bytes_each(&self, role: Role) -> f64 {
        let format = self.roles.get(&role).and_then(|rule| rule.format).unwrap_or(self.format.stored());
        if self.engine == EngineKind::Cpu && format.carrier() != Carrier::F32 { 2.0 } else { FLOAT32_BYTES }
    }

    /// The memory that grows with the batch.
    fn batch_need(&self, network: &Architecture, work: Work, footprint: Footprint) -> Need {
        let images = self.batch_size.div_ceil(ranks::world().count());
        let values = |shape: Shape| shape.values() as f64 * images as f64;
        let bytes_each = self.bytes_each(Role::Activation);
        let shapes = std::iter::once(network.input).chain(network.layers.iter().map(|layer| layer.shape));
        let tensors = shapes.map(values);
        let largest = footprint(tensors.clone().fold(0.0, f64::max), bytes_each);
        let pixels = PIXEL_BYTES * values(network.input);
        // The reference engine keeps each step of a kernel as a tensor of its own.
        let in_kernels = if self.engine == EngineKind::Candle { 12.0 * largest } else { 0.0 };
        let logits = FLOAT32_BYTES * values(network.output());
        if work == Work::Evaluation {
            // A layer's input and output, or the logits with their copy and their log-probabilities.
            return Need { on_device: in_kernels + largest + largest.max(2.0 * logits), on_host: pixels };
        }
        let lost_in_chunks: f64 =
            tensors.map(|values| footprint(values, bytes_each) - values * bytes_each).sum();
        let kept = network.kept_values(images) * bytes_each + lost_in_chunks;
        // Deltas and recomputed tensors, or the loss's three copies of the logits and their delta.
        let passing = (4.0 * largest).max(3.0 * logits + largest);
        let dumped = if self.log.dump_step.is_some() { 2.0 * kept } else { 0.0 };
        // A GPU's dump is copied to the host, with the tensors that were kept anyway.
        let copied = if dumped > 0.0 && self.device.has_own_memory() { kept + dumped } else { 0.0 };
        Need { on_device: in_kernels + kept + passing + dumped, on_host: pixels + copied }
    }

    /// The memory that grows with the parameters.
    fn parameter_need(&self, network: &Architecture, work: Work) -> Need {
        let count = network.parameter_count() as f64;
        // Each parameter is made in float32, and then rounded.
        let largest = network.parameters.iter().map(|spec| spec.count()).max().unwrap_or(0);
        let unrounded = FLOAT32_BYTES * largest as f64;
        let in_file = if self.model.file().is_some() { FLOAT32_BYTES * count } else { 0.0 };
        let master = if self.master_weights { FLOAT32_BYTES } else { 0.0 };
        let weights = (self.bytes_each(Role::Weight) + master) * count;
        if work == Work::Evaluation {
            return Need { on_device: weights, on_host: unrounded + in_file };
        }
        let state = self.optimizer.slots().len() as f64 * self.bytes_each(Role::State) * count;
        Need {
            on_device: weights + state + self.bytes_each(Role::Gradient) * count,
            // Saving a checkpoint copies weights and state twice, and the run's folder gets a copy of the file.
            on_host: 2.0 * (weights + state) + unrounded + 2.0 * in_file,
        }
    }

    fn need(&self, classes: usize, work: Work, footprint: Footprint) -> Result<Need> {
        let networks = self.architectures(classes)?;
        let of_network =
            |network| [self.batch_need(network, work, footprint), self.parameter_need(network, work)];
        let needs = Vec::from_iter(networks.iter().flat_map(of_network));
        Ok(Need {
            on_device: needs.iter().map(|need| need.on_device).sum(),
            on_host: needs.iter().map(|need| need.on_host).sum(),
        })
    }

    /// What the tensors take of the host's memory.
    fn host_bytes(&self, classes: usize, work: Work) -> Result<f64> {
        let Need { on_device, on_host } = self.need(classes, work, in_chunks)?;
        Ok(if self.device.has_own_memory() { on_host } else { on_host + on_device })
    }

    /// What the tensors take of a GPU's memory.
    pub fn device_bytes(&self, classes: usize, for_training: bool) -> Result<f64> {
        let work = if for_training { Work::Training } else { Work::Evaluation };
        Ok(self.need(classes, work, packed)?.on_device)
    }

    fn check_host(&self, classes: usize, work: Work) -> Result<()> {
        let threads = self.threads.unwrap_or_else(machine::cores);
        let Some(shortage) = shortage(self.host_bytes(classes, work)?, threads) else { return Ok(()) };
        Err(usage(format!(
            "{} with a batch of {} needs {shortage}; lower `batch_size`, or the model's depth or width",
            self.title(),
            self.batch_size
        )))
    }

    /// Refuses training that cannot fit in the memory that this process may use.
    pub fn check_memory(&self, classes: usize) -> Result<()> {
        self.check_host(classes, Work::Training)
    }

    /// Refuses networks that cannot even be evaluated in it.
    pub fn check_memory_to_evaluate(&self, classes: usize) -> Result<()> {
        self.check_host(classes, Work::Evaluation)
    }

    /// Refuses runs that cannot fit side by side, when they divide their threads among them.
    pub fn check_shared_memory(runs: &[&Self]) -> Result<()> {
        let bytes = |run: &&Self| run.host_bytes(run.model.usual_classes(), Work::Training);
        let host_bytes = runs.iter().map(bytes).sum::<Result<f64>>()?;
        let share = |run: &&Self| run.threads_among(runs.len());
        let Some(shortage) = shortage(host_bytes, runs.iter().map(share).sum()) else { return Ok(()) };
        Err(usage(format!("{} runs at a time need {shortage}; lower --jobs", runs.len())))
    }

    /// The threads of this run when it is one of `jobs` at a time.
    pub fn threads_among(&self, jobs: usize) -> usize {
        (self.threads.unwrap_or_else(machine::cores) / jobs).max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Settings;

    fn resnet(more: &str) -> Config {
        Settings::parse(&format!("model = 'resnet'\nbatch_size = 64\n{more}")).unwrap().resolve().unwrap()
    }

    #[test]
    fn a_gpus_tensors_count_against_its_own_memory_and_not_the_hosts() {
        let on_host = |more| resnet(more).host_bytes(10, Work::Training).unwrap();
        let [with_cpu, with_gpu] = ["", "device = 'cuda'"].map(on_host);
        let on_gpu = resnet("device = 'cuda'").device_bytes(10, true).unwrap();
        assert!(with_gpu < 0.1 * on_gpu, "{with_gpu} beside {on_gpu}");
        assert!((0.99..=1.0).contains(&((with_gpu + on_gpu) / with_cpu)));
        assert_eq!(on_host("device = 'simulator'"), with_cpu);
        assert!(on_host("device = 'cuda'\nlog.dump_step = 1") > on_gpu);
        assert!(resnet("device = 'cuda'").device_bytes(10, false).unwrap() < 0.1 * on_gpu);
    }
}
