//! The Fréchet Inception distance, as pytorch-fid computes it, and a stand-in that needs no weights.
//!
//! `weights` finds Inception, `features` passes images through it, `statistics` sums them up and
//! measures the distance, and `evaluator` does all that for a training run.

mod cache;
mod evaluator;
mod features;
pub mod npz;
mod random;
mod statistics;
mod weights;

use std::path::Path;

use anyhow::{Context, Result, ensure};

pub use evaluator::{FidEvaluator, Settings};
pub use features::measure;
pub use statistics::Statistics;
pub use weights::{STANDARD, Weights, WeightsRequest};

use crate::models::inception::FEATURE_SIZES;
use crate::support::error::usage;
use crate::support::warn;

/// Refuses a number of features that no stage of Inception gives.
pub fn check_dims(dims: usize) -> Result<()> {
    ensure!(
        FEATURE_SIZES.contains(&dims),
        usage(format!("FID has 64, 192, 768 or 2048 features, not {dims}"))
    );
    Ok(())
}

/// Reads statistics of Inception's features, which must be `dims` in number if that is settled.
pub fn read_statistics(path: &Path, dims: Option<usize>) -> Result<Statistics> {
    let attempt = || -> Result<Statistics> {
        let statistics = npz::read(path)?;
        let found = statistics.dims();
        ensure!(
            FEATURE_SIZES.contains(&found),
            "they are of {found} features, but Inception gives 64, 192, 768 or 2048"
        );
        let dims = dims.unwrap_or(found);
        ensure!(found == dims, "they are of {found} features, not {dims}; compare like with like");
        Ok(statistics)
    };
    attempt().with_context(|| format!("cannot use the statistics in {}", path.display()))
}

/// Warns if a covariance over `samples` images is singular. The value is still pytorch-fid's.
pub fn warn_of_few_samples(samples: usize, dims: usize) {
    if samples < dims {
        warn(format_args!(
            "{samples} samples are fewer than the {dims} features, so FID comes out too high; \
             compare it only with values from as many samples"
        ));
    }
}

fn hex(digest: &[u8]) -> String {
    crate::support::hex(&digest[..8])
}

#[cfg(test)]
mod tests;
