//! dump-N.safetensors: every tensor of one step, as test vectors for hardware.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result};
use safetensors::View;
use serde_json::json;

use super::checkpoint::{Encoding, Learnt, learnt_tensors, to_pytorch};
use crate::config::Config;
use crate::engine::{ARITHMETIC_VERSION, Engine, HostTensor};
use crate::nn::{Dump, DumpLayout, Network};
use crate::support::files;

pub fn file_name(step: u64) -> String {
    format!("dump-{step}.safetensors")
}

/// The step of a dump, by its file's name.
pub fn step_of(file_name: &str) -> Option<u64> {
    file_name.strip_prefix("dump-")?.strip_suffix(".safetensors")?.parse().ok()
}

/// A tensor, with its rank in PyTorch if it has a parameter's layout.
struct Entry {
    tensor: HostTensor,
    parameter_rank: Option<usize>,
}

impl Entry {
    /// The codes in PyTorch's layout, which for a batch is images, channels, height, width.
    fn codes(&self) -> Result<candle_core::Tensor> {
        match self.parameter_rank {
            Some(rank) => to_pytorch(&self.tensor, rank),
            None => Ok(self.tensor.to_candle()?.permute((0, 3, 1, 2))?.contiguous()?),
        }
    }

    /// The shape of [`Self::codes`].
    fn shape(&self) -> Result<Vec<usize>> {
        match self.parameter_rank {
            Some(_) => Ok(self.codes()?.dims().to_vec()),
            None => Ok([0, 3, 1, 2].map(|axis| self.tensor.shape()[axis]).into()),
        }
    }

    fn bytes_per_code(&self) -> usize {
        self.tensor.format().carrier().bytes()
    }
}

/// A step that is being dumped.
pub struct StepDump {
    /// The sites' writes go here.
    pub writes: Dump,
    step: u64,
    before: BTreeMap<String, Entry>,
}

impl StepDump {
    /// Keeps the parameters as the step will read them.
    pub fn begin(step: u64, engine: &dyn Engine, networks: &[&mut Network]) -> Result<Self> {
        let mut before = BTreeMap::new();
        for Learnt { name, tensor, rank, .. } in learnt_tensors(engine, networks)? {
            before.insert(format!("{name}.before"), Entry { tensor, parameter_rank: Some(rank) });
        }
        Ok(Self { writes: Dump::default(), step, before })
    }

    pub fn save(
        self,
        folder: &Path,
        config: &Config,
        engine: &dyn Engine,
        networks: &[&mut Network],
    ) -> Result<()> {
        let mut entries = self.before;
        // Master copies and buffers are stored without a site.
        for Learnt { name, tensor, rank, .. } in
            learnt_tensors(engine, networks)?.into_iter().filter(|learnt| !learnt.has_site)
        {
            entries.insert(name, Entry { tensor, parameter_rank: Some(rank) });
        }
        let parameters = networks.iter().flat_map(|network| network.parameters());
        let ranks: BTreeMap<_, _> =
            parameters.map(|parameter| (parameter.name(), parameter.spec.rank)).collect();
        let writes = self.writes.into_tensors();
        let readings = engine.read(writes.values().map(|dumped| (&dumped.tensor).into()).collect())?;
        for ((name, dumped), reading) in writes.into_iter().zip(readings) {
            let parameter_rank = match dumped.layout {
                DumpLayout::Batch => None,
                DumpLayout::Parameter(parameter) => {
                    Some(*ranks.get(&parameter).context("a site has no parameter")?)
                }
                DumpLayout::Rank(rank) => Some(rank),
            };
            entries.insert(name, Entry { tensor: reading.tensor()?, parameter_rank });
        }
        let encodings: BTreeMap<_, _> =
            entries.iter().map(|(name, entry)| (name, Encoding::of(&entry.tensor))).collect();
        let metadata = json!({
            "arithmetic_version": ARITHMETIC_VERSION.to_string(),
            "config": config.to_toml()?,
            "step": self.step.to_string(),
            "tensors": serde_json::to_string(&encodings)?,
        });
        files::replace_with(&folder.join(file_name(self.step)), |file| write(file, &entries, metadata))
    }
}

/// Writes a safetensors file one tensor at a time. The crate's own writer would need a second copy of
/// them all, which for ResNet-110 is over a gigabyte.
fn write(file: &mut dyn Write, entries: &BTreeMap<String, Entry>, metadata: serde_json::Value) -> Result<()> {
    // With the widest codes first, every tensor starts at a multiple of its codes' size.
    let mut entries = Vec::from_iter(entries);
    entries.sort_by_key(|(_, entry)| std::cmp::Reverse(entry.bytes_per_code()));

    let mut header = json!({ "__metadata__": metadata });
    let mut start = 0;
    for &(name, entry) in &entries {
        let end = start + entry.tensor.bytes().len();
        let kind = safetensors::Dtype::from(HostTensor::carrier_type(entry.tensor.format()));
        header[name] = json!({ "dtype": kind, "shape": entry.shape()?, "data_offsets": [start, end] });
        start = end;
    }
    let mut header = serde_json::to_vec(&header)?;
    header.resize(header.len().next_multiple_of(8), b' ');
    file.write_all(&(header.len() as u64).to_le_bytes())?;
    file.write_all(&header)?;
    for (_, entry) in entries {
        file.write_all(&entry.codes()?.data())?;
    }
    Ok(())
}
