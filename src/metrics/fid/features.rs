//! From images, through a network, to the statistics of its features.

use anyhow::Result;
use image::RgbImage;
use rayon::prelude::*;

use super::statistics::{Moments, Statistics};
use crate::engine::{Engine, QTensor};
use crate::support::progress::Progress;

/// Images in one pass: enough to repay fetching the filters, and few enough to keep memory small.
const GROUP: usize = 4;

/// Turns square images in −1..1 into features.
pub trait FeatureExtractor: Sync {
    /// Tells this network and its weights from any other. Fit for a file's name.
    fn identity(&self) -> String;

    fn side(&self) -> usize;

    fn dims(&self) -> usize;

    /// `dims` values for one image after the other.
    fn features(&self, engine: &dyn Engine, images: &QTensor) -> Result<Vec<f64>>;
}

/// The statistics of `images` under each network, in one pass. `check` can end the work early.
pub fn measure(
    networks: &[&dyn FeatureExtractor],
    engine: &dyn Engine,
    images: &mut dyn Iterator<Item = Result<RgbImage>>,
    mut progress: Progress,
    check: &dyn Fn() -> Result<()>,
) -> Result<Vec<Statistics>> {
    let mut moments: Vec<_> = networks.iter().map(|network| Moments::new(network.dims())).collect();
    let mut images = images.fuse();
    let mut done = 0;
    loop {
        check()?;
        let group = images.by_ref().take(GROUP).collect::<Result<Vec<_>>>()?;
        if group.is_empty() {
            return moments.into_iter().map(Moments::finish).collect();
        }
        for (network, moments) in networks.iter().zip(&mut moments) {
            // Kernels start quickest from inside the pool.
            moments.add(&rayon::scope(|_| extract(*network, engine, &group))?);
        }
        done += group.len() as u64;
        progress.update(done, format_args!("{done} images"));
    }
}

pub fn extract(network: &dyn FeatureExtractor, engine: &dyn Engine, images: &[RgbImage]) -> Result<Vec<f64>> {
    let side = network.side();
    let mut values = vec![0.0; images.len() * side * side * 3];
    values.par_chunks_mut(side * side * 3).zip(images).for_each(|(to, image)| resize(image, side, to));
    network.features(engine, &engine.upload_values(values, [images.len(), side, side, 3])?)
}

/// The mean of each channel, for each image.
pub fn spatial_means(engine: &dyn Engine, map: &QTensor) -> Result<Vec<Vec<f64>>> {
    let [_, height, width, channels] = map.shape();
    let means = |image: &[f32]| {
        let mut sums = vec![0.0; channels];
        for pixel in image.chunks_exact(channels) {
            sums.iter_mut().zip(pixel).for_each(|(sum, &value)| *sum += f64::from(value));
        }
        sums.iter().map(|sum| sum / (height * width) as f64).collect()
    };
    Ok(engine.read_tensor(map)?.values().par_chunks(height * width * channels).map(means).collect())
}

/// PyTorch's bilinear `interpolate`, with half-pixel centres and no antialiasing, scaled to −1..1.
/// Image libraries filter when they shrink, which gives another FID.
fn resize(image: &RgbImage, side: usize, to: &mut [f32]) {
    // For each output position: the two source positions around it, and the weight of the second.
    let neighbours = |len: usize| -> Vec<(usize, usize, f32)> {
        let between = |at: usize| {
            let source = (len as f32 / side as f32 * (at as f32 + 0.5) - 0.5).max(0.0);
            let first = (source as usize).min(len - 1);
            (first, (first + 1).min(len - 1), source - first as f32)
        };
        (0..side).map(between).collect()
    };
    let width = image.width() as usize;
    let pixels = image.as_chunks::<3>().0;
    let rows = neighbours(image.height() as usize);
    let columns = neighbours(width);
    let mix = |a: f32, b: f32, weight: f32| a + weight * (b - a);
    for (to, &(top, bottom, down)) in to.as_chunks_mut::<3>().0.chunks_exact_mut(side).zip(&rows) {
        let top = &pixels[top * width..];
        let bottom = &pixels[bottom * width..];
        for (to, &(left, right, across)) in to.iter_mut().zip(&columns) {
            *to = std::array::from_fn(|colour| {
                let along =
                    |row: &[[u8; 3]]| mix(row[left][colour].into(), row[right][colour].into(), across);
                mix(along(top), along(bottom), down) * (2.0 / 255.0) - 1.0
            });
        }
    }
}
