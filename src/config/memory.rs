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

/// The bytes that a tensor of so many values occupies.
fn footprint(values: f64, bytes_each: f64) -> f64 {
    // By the measured peaks, a 16-bit tensor that would just fill its chunks takes one more.
    let bytes = values * bytes_each + if bytes_each < FLOAT32_BYTES { 1.0 } else { 0.0 };
    if bytes > CHUNK / 2.0 { (bytes / CHUNK).ceil() * CHUNK } else { bytes }
}

impl Config {
    fn bytes_each(&self, role: Role) -> f64 {
        let format = self.roles.get(&role).and_then(|rule| rule.format).unwrap_or(self.format.stored());
        if self.engine == EngineKind::Cpu && format.carrier() != Carrier::F32 { 2.0 } else { FLOAT32_BYTES }
    }

    /// The memory that grows with the batch.
    fn batch_bytes(&self, network: &Architecture, work: Work) -> f64 {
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
            return pixels + in_kernels + largest + largest.max(2.0 * logits);
        }
        let lost_in_chunks: f64 =
            tensors.map(|values| footprint(values, bytes_each) - values * bytes_each).sum();
        let kept = network.kept_values(images) * bytes_each + lost_in_chunks;
        // Deltas and recomputed tensors, or the loss's three copies of the logits and their delta.
        let passing = (4.0 * largest).max(3.0 * logits + largest);
        let dumped = if self.log.dump_step.is_some() { 2.0 * kept } else { 0.0 };
        pixels + in_kernels + kept + passing + dumped
    }

    /// The memory that grows with the parameters.
    fn parameter_bytes(&self, network: &Architecture, work: Work) -> f64 {
        let count = network.parameter_count() as f64;
        // Each parameter is made in float32, and then rounded.
        let largest = network.parameters.iter().map(|spec| spec.count()).max().unwrap_or(0);
        let unrounded = FLOAT32_BYTES * largest as f64;
        let in_file = if self.model.file().is_some() { FLOAT32_BYTES * count } else { 0.0 };
        let master = if self.master_weights { FLOAT32_BYTES } else { 0.0 };
        let weights = (self.bytes_each(Role::Weight) + master) * count;
        if work == Work::Evaluation {
            return weights + unrounded + in_file;
        }
        let state = self.optimizer.slots().len() as f64 * self.bytes_each(Role::State) * count;
        // Saving a checkpoint copies weights and state twice, and the run's folder gets a copy of the file.
        3.0 * (weights + state) + self.bytes_each(Role::Gradient) * count + unrounded + 2.0 * in_file
    }

    /// What the tensors take of memory.
    fn tensor_bytes(&self, classes: usize, work: Work) -> Result<f64> {
        let networks = self.architectures(classes)?;
        let bytes = |network| self.batch_bytes(network, work) + self.parameter_bytes(network, work);
        Ok(networks.iter().map(bytes).sum())
    }

    fn check_room(&self, classes: usize, work: Work) -> Result<()> {
        let threads = self.threads.unwrap_or_else(machine::cores);
        let Some(shortage) = shortage(self.tensor_bytes(classes, work)?, threads) else { return Ok(()) };
        Err(usage(format!(
            "{} with a batch of {} needs {shortage}; lower `batch_size`, or the model's depth or width",
            self.title(),
            self.batch_size
        )))
    }

    /// Refuses training that cannot fit in the memory that this process may use.
    pub fn check_memory(&self, classes: usize) -> Result<()> {
        self.check_room(classes, Work::Training)
    }

    /// Refuses networks that cannot even be evaluated in it.
    pub fn check_memory_to_evaluate(&self, classes: usize) -> Result<()> {
        self.check_room(classes, Work::Evaluation)
    }

    /// Refuses runs that cannot fit side by side, when they divide their threads among them.
    pub fn check_shared_memory(runs: &[&Self]) -> Result<()> {
        let bytes = |run: &&Self| run.tensor_bytes(run.model.usual_classes(), Work::Training);
        let tensor_bytes = runs.iter().map(bytes).sum::<Result<f64>>()?;
        let share = |run: &&Self| run.threads_among(runs.len());
        let Some(shortage) = shortage(tensor_bytes, runs.iter().map(share).sum()) else { return Ok(()) };
        Err(usage(format!("{} runs at a time need {shortage}; lower --jobs", runs.len())))
    }

    /// The threads of this run when it is one of `jobs` at a time.
    pub fn threads_among(&self, jobs: usize) -> usize {
        (self.threads.unwrap_or_else(machine::cores) / jobs).max(1)
    }
}
