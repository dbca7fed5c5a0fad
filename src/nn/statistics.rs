//! The means and variances that batch norm uses: a batch's own, and those that are estimated for an evaluation.

use anyhow::Result;

use super::pass::Pass;
use crate::engine::{HostTensor, Moments, Op, QTensor, Reduction, Sums};

/// Takes the sums over `x` in a pass of their own, for when the kernel that stored it did not.
pub fn reduce(pass: &Pass, x: &QTensor, reduction: Reduction) -> Result<Sums> {
    pass.join_sums(pass.engine.run_exact(Op::ChannelSums { x, reduction })?.into_sums()?)
}

/// The plain average of each layer's means and variances over some batches.
#[derive(Default)]
pub struct Calibration {
    images: usize,
    /// For each layer. Only batch norms have any.
    averages: Vec<Option<[Vec<f32>; 2]>>,
}

impl Calibration {
    pub fn is_empty(&self) -> bool {
        self.images == 0
    }

    /// Takes in the `moments` that a forward pass found in so many images.
    pub fn add(&mut self, pass: &Pass, moments: &[Option<Moments>], images: usize) -> Result<()> {
        let of_batch =
            Vec::from_iter(moments.iter().enumerate().filter_map(|(layer, moments)| match moments {
                Some(Moments::OfBatch { sums, count }) => Some((layer, sums, *count)),
                _ => None,
            }));
        let readings = pass.read(of_batch.iter().map(|&(_, sums, _)| sums.into()).collect())?;
        self.images += images;
        self.averages.resize(moments.len(), None);
        let weight = images as f32 / self.images as f32;
        for ((layer, _, count), reading) in of_batch.into_iter().zip(readings) {
            let batch: [Vec<f32>; 2] = reading.sums()?.moments(count).into();
            let averages = self.averages[layer].get_or_insert_with(|| batch.clone()).iter_mut().flatten();
            averages
                .zip(batch.iter().flatten())
                .for_each(|(average, value)| *average += weight * (value - *average));
        }
        Ok(())
    }

    /// The averages, for [`Mode::Evaluate`](super::Mode::Evaluate).
    pub fn upload(self, pass: &Pass) -> Result<Vec<Option<Moments>>> {
        let upload = |vector| pass.engine.upload(HostTensor::vector(vector));
        let given = |[mean, variance]: [Vec<f32>; 2]| {
            Ok(Moments::Given { mean: upload(mean)?, variance: upload(variance)? })
        };
        self.averages.into_iter().map(|averages| averages.map(given).transpose()).collect()
    }
}
