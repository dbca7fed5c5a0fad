//! Targets for the files that FID reads: weights and statistics.

use std::hint::black_box;

use anyhow::Result;
use safetensors::Dtype;
use safetensors::tensor::TensorView;

use super::{fixture, parts};
use crate::metrics::fid::npz;
use crate::tensor_files::StateDict;

/// The product asks for tensors only in its own network's shapes, so a file cannot choose a huge one.
const MAX_VALUES: usize = 1 << 12;

/// PyTorch's older form, and a safetensors file, which the same entry function reads.
pub fn legacy_seeds() -> Result<Vec<Vec<u8>>> {
    let tensor = TensorView::new(Dtype::F16, vec![2, 3], &[0; 12])?;
    Ok(vec![fixture("oracles/state-legacy.pth")?, safetensors::serialize([("weight", tensor)], None)?])
}

pub fn parse_weights(input: &[u8]) -> Result<()> {
    let tensors = StateDict::parse(input)?;
    for (key, view) in &tensors.views {
        let count = view.shape.iter().fold(1, |count, &len| len.max(1).saturating_mul(count));
        if count <= MAX_VALUES {
            black_box(tensors.values(key, &view.shape).ok());
        }
    }
    Ok(())
}

pub fn zip_seeds() -> Result<Vec<Vec<u8>>> {
    let archive = fixture("oracles/state-zip.pth")?;
    Ok(vec![parts::from_zip(&archive)?, archive])
}

pub fn parse_zipped_weights(input: &[u8]) -> Result<()> {
    parse_weights(&parts::to_zip(input)?)
}

/// A `.npy` file of version 2, whose header's length takes four bytes.
pub fn npy(element: &str, shape: &str, data: &[u8]) -> Vec<u8> {
    let header = format!("{{'descr': '{element}', 'fortran_order': False, 'shape': ({shape}), }}\n");
    let header_len = (header.len() as u32).to_le_bytes();
    [b"\x93NUMPY\x02\0", &header_len[..], header.as_bytes(), data].concat()
}

pub fn npz_seeds() -> Result<Vec<Vec<u8>>> {
    let archive = fixture("oracles/statistics.npz")?;
    let mean = npy(">f4", "1,", &1f32.to_be_bytes());
    let covariance = npy(">f8", "1, 1", &2f64.to_be_bytes());
    let samples = npy("<i8", "", &3i64.to_le_bytes());
    let generated = parts::join(&[b"mu.npy", &mean, b"sigma.npy", &covariance, b"samples.npy", &samples]);
    Ok(vec![generated, parts::from_zip(&archive)?, archive])
}

pub fn parse_npz(input: &[u8]) -> Result<()> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, parts::to_zip(input)?)?;
    let statistics = npz::read(file.path())?;
    assert_eq!(statistics.covariance.len(), statistics.dims().pow(2));
    Ok(())
}
