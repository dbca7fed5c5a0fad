//! An image's values in another shape, in PyTorch's order: channel by channel, then row by row.
//!
//! A linear layer needs no reshape before it, since it reads an input of any shape in that order.

use anyhow::{Result, ensure};

use crate::engine::{Engine, Op, QTensor};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::shape::Shape;

struct Reshape {
    from: Shape,
    to: Shape,
}

impl GraphBuilder {
    pub fn reshape(&mut self, name: &str, x: ValueId, to: Shape) -> Result<ValueId> {
        self.node(name, Reshape { from: self.shape(x), to }, &[x])
    }
}

/// Moves the codes, and changes none.
fn reshaped(engine: &dyn Engine, x: &QTensor, shape: Shape) -> Result<QTensor> {
    let [images, ..] = x.shape();
    let planes = engine.run_exact(Op::Permute { x, axes: [0, 3, 1, 2] })?.tensor()?;
    let planes = planes.reshaped([images, shape.channels, shape.height, shape.width])?;
    engine.run_exact(Op::Permute { x: &planes, axes: [0, 2, 3, 1] })?.tensor()
}

impl Operation for Reshape {
    fn output_shape(&self, _: &[Shape]) -> Result<Shape> {
        ensure!(
            self.from.values() == self.to.values(),
            "a tensor of {} cannot become {}",
            self.from,
            self.to
        );
        Ok(self.to)
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let moved = reshaped(call.pass.engine, call.input(0), self.to)?;
        Ok(Forward::by(move |epilogue| call.pass.engine.copy(&moved, epilogue)))
    }

    fn backward<'a>(&'a self, call: BackwardCall<'a>, _: &mut ParameterStore) -> Result<Vec<InputDelta<'a>>> {
        let moved = reshaped(call.pass.engine, &call.delta.tensor, self.from)?;
        Ok(vec![InputDelta::by(move |epilogue| call.pass.engine.copy(&moved, epilogue))])
    }
}
