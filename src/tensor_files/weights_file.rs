//! Reading a state dict from a safetensors file or a PyTorch one, which are told apart by their contents.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use safetensors::SafeTensors;

use super::state_dict::{MAX_BYTES, StateDict, TOO_LARGE, TensorLayout};
use super::torch;

impl StateDict {
    pub fn read(path: &Path) -> Result<Self> {
        let file = File::open(path)?;
        ensure!(!file.metadata()?.is_dir(), "it is a folder; give the .pth or .safetensors file");
        ensure!(file.metadata()?.len() <= MAX_BYTES, TOO_LARGE);
        let mut bytes = Vec::new();
        // A pipe has no length, so the read is bounded too.
        ensure!(file.take(MAX_BYTES + 1).read_to_end(&mut bytes)? as u64 <= MAX_BYTES, TOO_LARGE);
        Self::parse(&bytes)
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        match bytes {
            [] => bail!("it is empty; fetch it again"),
            // safetensors is tried first, because the header length that it starts with can look like any magic number.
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
            let view =
                TensorLayout { storage: name.clone(), element: tensor.dtype(), offset: 0, shape, strides };
            tensors.storages.insert(name.clone(), tensor.data().to_vec());
            tensors.views.insert(name, view);
        }
        Ok(tensors)
    }
}

fn row_major_strides(shape: &[usize]) -> Vec<usize> {
    let mut strides = vec![1; shape.len()];
    for axis in (1..shape.len()).rev() {
        strides[axis - 1] = shape[axis].saturating_mul(strides[axis]);
    }
    strides
}
