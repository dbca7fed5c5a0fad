//! A network between the file and the graph. Steps can still be merged, dropped and replaced, which the nodes of
//! a graph cannot.

use super::constants::Constant;
use super::proto::NodeProto;
use crate::engine::{Activation, Pooling, Window};
use crate::nn::Shape;

/// A step's place in its list. The first step is the image.
pub type StepId = usize;

pub struct Step<'a> {
    pub kind: Kind,
    /// All come before this step.
    pub inputs: Vec<StepId>,
    pub shape: Shape,
    /// The node that it came from. The image has none.
    pub node: Option<&'a NodeProto>,
    /// The path of its PyTorch module, or nothing if it has none.
    pub module: String,
}

pub enum Kind {
    Image,
    Conv(Window, Weights),
    /// Reads all of its input, whatever the shape.
    Linear(Weights),
    BatchNorm(BatchNorm),
    Activation(Activation),
    Pool(Pooling, Window),
    /// x times one number, plus another.
    ScalarAffine(ScalarAffine),
    ChannelGain(ChannelValues),
    ChannelOffset(ChannelValues),
    Add,
    Multiply,
    Concat,
    /// From one pixel to the step's shape.
    Broadcast,
    /// To the step's shape.
    Reshape,
    Dropout {
        keep: f32,
    },
    /// Is supported only where a convolution or a pooling takes it over.
    Pad(Padding),
    /// Is supported only inside a GELU.
    Erf,
    /// Is supported only inside a GELU.
    Cube,
}

pub struct Weights {
    /// In PyTorch's order, with the outputs first.
    pub filter: Constant,
    pub outputs: usize,
    pub bias: Option<Constant>,
    /// Steps with the same key have tied weights.
    pub tie_key: Option<String>,
    /// Whether a linear layer's inputs come pixel by pixel, and not channel by channel.
    pub reads_interleaved: bool,
}

pub struct BatchNorm {
    pub gamma: Vec<f32>,
    pub beta: Vec<f32>,
    pub mean: Vec<f32>,
    pub variance: Vec<f32>,
    pub epsilon: f32,
    /// PyTorch's: each batch's share of the running statistics.
    pub momentum: f32,
    pub is_trained: bool,
}

#[derive(Clone, Copy)]
pub struct ScalarAffine {
    pub gain: f32,
    pub offset: f32,
}

/// One number for each channel.
pub struct ChannelValues {
    pub values: Vec<f32>,
    pub is_trained: bool,
}

/// Pairs are `[vertical, horizontal]`.
#[derive(Clone, Copy, Default)]
pub struct Padding {
    pub before: [usize; 2],
    pub after: [usize; 2],
    pub value: f32,
}

impl Kind {
    pub fn lacks_bias(&self) -> bool {
        matches!(self, Self::Conv(_, weights) | Self::Linear(weights) if weights.bias.is_none())
    }

    pub fn has_parameters(&self) -> bool {
        match self {
            Self::Conv(..) | Self::Linear(_) | Self::BatchNorm(_) => true,
            Self::ChannelGain(values) | Self::ChannelOffset(values) => values.is_trained,
            _ => false,
        }
    }
}

/// The steps of a whole network.
pub struct Steps<'a> {
    pub list: Vec<Step<'a>>,
    pub output: StepId,
}

/// The steps that `ends` depend on, in order and without the image.
pub fn needed_for(steps: &[Step], ends: &[StepId]) -> Vec<StepId> {
    let mut is_needed = vec![false; steps.len()];
    ends.iter().for_each(|&end| is_needed[end] = true);
    for (id, step) in steps.iter().enumerate().rev() {
        if is_needed[id] {
            step.inputs.iter().for_each(|&input| is_needed[input] = true);
        }
    }
    (1..steps.len()).filter(|&id| is_needed[id]).collect()
}
