//! Layer normalization and its gradients. Each kernel takes a token's mean and variance afresh, which costs little
//! because the token is then in the first cache.

use std::ops::Range;

use anyhow::Result;

use super::halves::add_by_halves;
use super::rows::{self, RowSum, within_row};
use super::simd::{MAX_WIDE_LANES, Simd, Wide};
use super::source::{PerChannel, Source};
use crate::engine::{Epilogue, KernelOutput, LayerNorm, LayerNormGradients, QTensor, order};
use crate::support::parallel;

/// A layer norm's input.
#[derive(Clone, Copy)]
struct Input<'a> {
    x: Source<'a>,
    channels: usize,
    epsilon: f32,
}

/// What normalizes one token.
#[derive(Clone, Copy)]
struct Normalizer {
    mean: f32,
    /// 1 / √(variance + ε).
    inverse_deviation: f32,
}

impl Normalizer {
    #[inline(always)]
    fn normalize<S: Simd>(self, x: Wide<S>) -> Wide<S> {
        (x - Wide::splat(x.simd, self.mean)) * Wide::splat(x.simd, self.inverse_deviation)
    }
}

impl<'a> Input<'a> {
    fn new(norm: LayerNorm<'a>) -> Self {
        Self { x: norm.x.source(), channels: norm.gain.len(), epsilon: norm.epsilon }
    }

    /// Puts a token's values into `row`, and returns what normalizes them. The variance is taken of the centred
    /// values, so that a large mean does not cost it its digits.
    #[inline(always)]
    fn read<S: Simd>(self, simd: S, token: usize, row: &mut [f32]) -> Normalizer {
        let channels = self.channels;
        let mut sum = RowSum::new(simd);
        for at in (0..channels).step_by(Wide::<S>::LANES) {
            let x = self.x.streamed(simd, token * channels + at);
            x.store(&mut row[at..]);
            sum.add(within_row(x, channels - at));
        }
        let mean = sum.total() / channels as f32;
        let mut squares = RowSum::new(simd);
        for at in (0..channels).step_by(Wide::<S>::LANES) {
            let centred = Wide::load(simd, &row[at..]) - Wide::splat(simd, mean);
            squares.add(within_row(centred * centred, channels - at));
        }
        let variance = squares.total() / channels as f32;
        Normalizer { mean, inverse_deviation: 1.0 / (variance + self.epsilon).sqrt() }
    }
}

/// The result has the shape of the input.
pub fn forward<S: Simd>(simd: S, norm: LayerNorm, epilogue: &Epilogue) -> Result<KernelOutput> {
    let shape @ [.., channels] = norm.shape()?;
    let input = Input::new(norm);
    let gain = PerChannel::new(norm.gain);
    let offset = PerChannel::new(norm.offset.unwrap_or(&QTensor::vector(vec![0.0; channels])));
    rows::run(simd, shape, epilogue, &|token, row| {
        simd.vectorize(
            #[inline(always)]
            || {
                let normalizer = input.read(simd, token, row);
                for at in (0..channels).step_by(Wide::<S>::LANES) {
                    let normalized = normalizer.normalize(Wide::load(simd, &row[at..]));
                    normalized.mul_add(gain.wide(simd, at), offset.wide(simd, at)).store(&mut row[at..]);
                }
            },
        )
    })
}

/// With n the normalized input and g = gain · delta, it is (g − mean(g) − n · mean(g · n)) / deviation.
pub fn input_gradient<S: Simd>(
    simd: S,
    norm: LayerNorm,
    delta: &QTensor,
    epilogue: &Epilogue,
) -> Result<KernelOutput> {
    let shape @ [.., channels] = norm.shape_with(delta)?;
    let input = Input::new(norm);
    let delta = delta.source();
    let gain = PerChannel::new(norm.gain);
    rows::run(simd, shape, epilogue, &|token, row| {
        simd.vectorize(
            #[inline(always)]
            || {
                let start = token * channels;
                let normalizer = input.read(simd, token, row);
                let mut deltas = RowSum::new(simd);
                let mut products = RowSum::new(simd);
                for at in (0..channels).step_by(Wide::<S>::LANES) {
                    let normalized = normalizer.normalize(Wide::load(simd, &row[at..]));
                    normalized.store(&mut row[at..]);
                    let delta = delta.streamed(simd, start + at) * gain.wide(simd, at);
                    deltas.add(within_row(delta, channels - at));
                    products.add(within_row(delta * normalized, channels - at));
                }
                let mean_delta = Wide::splat(simd, deltas.total() / channels as f32);
                let mean_product = Wide::splat(simd, products.total() / channels as f32);
                let inverse_deviation = Wide::splat(simd, normalizer.inverse_deviation);
                for at in (0..channels).step_by(Wide::<S>::LANES) {
                    let normalized = Wide::load(simd, &row[at..]);
                    let delta = delta.wide(simd, start + at) * gain.wide(simd, at);
                    let gradient = (delta - mean_delta - normalized * mean_product) * inverse_deviation;
                    gradient.store(&mut row[at..]);
                }
            },
        )
    })
}

/// A task takes one split, and adds up its tokens in order.
pub fn parameter_gradients<S: Simd>(simd: S, norm: LayerNorm, delta: &QTensor) -> Result<LayerNormGradients> {
    let [.., channels] = norm.shape_with(delta)?;
    let tokens = delta.len() / channels;
    let input = Input::new(norm);
    let delta = delta.source();
    let split_tokens = order::layer_norm_split_tokens(tokens, channels);
    let sum_split = |split| {
        simd.vectorize(
            #[inline(always)]
            || sum_tokens(simd, input, delta, parallel::block(split, split_tokens, tokens)),
        )
    };
    Ok(add_by_halves(tokens.div_ceil(split_tokens), &sum_split, add))
}

/// The parameters' gradients from these tokens alone.
#[inline(always)]
fn sum_tokens<S: Simd>(simd: S, input: Input, delta: Source, tokens: Range<usize>) -> LayerNormGradients {
    let channels = input.channels;
    let mut row = vec![0.0; channels + MAX_WIDE_LANES];
    let mut gain = row.clone();
    let mut offset = row.clone();
    for token in tokens {
        let normalizer = input.read(simd, token, &mut row);
        for at in (0..channels).step_by(Wide::<S>::LANES) {
            let normalized = normalizer.normalize(Wide::load(simd, &row[at..]));
            let delta = delta.streamed(simd, token * channels + at);
            delta.mul_add(normalized, Wide::load(simd, &gain[at..])).store(&mut gain[at..]);
            (delta + Wide::load(simd, &offset[at..])).store(&mut offset[at..]);
        }
    }
    gain.truncate(channels);
    offset.truncate(channels);
    LayerNormGradients { gain, offset }
}

fn add(mut sums: LayerNormGradients, more: LayerNormGradients) -> LayerNormGradients {
    sums.gain.iter_mut().zip(more.gain).for_each(|(sum, term)| *sum += term);
    sums.offset.iter_mut().zip(more.offset).for_each(|(sum, term)| *sum += term);
    sums
}
