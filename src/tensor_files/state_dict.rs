//! Named tensors, as PyTorch's state dict holds them: strided views into storages of bytes.

use std::collections::HashMap;

use anyhow::{Context, Result, bail, ensure};
use half::{bf16, f16};
use safetensors::Dtype;

/// A file is read whole into memory, so this bounds its size, and the size that a zip expands to.
pub const MAX_BYTES: u64 = 1 << 30;
pub const TOO_LARGE: &str = "it is beyond the limit of 1 GiB for weights";

/// Where a tensor's elements lie in a storage. The offset and the strides count elements, not bytes.
pub struct TensorLayout {
    pub storage: String,
    pub element: Dtype,
    pub offset: usize,
    pub shape: Vec<usize>,
    pub strides: Vec<usize>,
}

#[derive(Default)]
pub struct StateDict {
    pub views: HashMap<String, TensorLayout>,
    /// Each storage's elements, as little-endian bytes.
    pub storages: HashMap<String, Vec<u8>>,
}

impl StateDict {
    pub fn contains(&self, key: &str) -> bool {
        self.views.contains_key(key)
    }

    /// The values under `key` in row-major order, if there is such a key. They must have `shape`.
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

fn gather<const N: usize>(bytes: &[u8], places: &[usize], read: impl Fn([u8; N]) -> f32) -> Option<Vec<f32>> {
    let elements = bytes.as_chunks::<N>().0;
    places.iter().map(|&place| elements.get(place).copied().map(&read)).collect()
}
