//! The sum of two tensors. It is usually fused onto the layer that gives the later one.

use anyhow::{Result, ensure};

use crate::engine::{Elementwise, Op};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, Fusible, InputDelta, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::shape::Shape;

struct Add;

impl GraphBuilder {
    pub fn add(&mut self, name: &str, a: ValueId, b: ValueId) -> Result<ValueId> {
        self.node(name, Add, &[a, b])
    }
}

impl Operation for Add {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        ensure!(inputs[0] == inputs[1], "tensors of {} and {} cannot be added", inputs[0], inputs[1]);
        Ok(inputs[0])
    }

    fn fusible(&self) -> Fusible {
        Fusible::Sum
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let terms = [(1.0, call.input(0)), (1.0, call.input(1))];
        Ok(Forward::by(move |epilogue| {
            call.pass.engine.run(Op::Elementwise(Elementwise::Sum(&terms)), epilogue)
        }))
    }

    fn backward<'a>(&'a self, _: BackwardCall<'a>, _: &mut ParameterStore) -> Result<Vec<InputDelta<'a>>> {
        Ok(vec![InputDelta::Unchanged, InputDelta::Unchanged])
    }
}
