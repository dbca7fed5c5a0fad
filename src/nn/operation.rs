//! What the network asks of an operation.
//!
//! An operation stores no activation or delta itself. It answers with a [`Kernel`], and the network runs
//! that with whatever was fused onto it, at the right site.

use anyhow::Result;

use super::parameter::ParameterStore;
use super::parameter_spec::ParameterId;
use super::pass::{Pass, Reduced};
use super::past::Past;
use super::products::Multiplier;
use super::shape::Shape;
use super::statistics::reduce;
use super::store::Kernel;
use crate::engine::{Activation, Epilogue, Moments, Output, QTensor, Reduction, Sums};

/// What an operation is to the pass that fuses nodes into layers.
#[derive(Clone, Copy, PartialEq)]
pub enum Fusible {
    /// It needs a kernel of its own.
    No,
    /// It adds two tensors.
    Sum,
    Activation(Activation),
}

/// What an operation is to the rules for products.
#[derive(Clone, Copy, PartialEq)]
pub enum Multiplies {
    Nothing,
    /// It has no product, but as a lookup in its weights it counts as its network's first layer.
    Table,
    /// Its input by this filter.
    Filter(ParameterId),
    /// Its first input by its last, as attention does.
    Inputs,
}

pub trait Operation: Send + Sync {
    /// Also checks that the operation can take these inputs.
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape>;

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>>;

    /// Adds to its parameters' gradients if the call `learns`. Returns one answer for each input.
    fn backward<'a>(
        &'a self,
        call: BackwardCall<'a>,
        store: &mut ParameterStore,
    ) -> Result<Vec<InputDelta<'a>>>;

    fn has_parameters(&self) -> bool {
        false
    }

    /// Whether training uses the call's `noise_key`.
    fn is_random(&self) -> bool {
        false
    }

    fn multiplies(&self) -> Multiplies {
        Multiplies::Nothing
    }

    /// Its output channels, if it multiplies each pixel of its input by one matrix.
    fn pointwise_outputs(&self) -> Option<usize> {
        None
    }

    fn fusible(&self) -> Fusible {
        Fusible::No
    }

    /// Whether `backward` reads the operation's own output. Nothing can then be fused onto it.
    fn needs_output(&self) -> bool {
        false
    }

    /// Whether training needs Σx and Σx² of the input, which the kernel that stores it can take for free.
    fn reduces_input(&self) -> bool {
        false
    }

    /// The sums over the output's delta that `backward` needs, which the kernel that stores it can take too.
    /// A layer with a filter may find its input absent, since that can be [recomputed](super::recomputation).
    fn delta_reduction<'a>(&self, _input: Option<&'a QTensor>) -> Option<Reduction<'a>> {
        None
    }

    /// Whether evaluation needs statistics that are estimated from training images beforehand.
    fn needs_calibration(&self) -> bool {
        false
    }
}

/// Whose statistics a batch norm uses.
#[derive(Clone, Copy)]
pub enum Normalization<'a> {
    /// The batch's own.
    Batch,
    /// The batch's own, which were found before.
    Repeat(&'a Moments),
    /// Its running statistics if it keeps any, and else these.
    Fixed(Option<&'a Moments>),
}

pub struct ForwardCall<'a> {
    pub pass: &'a Pass<'a>,
    pub multiplier: Multiplier<'a>,
    pub inputs: Vec<&'a Reduced>,
    pub store: &'a ParameterStore,
    pub normalization: Normalization<'a>,
    /// Seeds this layer's random choices. There are none outside training.
    pub noise_key: Option<u64>,
    /// Present if the input is one token that continues a text.
    pub past: Option<&'a Past>,
}

impl<'a> ForwardCall<'a> {
    pub fn input(&self, index: usize) -> &'a QTensor {
        &self.inputs[index].tensor
    }
}

/// An operation's answer in the forward pass.
pub struct Forward<'a> {
    pub kernel: Kernel<'a>,
    /// What a batch norm found in this batch. Its backward pass gets them back.
    pub statistics: Option<Moments>,
}

impl<'a> Forward<'a> {
    pub fn by(kernel: impl Fn(&Epilogue) -> Result<Output> + 'a) -> Self {
        Self { kernel: Box::new(kernel), statistics: None }
    }
}

pub struct BackwardCall<'a> {
    pub pass: &'a Pass<'a>,
    pub multiplier: Multiplier<'a>,
    pub inputs: Vec<&'a QTensor>,
    /// Only if the operation [needs it](Operation::needs_output).
    pub output: Option<&'a QTensor>,
    /// The output's delta. The derivative of a fused activation is in it already.
    pub delta: &'a Reduced,
    pub statistics: Option<&'a Moments>,
    /// As in the forward pass.
    pub noise_key: Option<u64>,
    /// Whether the parameters' gradients are wanted.
    pub learns: bool,
}

impl BackwardCall<'_> {
    /// The sums that [`Operation::delta_reduction`] asked for, which must be these.
    pub fn delta_sums(&self, reduction: Reduction) -> Result<Sums> {
        match &self.delta.sums {
            Some(sums) => Ok(sums.clone()),
            None => reduce(self.pass, &self.delta.tensor, reduction),
        }
    }
}

/// One operation's share of an input's delta.
pub enum InputDelta<'a> {
    /// It is the output's delta, as for each term of a sum.
    Unchanged,
    /// It comes from this kernel, which runs only if something needs it.
    Computed(Kernel<'a>),
}

impl<'a> InputDelta<'a> {
    pub fn by(kernel: impl Fn(&Epilogue) -> Result<Output> + 'a) -> Self {
        Self::Computed(Box::new(kernel))
    }
}
