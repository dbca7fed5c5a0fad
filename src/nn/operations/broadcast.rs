//! One value for each image and channel, repeated at every pixel, as a squeeze-and-excitation block needs.

use anyhow::{Result, ensure};

use crate::engine::{Elementwise, Epilogue, Op, Pooling, Window};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::shape::Shape;

struct Broadcast {
    size: [usize; 2],
}

impl GraphBuilder {
    /// From a height and width of 1 to `size`.
    pub fn broadcast(&mut self, name: &str, x: ValueId, size: [usize; 2]) -> Result<ValueId> {
        self.node(name, Broadcast { size }, &[x])
    }
}

impl Operation for Broadcast {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        ensure!(inputs[0].size() == [1, 1], "a tensor of {} has more than one pixel to repeat", inputs[0]);
        Ok(Shape::new(self.size, inputs[0].channels))
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let repeated =
            call.pass.engine.run_exact(Op::Repeat { x: call.input(0), size: self.size })?.tensor()?;
        Ok(Forward::by(move |epilogue| call.pass.engine.copy(&repeated, epilogue)))
    }

    fn backward<'a>(&'a self, call: BackwardCall<'a>, _: &mut ParameterStore) -> Result<Vec<InputDelta<'a>>> {
        let engine = call.pass.engine;
        let window = Window::whole(self.size);
        Ok(vec![InputDelta::by(move |epilogue| {
            // The mean stays in float32, so the sum over the pixels is rounded to the format only once.
            let mean = engine
                .run(
                    Op::Pool { x: &call.delta.tensor, pooling: Pooling::Average, window },
                    &Epilogue::default(),
                )?
                .tensor()?;
            engine.run(Op::Elementwise(Elementwise::Sum(&[(window.taps() as f32, &mean)])), epilogue)
        })])
    }
}
