//! A safetensors file of any size, from which one tensor is read at a time.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

use anyhow::{Context, Result, bail, ensure};
use half::{bf16, f16};
use safetensors::Dtype;
use safetensors::tensor::Metadata;

/// A file starts with the length of its header, in this many bytes.
const LENGTH_BYTES: usize = 8;
/// The format's own limit.
const MAX_HEADER_BYTES: u64 = 100_000_000;
/// How much of a tensor is read and converted at a time. Every element's size divides it.
const CHUNK_BYTES: usize = 1 << 20;
const DAMAGED: &str = "it is cut off or damaged; fetch it again";

pub struct SafetensorsFile {
    file: File,
    header: Metadata,
    /// Where the tensors' offsets count from.
    data_start: u64,
}

impl SafetensorsFile {
    /// Reads the header. `None` if the file is of another kind.
    pub fn open(mut file: File) -> Result<Option<Self>> {
        let mut start = Vec::new();
        file.by_ref().take(LENGTH_BYTES as u64 + 1).read_to_end(&mut start)?;
        let Some((&length @ [.., 0, 0, 0, 0], [b'{'])) = start.split_first_chunk::<LENGTH_BYTES>() else {
            return Ok(None);
        };
        let header_bytes = u64::from_le_bytes(length);
        ensure!(header_bytes <= MAX_HEADER_BYTES, DAMAGED);
        let mut json = Vec::new();
        file.seek(SeekFrom::Start(LENGTH_BYTES as u64))?;
        file.by_ref().take(header_bytes).read_to_end(&mut json)?;
        // Deserializing checks that the tensors lie one after another, each as long as its shape says.
        let header: Metadata = serde_json::from_slice(&json).context(DAMAGED)?;
        let data_start = LENGTH_BYTES as u64 + header_bytes;
        ensure!(file.metadata()?.len().checked_sub(data_start) == Some(header.data_len() as u64), DAMAGED);
        Ok(Some(Self { file, header, data_start }))
    }

    /// Each tensor's key and shape.
    pub fn shapes(&self) -> Vec<(String, Vec<usize>)> {
        self.header.tensors().into_iter().map(|(key, info)| (key, info.shape.clone())).collect()
    }

    /// The values under `key`, if there is such a key. They must have `shape`.
    pub fn values(&mut self, key: &str, shape: &[usize]) -> Result<Option<Vec<f32>>> {
        let Some(info) = self.header.info(key) else { return Ok(None) };
        ensure!(info.shape == shape, "`{key}` has the shape {:?}, not {shape:?}", info.shape);
        let (start, end) = info.data_offsets;
        self.file.seek(SeekFrom::Start(self.data_start + start as u64))?;
        let mut values = Vec::with_capacity(shape.iter().product());
        let mut buffer = vec![0; CHUNK_BYTES.min(end - start)];
        for position in (start..end).step_by(CHUNK_BYTES) {
            let chunk = &mut buffer[..CHUNK_BYTES.min(end - position)];
            self.file.read_exact(chunk).context(DAMAGED)?;
            match info.dtype {
                Dtype::F32 => append(&mut values, chunk, f32::from_le_bytes),
                Dtype::F64 => append(&mut values, chunk, |bytes| f64::from_le_bytes(bytes) as f32),
                Dtype::F16 => append(&mut values, chunk, |bytes| f16::from_le_bytes(bytes).to_f32()),
                Dtype::BF16 => append(&mut values, chunk, |bytes| bf16::from_le_bytes(bytes).to_f32()),
                other => bail!("`{key}` holds {other:?} values; save it as floats of 16, 32 or 64 bits"),
            }
        }
        Ok(Some(values))
    }
}

fn append<const N: usize>(values: &mut Vec<f32>, bytes: &[u8], read: impl Fn([u8; N]) -> f32) {
    values.extend(bytes.as_chunks::<N>().0.iter().copied().map(read));
}
