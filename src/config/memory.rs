//! Refusing a run that this machine has no room for.

use anyhow::Result;

use super::{Config, EngineKind};
use crate::format::Carrier;
use crate::nn::Architecture;
use crate::support::error::usage;
use crate::support::machine;

impl Config {
    /// Refuses a run whose tensors cannot fit in the machine's memory.
    pub fn check_memory(&self, classes: usize) -> Result<()> {
        let architectures = self.architectures(classes)?;
        let total =
            |count: fn(&Architecture) -> u64| architectures.iter().map(|net| count(net) as f64).sum::<f64>();
        let narrow = self.engine == EngineKind::Cpu && self.format.carrier() != Carrier::F32;
        // Activations with some deltas and batches beside them; weights, gradients, state and a checkpoint.
        let values = 1.1 * total(Architecture::activation_count) * self.batch_size as f64
            + 5.0 * total(Architecture::parameter_count);
        let gib = |bytes: f64| bytes / f64::from(1 << 30);
        let (need, limit) =
            (gib(values * if narrow { 2.0 } else { 4.0 }), gib(machine::memory_limit() as f64));
        if need > limit && self.device == "cpu" {
            return Err(usage(format!(
                "{} with a batch of {} needs about {need:.1} GiB of memory, and the limit here is {limit:.1} GiB; \
                 lower `batch_size`, or the model's depth or width",
                self.title(),
                self.batch_size
            )));
        }
        Ok(())
    }
}
