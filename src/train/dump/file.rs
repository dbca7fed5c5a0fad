//! A dump's file: safetensors in PyTorch's layouts, written and read one tensor at a time.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use safetensors::View;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::engine::HostTensor;
use crate::format::Format;
use crate::train::checkpoint::to_pytorch;

/// As in the crate's own reader.
const MOST_HEADER_BYTES: u64 = 100_000_000;

/// A tensor, with its rank in PyTorch if it has a parameter's layout.
pub(super) struct Entry {
    pub tensor: HostTensor,
    pub parameter_rank: Option<usize>,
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

/// Writes a safetensors file one tensor at a time. The crate's own writer would need a second copy of
/// them all, which for ResNet-110 is over a gigabyte.
pub(super) fn write(file: &mut dyn Write, entries: &BTreeMap<String, Entry>, metadata: Value) -> Result<()> {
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

/// A dump that is open for reading.
pub struct DumpFile {
    file: File,
    header: Value,
    /// Where its tensors begin.
    start: u64,
}

impl DumpFile {
    pub fn open(path: &Path) -> Result<Self> {
        let mut file = File::open(path)?;
        let mut length = [0; 8];
        file.read_exact(&mut length)?;
        let length = u64::from_le_bytes(length);
        ensure!(length <= MOST_HEADER_BYTES, "it is no safetensors file");
        Ok(Self {
            header: serde_json::from_reader(std::io::BufReader::new((&file).take(length)))?,
            file,
            start: 8 + length,
        })
    }

    pub fn metadata(&self, key: &str) -> Option<&str> {
        self.header["__metadata__"][key].as_str()
    }

    /// Metadata that is itself JSON.
    pub fn parsed<T: DeserializeOwned>(&self, key: &str) -> Result<T> {
        Ok(serde_json::from_str(self.metadata(key).with_context(|| format!("it has no `{key}`"))?)?)
    }

    /// An entry's codes in this `format`, as an engine would lay out a tensor of this `shape`.
    pub fn codes(&self, entry: &str, format: Format, shape: [usize; 4], is_filter: bool) -> Result<Vec<f32>> {
        let [start, end]: [u64; 2] = serde_json::from_value(self.header[entry]["data_offsets"].clone())?;
        let mut bytes = Vec::new();
        (&self.file).seek(SeekFrom::Start(self.start.saturating_add(start)))?;
        (&self.file).take(end.saturating_sub(start)).read_to_end(&mut bytes)?;
        let codes = HostTensor::from_bytes(&bytes, shape, format, 0, 0.0).context("it is cut off")?.codes();
        let [first, second, third, last] = shape;
        // How far apart two neighbours along each of the engine's axes lie in PyTorch's layout.
        let strides = match is_filter {
            true => [second, 1, first * second, first * second * third],
            false => [last * second * third, third, 1, second * third],
        };
        let code_at = |mut position: usize| {
            let mut place = 0;
            for (size, stride) in shape.into_iter().zip(strides).rev() {
                place += position % size * stride;
                position /= size;
            }
            codes[place]
        };
        Ok((0..codes.len()).map(code_at).collect())
    }
}
