//! The product of two tensors, position by position.

use anyhow::{Result, ensure};

use crate::engine::{Elementwise, Op};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::shape::Shape;

struct Multiply;

impl GraphBuilder {
    pub fn multiply(&mut self, name: &str, a: ValueId, b: ValueId) -> Result<ValueId> {
        self.node(name, Multiply, &[a, b])
    }
}

impl Operation for Multiply {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        ensure!(inputs[0] == inputs[1], "tensors of {} and {} cannot be multiplied", inputs[0], inputs[1]);
        Ok(inputs[0])
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let product = Elementwise::Product { a: call.input(0), b: call.input(1) };
        Ok(Forward::by(move |epilogue| call.pass.engine.run(Op::Elementwise(product), epilogue)))
    }

    fn backward<'a>(&'a self, call: BackwardCall<'a>, _: &mut ParameterStore) -> Result<Vec<InputDelta<'a>>> {
        let engine = call.pass.engine;
        let delta_times = |other_factor| {
            let product = Elementwise::Product { a: &call.delta.tensor, b: other_factor };
            InputDelta::by(move |epilogue| engine.run(Op::Elementwise(product), epilogue))
        };
        Ok(vec![delta_times(call.inputs[1]), delta_times(call.inputs[0])])
    }
}
