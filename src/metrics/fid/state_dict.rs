//! Named tensors from a safetensors file or a PyTorch one, told apart by content.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use half::{bf16, f16};
use safetensors::{Dtype, SafeTensors};

use super::torch;

/// Ten times the official weights. It bounds a file, and what a zip expands to.
pub const MAX_BYTES: u64 = 1 << 30;
pub const TOO_LARGE: &str = "it is beyond the limit of 1 GiB for weights";

/// A tensor as a view into a storage. All counts are of elements.
pub struct View {
    pub storage: String,
    pub element: Dtype,
    pub offset: usize,
    pub shape: Vec<usize>,
    pub strides: Vec<usize>,
}

#[derive(Default)]
pub struct StateDict {
    pub views: HashMap<String, View>,
    /// Little-endian.
    pub storages: HashMap<String, Vec<u8>>,
}

impl StateDict {
    pub fn read(path: &Path) -> Result<Self> {
        let (file, mut bytes) = (File::open(path)?, Vec::new());
        ensure!(!file.metadata()?.is_dir(), "it is a folder; give the .pth or .safetensors file");
        ensure!(file.metadata()?.len() <= MAX_BYTES, TOO_LARGE);
        // A pipe has no length, so the read is bounded too.
        ensure!(file.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 <= MAX_BYTES, TOO_LARGE);
        Self::parse(&bytes)
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        match bytes {
            [] => bail!("it is empty; fetch it again"),
            // First, because the length that it starts with can look like anything.
            [_, _, _, _, 0, 0, 0, 0, b'{', ..] => Self::from_safetensors(bytes),
            [b'P', b'K', ..] => torch::read_zip(bytes),
            [0x80, ..] => torch::read_legacy(bytes),
            _ if bytes.starts_with(b"version https://git-lfs") => {
                bail!("it is a Git LFS pointer; `git lfs pull` fetches the file itself")
            }
            _ => bail!("it is neither a safetensors file nor one that torch.save wrote"),
        }
    }

    fn from_safetensors(bytes: &[u8]) -> Result<Self> {
        let file = SafeTensors::deserialize(bytes).context("it is cut off or damaged; fetch it again")?;
        let mut tensors = Self::default();
        for (name, tensor) in file.tensors() {
            let shape = tensor.shape().to_vec();
            let strides = row_major_strides(&shape);
            let view = View { storage: name.clone(), element: tensor.dtype(), offset: 0, shape, strides };
            tensors.storages.insert(name.clone(), tensor.data().to_vec());
            tensors.views.insert(name, view);
        }
        Ok(tensors)
    }

    pub fn contains(&self, key: &str) -> bool {
        self.views.contains_key(key)
    }

    /// The values under `key` in row order, if there is such a key. They must have `shape`.
    pub fn values(&self, key: &str, shape: &[usize]) -> Result<Option<Vec<f32>>> {
        let Some(view) = self.views.get(key) else { return Ok(None) };
        ensure!(view.shape == shape, "`{key}` has the shape {:?}, not {shape:?}", view.shape);
        let mut places = vec![view.offset];
        for (&len, &stride) in shape.iter().zip(&view.strides).filter(|(len, _)| **len != 1) {
            let line = |start: usize| (0..len).map(move |at| start.saturating_add(at.saturating_mul(stride)));
            places = places.into_iter().flat_map(line).collect();
        }
        let bytes = self.storages.get(&view.storage).map_or(&[][..], Vec::as_slice);
        let values = match view.element {
            Dtype::F32 => gather(bytes, &places, f32::from_le_bytes),
            Dtype::F64 => gather(bytes, &places, |bytes| f64::from_le_bytes(bytes) as f32),
            Dtype::F16 => gather(bytes, &places, |bytes| f16::from_le_bytes(bytes).to_f32()),
            Dtype::BF16 => gather(bytes, &places, |bytes| bf16::from_le_bytes(bytes).to_f32()),
            other => bail!("`{key}` holds {other:?} values; save it as floats of 16, 32 or 64 bits"),
        };
        values.map(Some).with_context(|| format!("`{key}` is cut off; fetch the file again"))
    }
}

fn row_major_strides(shape: &[usize]) -> Vec<usize> {
    let mut strides = vec![1; shape.len()];
    for axis in (1..shape.len()).rev() {
        strides[axis - 1] = shape[axis].saturating_mul(strides[axis]);
    }
    strides
}

fn gather<const N: usize>(bytes: &[u8], places: &[usize], read: impl Fn([u8; N]) -> f32) -> Option<Vec<f32>> {
    let elements = bytes.as_chunks::<N>().0;
    places.iter().map(|&place| elements.get(place).copied().map(&read)).collect()
}
