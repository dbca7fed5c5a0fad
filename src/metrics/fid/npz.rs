//! FID statistics in an `.npz` file: the arrays `mu` and `sigma`, and in flextrain's own files `samples` and
//! `weights` too. The last holds the character codes of a name.

use std::path::Path;

use anyhow::{Result, anyhow, ensure};

use super::statistics::Statistics;
use crate::support::files;
use crate::tensor_files::npy;
use crate::tensor_files::npz::{self, NpzReader};

/// The form that statistics must have, for messages.
pub const FORM: &str = "an .npz file with the arrays `mu` and `sigma`, as `flextrain fid IMAGES --save FILE` or \
                        `numpy.savez(FILE, mu=mu, sigma=sigma)` writes";

/// Eight times the size of the covariance of 2048 features.
const MAX_ARRAY_BYTES: u64 = 1 << 28;
/// How far a covariance may be from symmetric, as a share of its largest entry. It allows for sums in float32.
const SYMMETRY_TOLERANCE: f64 = 1e-4;

/// Whether `path` is meant as statistics, by its ending or by its content.
pub fn is_statistics(path: &Path) -> bool {
    path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("npz"))
        || path.is_file() && NpzReader::open(path).is_ok_and(|archive| archive.contains("mu"))
}

pub fn read(path: &Path) -> Result<Statistics> {
    let mut archive = NpzReader::open(path).map_err(|error| anyhow!("{error}; give {FORM}"))?;
    ensure!(archive.contains("mu") && archive.contains("sigma"), "it holds other arrays; give {FORM}");
    let mean = archive.array("mu", MAX_ARRAY_BYTES)?;
    let covariance = archive.array("sigma", MAX_ARRAY_BYTES)?;
    let dims = mean.values.len();
    ensure!(
        dims > 0 && mean.shape == [dims] && covariance.shape == [dims, dims],
        "`mu` has the shape {:?} and `sigma` {:?}, but they must be [n] and [n, n]",
        mean.shape,
        covariance.shape
    );
    ensure!(
        mean.values.iter().chain(&covariance.values).all(|value| value.is_finite()),
        "it holds NaN or infinity"
    );
    ensure!(
        is_covariance(&covariance.values, dims),
        "`sigma` is no covariance: it is not symmetric, or a variance is negative"
    );
    let samples = archive.array("samples", MAX_ARRAY_BYTES).ok().filter(|array| array.shape.is_empty());
    let samples = samples.map(|scalar| scalar.values[0] as usize);
    let codes = archive.contains("weights").then(|| archive.array("weights", MAX_ARRAY_BYTES));
    let codes = codes.filter(|_| npz::is_ours(path)).transpose()?;
    let weights = codes.map(|codes| codes.values.iter().map(|&code| char::from(code as u8)).collect());
    Ok(Statistics { mean: mean.values, covariance: covariance.values, samples, weights })
}

/// Whether a matrix of `dims` × `dims` is symmetric and has no negative variance.
fn is_covariance(matrix: &[f64], dims: usize) -> bool {
    let largest = matrix.iter().fold(0.0, |largest, value| value.abs().max(largest));
    let tolerance = SYMMETRY_TOLERANCE * largest;
    let at = |row: usize, column: usize| matrix[row * dims + column];
    (0..dims).all(|row| {
        at(row, row) >= -tolerance
            && (0..row).all(|column| (at(row, column) - at(column, row)).abs() <= tolerance)
    })
}

/// Replaces `path` in one step.
pub fn write(path: &Path, statistics: &Statistics) -> Result<()> {
    let dims = statistics.dims();
    let mut arrays = vec![
        ("mu", npy::encode(&[dims], &statistics.mean)),
        ("sigma", npy::encode(&[dims, dims], &statistics.covariance)),
    ];
    if let Some(samples) = statistics.samples {
        arrays.push(("samples", npy::encode(&[], &[samples as i64])));
    }
    if let Some(name) = &statistics.weights {
        arrays.push(("weights", npy::encode(&[name.len()], &Vec::from_iter(name.bytes().map(i64::from)))));
    }
    files::replace(path, npz::encode(&arrays)?)
}
