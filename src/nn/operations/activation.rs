//! An activation function. Most are fused onto the layer before them, and never run as written here.

use anyhow::Result;

use crate::engine::{Activation, Elementwise, Op};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, Fusible, InputDelta, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::shape::Shape;

struct Activate(Activation);

impl GraphBuilder {
    pub fn activation(&mut self, name: &str, x: ValueId, function: Activation) -> Result<ValueId> {
        self.node(name, Activate(function), &[x])
    }

    /// As [`Self::activation`], named after the node that gives `x`.
    pub fn activate(&mut self, x: ValueId, function: Activation) -> Result<ValueId> {
        self.activation(&self.name_after(x, "activation"), x, function)
    }
}

impl Operation for Activate {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        Ok(inputs[0])
    }

    fn fusible(&self) -> Fusible {
        Fusible::Activation(self.0)
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let activate = Elementwise::Activate { x: call.input(0), function: self.0 };
        Ok(Forward::by(move |epilogue| call.pass.engine.run(Op::Elementwise(activate), epilogue)))
    }

    fn backward<'a>(&'a self, call: BackwardCall<'a>, _: &mut ParameterStore) -> Result<Vec<InputDelta<'a>>> {
        let gradient =
            Elementwise::ActivateBackward { delta: &call.delta.tensor, x: call.inputs[0], function: self.0 };
        Ok(vec![InputDelta::by(move |epilogue| call.pass.engine.run(Op::Elementwise(gradient), epilogue))])
    }
}
