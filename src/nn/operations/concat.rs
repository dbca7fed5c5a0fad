//! Tensors joined along their channels. The result has one scale, so each part is rounded again.

use anyhow::{Context, Result, ensure};

use crate::engine::Op;
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::shape::Shape;

struct Concat;

impl GraphBuilder {
    pub fn concat(&mut self, name: &str, parts: &[ValueId]) -> Result<ValueId> {
        self.node(name, Concat, parts)
    }
}

impl Operation for Concat {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        let first = inputs.first().context("there is nothing to join")?;
        for other in inputs {
            ensure!(other.size() == first.size(), "tensors of {first} and {other} cannot be joined");
        }
        Ok(Shape::new(first.size(), inputs.iter().map(|part| part.channels).sum()))
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let parts: Vec<_> = call.inputs.iter().map(|part| &part.tensor).collect();
        Ok(Forward::by(move |epilogue| call.pass.engine.run(Op::Concat(&parts), epilogue)))
    }

    fn backward<'a>(&'a self, call: BackwardCall<'a>, _: &mut ParameterStore) -> Result<Vec<InputDelta<'a>>> {
        let engine = call.pass.engine;
        let delta = &call.delta.tensor;
        let mut shares = Vec::new();
        let mut start = 0;
        for part in &call.inputs {
            let [.., channels] = part.shape();
            let end = start + channels;
            shares.push(InputDelta::by(move |epilogue| {
                engine.run(Op::Slice { x: delta, first: start, count: end - start }, epilogue)
            }));
            start = end;
        }
        Ok(shares)
    }
}
