//! The kernels that causal attention and its gradients are made of.
//!
//! A batch of tokens is `[windows, 1, tokens, channels]`. Scores and probabilities are
//! `[windows, heads, tokens, tokens]`, by query and then by key. An entry whose key comes after its query is
//! *masked*: it counts as zero in an operand, and is zero in a result until the epilogue.

use std::ops::Range;

use anyhow::{Context, Result, ensure};

use super::QTensor;

/// `count` heads of `width` channels each, side by side from `first_channel` on.
#[derive(Clone, Copy)]
pub struct Heads<'a> {
    pub tensor: &'a QTensor,
    pub first_channel: usize,
    pub count: usize,
    pub width: usize,
}

impl Heads<'_> {
    /// The channels of all the heads together.
    pub(super) fn channels(&self) -> usize {
        self.count * self.width
    }

    /// The shape of these heads' scores. It is an error if the tensor does not hold the heads.
    pub(super) fn scores_shape(&self) -> Result<[usize; 4]> {
        let Self { first_channel, count, width, .. } = *self;
        let shape @ [windows, height, tokens, channels] = self.tensor.shape();
        ensure!(height == 1 && self.tensor.len() > 0, "a tensor of shape {shape:?} is not a batch of tokens");
        ensure!(
            self.channels() > 0 && first_channel + self.channels() <= channels,
            "{count} heads of {width} channels from channel {first_channel} on cannot be taken from a tensor \
             that has {channels}"
        );
        Ok([windows, count, tokens, tokens])
    }
}

/// For each window w, token i and head h, the output's channel `first_output_channel` + h · width + d is
/// factor · Σ weights(w, h, i, j) · values(w, j, h, d), over j ≤ i.
#[derive(Clone, Copy)]
pub struct WeightedSum<'a> {
    pub weights: &'a QTensor,
    /// If set, the sum is of weights(w, h, j, i) instead, over j ≥ i.
    pub is_transposed: bool,
    pub values: Heads<'a>,
    pub factor: f32,
    pub first_output_channel: usize,
}

impl WeightedSum<'_> {
    pub(super) fn output_channels(&self) -> Range<usize> {
        self.first_output_channel..self.first_output_channel + self.values.channels()
    }
}

/// One step of attention or of its backward pass.
#[derive(Clone, Copy)]
pub enum Attention<'a> {
    /// factor · qᵢ · kⱼ for j ≤ i.
    Scores { queries: Heads<'a>, keys: Heads<'a>, factor: f32 },
    /// A batch of tokens with this many channels. The sums fill disjoint ranges of them, and the other channels
    /// are zero until the epilogue.
    WeightedSums { sums: &'a [WeightedSum<'a>], channels: usize },
    /// Over the keys j ≤ i. If there is only one query, it is the last token's, and sees every key.
    Softmax { scores: &'a QTensor },
    /// p · (delta − Σ p · delta), over the keys j ≤ i.
    SoftmaxBackward { probabilities: &'a QTensor, delta: &'a QTensor },
}

impl<'a> Attention<'a> {
    /// What timings and comparisons call this kernel.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Scores { .. } => "attention scores",
            Self::WeightedSums { .. } => "attention sums",
            Self::Softmax { .. } => "softmax",
            Self::SoftmaxBackward { .. } => "softmax gradient",
        }
    }

    /// The shape of the result. It is an error if the operands do not fit one another.
    pub fn shape(&self) -> Result<[usize; 4]> {
        match *self {
            Self::Scores { queries, keys, .. } => {
                let shape = queries.scores_shape()?;
                ensure!(
                    keys.scores_shape()? == shape && keys.width == queries.width,
                    "the queries and the keys differ in their windows, tokens or heads"
                );
                Ok(shape)
            }
            Self::WeightedSums { sums, channels } => weighted_sums_shape(sums, channels),
            Self::Softmax { scores } if scores.shape()[2] == 1 && scores.len() > 0 => Ok(scores.shape()),
            Self::Softmax { scores } => square_shape(scores),
            Self::SoftmaxBackward { probabilities, delta } => {
                let shape = square_shape(probabilities)?;
                ensure!(delta.shape() == shape, "the probabilities' delta is not of shape {shape:?}");
                Ok(shape)
            }
        }
    }

    /// The tensors that the kernel reads.
    pub fn operands(&self) -> Vec<&'a QTensor> {
        match *self {
            Self::Scores { queries, keys, .. } => vec![queries.tensor, keys.tensor],
            Self::WeightedSums { sums, .. } => {
                sums.iter().flat_map(|sum| [sum.weights, sum.values.tensor]).collect()
            }
            Self::Softmax { scores } => vec![scores],
            Self::SoftmaxBackward { probabilities, delta } => vec![probabilities, delta],
        }
    }

    /// The multiply-adds of the products, without those of masked entries.
    pub(super) fn multiply_adds(&self) -> Result<usize> {
        let [windows, _, tokens, _] = self.shape()?;
        let channels = match self {
            Self::Scores { queries, .. } => queries.channels(),
            Self::WeightedSums { sums, .. } => sums.iter().map(|sum| sum.values.channels()).sum(),
            Self::Softmax { .. } | Self::SoftmaxBackward { .. } => 0,
        };
        Ok(windows * channels * tokens * (tokens + 1) / 2)
    }
}

/// The shape of scores or probabilities.
fn square_shape(scores: &QTensor) -> Result<[usize; 4]> {
    let shape @ [.., queries, keys] = scores.shape();
    ensure!(queries == keys && scores.len() > 0, "scores of shape {shape:?} need one key for each query");
    Ok(shape)
}

fn weighted_sums_shape(sums: &[WeightedSum], channels: usize) -> Result<[usize; 4]> {
    let first = sums.first().context("attention needs at least one weighted sum")?;
    let [windows, _, tokens, _] = first.weights.shape();
    for (index, sum) in sums.iter().enumerate() {
        let shape = [windows, sum.values.count, tokens, tokens];
        ensure!(
            sum.weights.shape() == shape && sum.values.scores_shape()? == shape,
            "a weighted sum's weights and values do not both fit the shape {shape:?}"
        );
        let range = sum.output_channels();
        let mut earlier = sums[..index].iter().map(WeightedSum::output_channels);
        let overlaps = earlier.any(|other| other.start < range.end && range.start < other.end);
        ensure!(
            range.end <= channels && !overlaps,
            "the channels {range:?} of a weighted sum overlap another's, or go beyond the output's {channels}"
        );
    }
    Ok([windows, 1, tokens, channels])
}
