//! The nodes that move values: reshapes, Concat and Expand.

use anyhow::{Result, bail, ensure};

use super::{Call, Features, Translator};
use crate::nn::Shape;
use crate::onnx::constants::{dims, rearranged};
use crate::onnx::proto::NodeProto;
use crate::onnx::steps::{Kind, StepId};

/// The shape in which a step holds a tensor that the file sees with these dimensions.
pub(super) fn shape_of(dims: &[usize]) -> Result<Shape> {
    Ok(match *dims {
        [_, channels] => Shape::vector(channels),
        [_, channels, length] => Shape::new([length, 1], channels),
        [_, channels, height, width] => Shape::new([height, width], channels),
        _ => bail!("a tensor has {} dimensions, and only 2 to 4 are supported", dims.len()),
    })
}

impl<'a> Translator<'a> {
    /// The step that holds `x` in the shape of its dimensions. A reshape is added if there is none.
    pub(super) fn settle(&mut self, node: &'a NodeProto, x: &Features) -> Result<StepId> {
        ensure!(!x.is_interleaved, "it is not supported on a tensor with its channels last");
        let shape = shape_of(&x.dims)?;
        if self.steps[x.step].shape == shape {
            return Ok(x.step);
        }
        self.push(node, Kind::Reshape, &[x.step], shape)
    }

    /// As [`Self::settle`], with a single pixel repeated to fill `dims`.
    pub(super) fn spread(&mut self, node: &'a NodeProto, x: &Features, dims: &[usize]) -> Result<StepId> {
        let step = self.settle(node, x)?;
        if x.dims == dims {
            return Ok(step);
        }
        ensure!(
            x.dims.len() == dims.len() && x.dims[..2] == dims[..2] && self.steps[step].shape.size() == [1, 1],
            "only one value for each channel can be broadcast, not {:?} to {:?}",
            &x.dims[1..],
            &dims[1..]
        );
        self.push(node, Kind::Broadcast, &[step], shape_of(dims)?)
    }

    pub(super) fn rearrange(&mut self, call: &Call<'a>) -> Result<Features> {
        let x = call.input(0)?;
        let batch = x.dims[0];
        let mut dims = rearranged(&call.operands, &x.dims)?;
        // A Squeeze without axes is meant for the pixels, though it also takes away a batch of one.
        if call.node.op_type == "Squeeze" && batch == 1 && call.operands.list("axes", 1)?.is_none() {
            dims.insert(0, batch);
        }
        ensure!(
            dims.len() >= 2 && dims[0] == batch,
            "it does not keep the batch as the first of its dimensions"
        );
        Ok(Features { dims, ..x.clone() })
    }

    pub(super) fn expand(&mut self, call: &Call<'a>) -> Result<Features> {
        let x = call.input(0)?;
        let target = dims::from_integers(&call.operands.required(1)?.integers()?)?;
        let dims = dims::broadcast(&x.dims, &target)?;
        Ok(Features::new(self.spread(call.node, x, &dims)?, dims))
    }

    pub(super) fn concat(&mut self, call: &Call<'a>) -> Result<Features> {
        let first = call.input(0)?;
        if call.features.len() == 1 {
            return Ok(first.clone());
        }
        let axis = dims::index(call.node.integer("axis").unwrap_or(1), first.dims.len())?;
        match axis {
            1 => self.join_channels(call),
            3 if self.channels_first(first).is_some() => self.with_channels_first(call, Self::join_channels),
            _ => bail!("only channels can be joined"),
        }
    }

    fn join_channels(&mut self, call: &Call<'a>) -> Result<Features> {
        let first = call.input(0)?;
        let mut dims = first.dims.clone();
        dims[1] = 0;
        let mut parts = Vec::new();
        for index in 0..call.features.len() {
            let part = call.input(index)?;
            ensure!(
                part.dims[2..] == dims[2..],
                "{:?} and {:?} cannot be joined",
                &first.dims[1..],
                &part.dims[1..]
            );
            dims[1] += part.dims[1];
            parts.push(self.settle(call.node, part)?);
        }
        Ok(Features::new(self.push(call.node, Kind::Concat, &parts, shape_of(&dims)?)?, dims))
    }
}
