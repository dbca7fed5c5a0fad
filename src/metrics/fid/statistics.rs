//! The mean and covariance of features, and the Fréchet distance between two such Gaussians.
//!
//! All of it is float64 on one thread, so the thread count cannot change a bit.

use anyhow::{Result, anyhow, ensure};
use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par, Side};

/// Samples that join the covariance in one matrix product.
const BLOCK: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub struct Statistics {
    pub mean: Vec<f64>,
    /// Square and symmetric, over n − 1.
    pub covariance: Vec<f64>,
    /// Files from other tools do not say.
    pub samples: Option<usize>,
    /// The name of the Inception weights that gave the features. Files from other tools do not say.
    pub weights: Option<String>,
}

impl Statistics {
    pub fn dims(&self) -> usize {
        self.mean.len()
    }

    fn matrix(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(&self.covariance, self.dims(), self.dims())
    }

    /// |μ1 − μ2|² + tr Σ1 + tr Σ2 − 2 tr √(Σ1·Σ2), which is never negative.
    pub fn distance(&self, other: &Self) -> Result<f64> {
        ensure!(self.dims() == other.dims(), "cannot compare {} features with {}", self.dims(), other.dims());
        let shift: f64 = self.mean.iter().zip(&other.mean).map(|(a, b)| (a - b) * (a - b)).sum();
        let trace = |of: &Self| of.covariance.iter().step_by(of.dims() + 1).sum::<f64>();
        let distance =
            shift + trace(self) + trace(other) - 2.0 * trace_of_root(self.matrix(), other.matrix())?;
        ensure!(distance.is_finite(), "the statistics are too large to compare");
        Ok(distance.max(0.0))
    }
}

/// tr √(a·b). With a = F·Fᵀ, the symmetric Fᵀ·b·F has the eigenvalues of a^½·b·a^½, and so of a·b.
/// Unlike a general matrix root, this stays real when there were fewer samples than features.
fn trace_of_root(a: MatRef<f64>, b: MatRef<f64>) -> Result<f64> {
    let failed = |_| anyhow!("the covariances have no eigenvalues that can be found; are they damaged?");
    let eigen = a.self_adjoint_eigen(Side::Lower).map_err(failed)?;
    let values = eigen.S().column_vector();
    let size = a.nrows();
    // The values ascend. Those that are only rounding noise would grow to matter under the root.
    let noise = values[size - 1].max(0.0) * size as f64 * f64::EPSILON;
    let first = values.iter().take_while(|&&value| value <= noise).count();
    if first == size {
        return Ok(0.0);
    }
    let roots: Vec<f64> = values.iter().skip(first).map(|value| value.sqrt()).collect();
    let factor =
        Mat::from_fn(size, roots.len(), |row, column| eigen.U()[(row, first + column)] * roots[column]);
    let product = factor.transpose() * (b * &factor);
    let values = product.self_adjoint_eigenvalues(Side::Lower).map_err(failed)?;
    Ok(values.iter().map(|&value| if value < 0.0 { 0.0 } else { value.sqrt() }).sum())
}

/// Running sums, whose memory does not grow with the number of samples.
pub struct Moments {
    /// The first sample. Sums are taken around it, so that a large mean does not cancel the spread.
    origin: Vec<f64>,
    sums: Vec<f64>,
    products: Vec<f64>,
    /// Samples less the origin that are not in `products` yet.
    waiting: Vec<f64>,
    count: usize,
}

impl Moments {
    pub fn new(dims: usize) -> Self {
        let sums = vec![0.0; dims];
        let products = vec![0.0; dims * dims];
        Self { origin: Vec::new(), sums, products, waiting: Vec::new(), count: 0 }
    }

    /// Adds samples that lie one after the other.
    pub fn add(&mut self, samples: &[f64]) {
        for sample in samples.chunks_exact(self.sums.len()) {
            if self.count == 0 {
                self.origin = sample.to_vec();
            }
            for ((value, origin), sum) in sample.iter().zip(&self.origin).zip(&mut self.sums) {
                self.waiting.push(value - origin);
                *sum += value - origin;
            }
            self.count += 1;
            if self.count.is_multiple_of(BLOCK) {
                self.flush();
            }
        }
    }

    fn flush(&mut self) {
        let dims = self.sums.len();
        let samples = MatRef::from_column_major_slice(&self.waiting, dims, self.waiting.len() / dims);
        let products = MatMut::from_column_major_slice_mut(&mut self.products, dims, dims);
        matmul(products, Accum::Add, samples, samples.transpose(), 1.0, Par::Seq);
        self.waiting.clear();
    }

    pub fn finish(mut self) -> Result<Statistics> {
        ensure!(self.count >= 2, "a covariance needs at least 2 images, not {}", self.count);
        self.flush();
        let Self { origin, sums, products: mut covariance, count, .. } = self;
        let dims = sums.len();
        let n = count as f64;
        for column in 0..dims {
            for row in column..dims {
                let value = (covariance[column * dims + row] - sums[row] * sums[column] / n) / (n - 1.0);
                (covariance[column * dims + row], covariance[row * dims + column]) = (value, value);
            }
        }
        ensure!(
            covariance.iter().all(|value| value.is_finite()),
            "the features overflow float32, so the weights are not those of a trained network"
        );
        let mean = origin.iter().zip(&sums).map(|(origin, sum)| origin + sum / n).collect();
        Ok(Statistics { mean, covariance, samples: Some(count), weights: None })
    }
}
