//! Refusing a run that this machine has no room for.

use anyhow::Result;

use super::{Config, EngineKind};
use crate::format::Carrier;
use crate::nn::Architecture;
use crate::quant::Role;
use crate::support::error::usage;
use crate::support::{machine, ranks};

const MIB: f64 = (1 << 20) as f64;
const GIB: f64 = (1 << 30) as f64;
/// The address space of the program's code and libraries, and of the 128 MiB that mimalloc reserves at least.
const PROGRAM_ADDRESS_SPACE: f64 = 192.0 * MIB;
/// The address space that a worker's stack of 16 MiB and an image decoder's of 2 MiB take.
const THREAD_ADDRESS_SPACE: f64 = 18.0 * MIB;

fn size(bytes: f64) -> String {
    if bytes < GIB { format!("{:.0} MiB", bytes / MIB) } else { format!("{:.1} GiB", bytes / GIB) }
}

/// Says how these tensors and threads exceed a limit on this process's memory, if they do.
fn shortage(tensor_bytes: f64, threads: usize) -> Option<String> {
    machine::memory_limits().into_iter().find_map(|limit| {
        let mut need = tensor_bytes;
        let mut cause = String::new();
        if limit.counts_address_space {
            need += PROGRAM_ADDRESS_SPACE + THREAD_ADDRESS_SPACE * threads as f64;
            cause = format!(" with `threads` at {threads}");
        }
        let allowed = limit.bytes as f64;
        (need > allowed).then(|| {
            let source = limit.source;
            format!(
                "about {} of memory{cause}, and the limit here is {}, set by {source}",
                size(need),
                size(allowed)
            )
        })
    })
}

impl Config {
    /// What a run's tensors take of the machine's own memory, which is nothing if they lie on a GPU.
    fn tensor_bytes(&self, classes: usize) -> Result<f64> {
        let architectures = self.architectures(classes)?;
        if self.device != "cpu" {
            return Ok(0.0);
        }
        let total = |count: &dyn Fn(&Architecture) -> f64| architectures.iter().map(count).sum::<f64>();
        let bytes_each = |role: Role| {
            let format = self.roles.get(&role).and_then(|rule| rule.format).unwrap_or(self.format.stored());
            if self.engine == EngineKind::Cpu && format.carrier() != Carrier::F32 { 2.0 } else { 4.0 }
        };
        // Activations with some deltas and batches beside them; weights, gradients, state and a checkpoint.
        let activations =
            1.1 * total(&|network| network.kept_values(self.batch_size / ranks::world().count()));
        let parameters = 5.0 * total(&|network| network.parameter_count() as f64);
        Ok(activations * bytes_each(Role::Activation) + parameters * bytes_each(Role::Weight))
    }

    /// Refuses a run that cannot fit in the memory that this process may use.
    pub fn check_memory(&self, classes: usize) -> Result<()> {
        let threads = self.threads.unwrap_or_else(machine::cores);
        let Some(shortage) = shortage(self.tensor_bytes(classes)?, threads) else { return Ok(()) };
        Err(usage(format!(
            "{} with a batch of {} needs {shortage}; lower `batch_size`, or the model's depth or width",
            self.title(),
            self.batch_size
        )))
    }

    /// Refuses runs that cannot fit side by side, when they divide their threads among them.
    pub fn check_shared_memory(runs: &[&Self]) -> Result<()> {
        let tensor_bytes =
            runs.iter().map(|run| run.tensor_bytes(run.model.usual_classes())).sum::<Result<f64>>()?;
        let share = |run: &&Self| run.threads_among(runs.len());
        let Some(shortage) = shortage(tensor_bytes, runs.iter().map(share).sum()) else { return Ok(()) };
        Err(usage(format!("{} runs at a time need {shortage}; lower --jobs", runs.len())))
    }

    /// The threads of this run when it is one of `jobs` at a time.
    pub fn threads_among(&self, jobs: usize) -> usize {
        (self.threads.unwrap_or_else(machine::cores) / jobs).max(1)
    }
}
