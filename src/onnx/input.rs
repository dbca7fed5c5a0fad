//! The images that a file's network takes: their sizes, and the range of their pixels.

use std::collections::HashSet;

use anyhow::{Result, bail, ensure};

use super::constants::ElementType;
use super::order::in_order;
use super::proto::{GraphProto, NodeProto, ValueInfoProto};
use super::steps::{Kind, Steps, needed_for};

/// The order in which a Transpose takes the axes to move the channels from last to first, and back.
pub const TO_CHANNELS_FIRST: &[i64] = &[0, 3, 1, 2];
pub const TO_CHANNELS_LAST: &[i64] = &[0, 2, 3, 1];

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ImageInput {
    /// 1 or 3.
    pub channels: usize,
    /// None if the file leaves it open.
    pub side: Option<usize>,
    pub is_channels_last: bool,
}

/// What the first nodes of a network tell of the pixels that it takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pixels {
    /// They do not normalise the images, and so tell nothing.
    Untold,
    /// They normalise pixels from 0 to this.
    UpTo(u8),
    /// They scale or shift the images in a way that fits neither range.
    Unclear,
}

/// The graph's one input. Older files also list their initializers as inputs.
pub fn image_of(graph: &GraphProto) -> Result<&ValueInfoProto> {
    let initializers: HashSet<&str> = graph.initializer.iter().map(|tensor| tensor.name.as_str()).collect();
    let inputs =
        Vec::from_iter(graph.input.iter().filter(|input| !initializers.contains(input.name.as_str())));
    match inputs[..] {
        [image] => Ok(image),
        _ => bail!(
            "it has {} inputs, but must have one, the images; export it with its weights (export_params=True) \
             and with one example input",
            inputs.len()
        ),
    }
}

impl ImageInput {
    pub(super) fn of(graph: &GraphProto) -> Result<Self> {
        let image = image_of(graph)?;
        ensure!(
            ElementType::of(image.element_type()).is_ok_and(ElementType::is_float),
            "its input is not of a floating-point type; export it with a float32 example"
        );
        let sizes = image.sizes();
        let [_, second, third, last] = sizes[..] else {
            bail!(
                "its input has {} dimensions, but must have 4: batch, channels, height and width",
                sizes.len()
            )
        };
        let nodes = in_order(&graph.node)?;
        let first_conv = nodes.iter().position(|node| node.op_type == "Conv").unwrap_or(0);
        let is_turned =
            nodes[..first_conv].iter().any(|node| node.integers("perm") == Some(TO_CHANNELS_FIRST));
        let is_channels_last = match (second, last) {
            (Some(1 | 3), _) => false,
            (_, Some(1 | 3)) => true,
            _ => is_turned,
        };
        let [channels, height, width] =
            if is_channels_last { [last, second, third] } else { [second, third, last] };
        let channels = channels.or_else(|| channels_of_filter(graph, nodes.get(first_conv)?)).unwrap_or(3);
        ensure!(matches!(channels, 1 | 3), "its input has {channels} channels, but images have 1 or 3");
        if let (Some(height), Some(width)) = (height, width) {
            ensure!(height == width, "its input is {height}×{width}; export it with a square example");
        }
        Ok(Self { channels, side: height.or(width), is_channels_last })
    }
}

/// The channels that a convolution takes, if its filter is an initializer.
fn channels_of_filter(graph: &GraphProto, node: &NodeProto) -> Option<usize> {
    let name = node.input_name(1).filter(|_| node.op_type == "Conv")?;
    let filter = graph.initializer.iter().find(|tensor| tensor.name == name)?;
    usize::try_from(filter.dims.get(1)?.checked_mul(node.integer("group").unwrap_or(1))?).ok()
}

/// A normalisation that divides by more than this, or subtracts more, is meant for bytes.
const LARGEST_UNIT_VALUE: f32 = 8.0;
/// A normalisation of pixels from 0 to 1 subtracts at least this. MNIST's mean is 0.13.
const SMALLEST_UNIT_MEAN: f32 = 0.05;

impl Pixels {
    pub(super) fn of(steps: &Steps) -> Self {
        let average = |values: &[f32]| values.iter().sum::<f32>() / values.len() as f32;
        let needed = needed_for(&steps.list, &[steps.output]);
        // The steps so far give (pixel − mean) / divisor, on average over the channels.
        let (mut mean, mut divisor) = (0.0, 1.0);
        let mut is_shifted_or_scaled = false;
        let mut last = 0;
        for id in needed {
            let step = &steps.list[id];
            let (gain, offset) = match &step.kind {
                _ if step.inputs != [last] => break,
                Kind::Reshape => (1.0, 0.0),
                Kind::ScalarAffine(affine) => (affine.gain, affine.offset),
                Kind::ChannelGain(gain) if !gain.is_trained => (average(&gain.values), 0.0),
                Kind::ChannelOffset(offset) if !offset.is_trained => (1.0, average(&offset.values)),
                // Its statistics are those of the images that it was trained on.
                Kind::BatchNorm(norm) if !is_shifted_or_scaled => {
                    return Self::normalised_by(average(&norm.mean), average(&norm.variance).sqrt())
                        .unwrap_or(Self::Untold);
                }
                _ => break,
            };
            is_shifted_or_scaled |= (gain, offset) != (1.0, 0.0);
            divisor /= gain;
            mean -= offset * divisor;
            last = id;
        }
        match is_shifted_or_scaled {
            true => Self::normalised_by(mean, divisor).unwrap_or(Self::Unclear),
            false => Self::Untold,
        }
    }

    fn normalised_by(mean: f32, divisor: f32) -> Option<Self> {
        if mean.max(divisor) > LARGEST_UNIT_VALUE {
            return Some(Self::UpTo(255));
        }
        ((SMALLEST_UNIT_MEAN..1.0).contains(&mean) && divisor <= 1.0).then_some(Self::UpTo(1))
    }
}
