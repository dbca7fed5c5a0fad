//! What sites' statistics take from a tensor.

use anyhow::Result;

use crate::engine::QTensor;
use crate::quant::bins_of;
use crate::support::parallel;

/// A task of this many values takes far longer than adding its bins to the others.
const HISTOGRAM_TASK_VALUES: usize = 1 << 16;

pub fn histogram(x: &QTensor, len: usize) -> Vec<i64> {
    let len = len.min(x.len());
    let bins_of_task = |task| {
        let positions = parallel::block(task, HISTOGRAM_TASK_VALUES, len);
        let bins = bins_of(&x.part(positions.start, [1, 1, 1, positions.len()]).to_vec());
        Vec::from_iter(bins.into_iter().map(|count| count as i64))
    };
    let add = |mut bins: Vec<i64>, more: Vec<i64>| {
        bins.iter_mut().zip(more).for_each(|(count, more)| *count += more);
        bins
    };
    parallel::reduce(len.div_ceil(HISTOGRAM_TASK_VALUES), &bins_of_task, add)
}

pub fn samples(tensors: &[&QTensor], count: usize) -> Vec<f32> {
    let len = tensors.first().map_or(1, |x| x.len());
    let stride = len.div_ceil(count);
    // Without the varying offset, a stride that is a multiple of the channels would see only one of them.
    let positions = Vec::from_iter((0..len / stride).map(|index| index * stride + index * index % stride));
    let mut samples = Vec::with_capacity(tensors.len() * positions.len());
    for x in tensors {
        let codes = x.codes();
        let scale = x.scale() as f32;
        samples.extend(positions.iter().map(|&position| codes.at(position) * scale));
    }
    samples
}

/// The two powers of each image in turn, given how to find them from its unrounded and its stored values.
///
/// Summing image by image gives the same powers however the batch is divided, and keeps few errors in memory.
pub fn noise(
    unrounded: &QTensor,
    stored: &QTensor,
    powers: &(dyn Fn(&QTensor, &QTensor) -> Result<[f64; 2]> + Sync),
) -> Result<Vec<f64>> {
    let [images, height, width, channels] = unrounded.shape();
    let image_of =
        |x: &QTensor, image| x.part(image * height * width * channels, [1, height, width, channels]);
    let of_images =
        parallel::collect(images, &|image| powers(&image_of(unrounded, image), &image_of(stored, image)));
    Ok(of_images.into_iter().collect::<Result<Vec<_>>>()?.concat())
}
