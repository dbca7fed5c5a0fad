//! Any grouped convolution, composed from the dense kernels.
//!
//! A group of a few channels would leave most lanes of a dense kernel idle, so neighbouring groups are taken
//! together as a *bundle*: one dense convolution whose filter is zero wherever it would join two groups. The
//! zeros change no finite sum, but an infinity in one group makes NaN in the others of its bundle.
//!
//! Each bundle's result stays in float32, and the epilogue is applied as the results are joined.

use std::ops::Range;

use anyhow::Result;

use super::super::conv;
use super::super::memory::{RESULT_SCRATCH, Scratch};
use super::super::partition::Partition;
use super::super::simd::{MAX_WIDE_LANES, Simd};
use super::super::sink;
use super::shape::GroupedShape;
use super::staging::WordSource;
use crate::engine::{Epilogue, KernelOutput, QTensor, Window, order};
use crate::support::parallel;

/// Results are joined this many values at a time, which stay in the first cache until the sink reads them.
const JOINED_VALUES: usize = 1 << 12;

const CHANNEL_AXIS: usize = 3;

pub fn forward<S: Simd>(
    simd: S,
    layer: &GroupedShape,
    x: &QTensor,
    filter: &QTensor,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let parts = each_bundle(layer, &|groups| {
        let x = channels_of(x, &groups, layer.group_inputs);
        let filter = block_diagonal(layer, filter, &groups);
        conv::forward(simd, &x, &filter, dense_window(layer), &Epilogue::default())?.tensor()
    })?;
    join(simd, &parts, layer.output, epilogue)
}

pub fn input_gradient<S: Simd>(
    simd: S,
    layer: &GroupedShape,
    delta: &QTensor,
    filter: &QTensor,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let [_, height, width, _] = layer.input;
    let window = dense_window(layer);
    let parts = each_bundle(layer, &|groups| {
        let delta = channels_of(delta, &groups, layer.group_outputs);
        let filter = block_diagonal(layer, filter, &groups);
        conv::input_gradient(simd, &delta, &filter, window, [height, width], &Epilogue::default())?.tensor()
    })?;
    join(simd, &parts, layer.input, epilogue)
}

pub fn filter_gradient<S: Simd>(
    simd: S,
    layer: &GroupedShape,
    x: &QTensor,
    delta: &QTensor,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let parts = each_bundle(layer, &|groups| {
        let x = channels_of(x, &groups, layer.group_inputs);
        let delta = channels_of(delta, &groups, layer.group_outputs);
        let dense = conv::filter_gradient(simd, &x, &delta, dense_window(layer), &Epilogue::default())?;
        Ok(diagonal_blocks(layer, &dense.tensor()?, groups.len()))
    })?;
    join(simd, &parts, layer.filter, epilogue)
}

pub fn filter_gradient_sums<S: Simd>(
    simd: S,
    layer: &GroupedShape,
    x: &QTensor,
    delta: &QTensor,
) -> Result<Vec<i64>> {
    let parts = each_bundle(layer, &|groups| {
        let x = channels_of(x, &groups, layer.group_inputs);
        let delta = channels_of(delta, &groups, layer.group_outputs);
        Ok((groups.len(), conv::filter_gradient_sums(simd, &x, &delta, dense_window(layer))?))
    })?;
    let mut sums = Vec::new();
    for tap in 0..layer.window.taps() {
        for input in 0..layer.group_inputs {
            for (groups, dense) in &parts {
                for group in 0..*groups {
                    let row = (tap * groups + group) * layer.group_inputs + input;
                    sums.extend(
                        &dense[(row * groups + group) * layer.group_outputs..][..layer.group_outputs],
                    );
                }
            }
        }
    }
    Ok(sums)
}

fn dense_window(layer: &GroupedShape) -> Window {
    Window { groups: 1, ..layer.window }
}

/// Runs `work` on the groups of each bundle.
fn each_bundle<T: Send>(
    layer: &GroupedShape,
    work: &(dyn Fn(Range<usize>) -> Result<T> + Sync),
) -> Result<Vec<T>> {
    let groups = layer.window.groups;
    let bundle_groups = order::bundle_groups(layer.group_inputs, layer.group_outputs);
    let task = |bundle| work(parallel::block(bundle, bundle_groups, groups));
    parallel::collect(groups.div_ceil(bundle_groups), &task).into_iter().collect()
}

/// The channels of some groups. The whole tensor's Γ still bounds them.
fn channels_of(tensor: &QTensor, groups: &Range<usize>, group_channels: usize) -> QTensor {
    let [images, height, width, channels] = tensor.shape();
    let wanted = groups.start * group_channels..groups.end * group_channels;
    let of_pixel = |pixel: usize| wanted.clone().map(move |channel| Some(pixel * channels + channel));
    tensor.gather([images, height, width, wanted.len()], (0..images * height * width).flat_map(of_pixel))
}

/// The dense filter of a bundle, `[height, width, the bundle's inputs, the bundle's outputs]`.
fn block_diagonal(layer: &GroupedShape, filter: &QTensor, groups: &Range<usize>) -> QTensor {
    let [height, width, group_inputs, all_outputs] = layer.filter;
    let inputs = groups.len() * group_inputs;
    let outputs = groups.len() * layer.group_outputs;
    let position = |at: usize| {
        let [tap, input, output] = [at / outputs / inputs, at / outputs % inputs, at % outputs];
        let row = tap * group_inputs + input % group_inputs;
        let is_within_group = input / group_inputs == output / layer.group_outputs;
        is_within_group.then_some(row * all_outputs + groups.start * layer.group_outputs + output)
    };
    filter.gather([height, width, inputs, outputs], (0..height * width * inputs * outputs).map(position))
}

/// Undoes [`block_diagonal`] for a bundle of so many groups.
fn diagonal_blocks(layer: &GroupedShape, dense: &QTensor, groups: usize) -> QTensor {
    let [height, width, group_inputs, _] = layer.filter;
    let outputs = groups * layer.group_outputs;
    let position = |at: usize| {
        let [tap, input, output] = [at / outputs / group_inputs, at / outputs % group_inputs, at % outputs];
        let group = output / layer.group_outputs;
        Some(((tap * groups + group) * group_inputs + input) * outputs + output)
    };
    dense.gather(
        [height, width, group_inputs, outputs],
        (0..height * width * group_inputs * outputs).map(position),
    )
}

/// Joins float32 tensors along their channels into one of `shape`, through the epilogue.
fn join<S: Simd>(simd: S, parts: &[QTensor], shape: [usize; 4], epilogue: &Epilogue) -> Result<KernelOutput> {
    let channels = shape[CHANNEL_AXIS];
    let pixels: usize = shape[..CHANNEL_AXIS].iter().product();
    let sources =
        Vec::from_iter(parts.iter().map(|part| (WordSource::Floats(part.codes()), part.len() / pixels)));
    let step = JOINED_VALUES.div_ceil(channels);
    let tasks = pixels.div_ceil(step).min(parallel::tasks());
    let bands = (0..tasks).map(|task| parallel::share(task, tasks, pixels).len());
    sink::run(simd, shape, epilogue, &Partition::rows(bands, channels), &|sink| {
        let mut joined = Scratch::new(&RESULT_SCRATCH, step * channels + MAX_WIDE_LANES);
        let band = sink.region().rows();
        for first in band.clone().step_by(step) {
            let end = band.end.min(first + step);
            let mut at = 0;
            for pixel in first..end {
                for &(source, width) in &sources {
                    source.widen(simd, pixel * width..(pixel + 1) * width, &mut joined.buffer[at..]);
                    at += width;
                }
            }
            sink.write_rows(end - first, &mut joined.buffer, channels, 1.0);
        }
    })
}
