//! Max and average pooling.

use anyhow::Result;

use crate::engine::{Op, Pooling, Window};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::shape::Shape;

struct Pool {
    pooling: Pooling,
    window: Window,
}

impl GraphBuilder {
    pub fn pool(&mut self, name: &str, x: ValueId, pooling: Pooling, window: Window) -> Result<ValueId> {
        self.node(name, Pool { pooling, window }, &[x])
    }

    /// The mean of each channel.
    pub fn global_average(&mut self, name: &str, x: ValueId) -> Result<ValueId> {
        self.pool(name, x, Pooling::Average, Window::whole(self.shape(x).size()))
    }
}

impl Operation for Pool {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        Ok(Shape::new(self.window.output(inputs[0].size())?, inputs[0].channels))
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        Ok(Forward::by(move |epilogue| {
            call.pass
                .engine
                .run(Op::Pool { x: call.input(0), pooling: self.pooling, window: self.window }, epilogue)
        }))
    }

    fn backward<'a>(&'a self, call: BackwardCall<'a>, _: &mut ParameterStore) -> Result<Vec<InputDelta<'a>>> {
        let x = call.inputs[0];
        let delta = &call.delta.tensor;
        let engine = call.pass.engine;
        Ok(vec![InputDelta::by(move |epilogue| {
            engine.run(Op::PoolGradient { x, delta, pooling: self.pooling, window: self.window }, epilogue)
        })])
    }
}
