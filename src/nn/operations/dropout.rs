//! Dropout. Its mask follows from a key and each value's position, so the backward pass draws it again.

use anyhow::Result;

use crate::engine::{Elementwise, Epilogue, Op, Output, QTensor};
use crate::format::noise_key_from;
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::pass::Pass;
use crate::nn::shape::Shape;

/// When values are scaled to make up for those that are dropped.
#[derive(Clone, Copy, PartialEq)]
pub enum DropoutScaling {
    /// By `keep`, as in the AlexNet paper.
    InEvaluation,
    /// By 1 / `keep`, as in PyTorch.
    InTraining,
}

struct Dropout {
    /// The share of values that are kept.
    keep: f32,
    scaling: DropoutScaling,
}

impl GraphBuilder {
    pub fn dropout(&mut self, name: &str, x: ValueId, keep: f32, scaling: DropoutScaling) -> Result<ValueId> {
        self.node(name, Dropout { keep, scaling }, &[x])
    }
}

impl Dropout {
    /// Dropout is its own backward pass, so `x` is an input or a delta.
    fn apply(&self, pass: &Pass, x: &QTensor, noise_key: Option<u64>, epilogue: &Epilogue) -> Result<Output> {
        let engine = pass.engine;
        let keep = self.keep;
        let Some(key) = noise_key else {
            let gain = if self.scaling == DropoutScaling::InEvaluation { keep } else { 1.0 };
            return engine.run(Op::Elementwise(Elementwise::Sum(&[(gain, x)])), epilogue);
        };
        let gain = if self.scaling == DropoutScaling::InTraining && keep > 0.0 { keep.recip() } else { 1.0 };
        let key = noise_key_from(key, pass.ranks.index() * x.len());
        engine.run(Op::Elementwise(Elementwise::Dropout { x, keep, gain, key }), epilogue)
    }
}

impl Operation for Dropout {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        Ok(inputs[0])
    }

    fn is_random(&self) -> bool {
        true
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        Ok(Forward::by(move |epilogue| self.apply(call.pass, call.input(0), call.noise_key, epilogue)))
    }

    fn backward<'a>(&'a self, call: BackwardCall<'a>, _: &mut ParameterStore) -> Result<Vec<InputDelta<'a>>> {
        Ok(vec![InputDelta::by(move |epilogue| {
            self.apply(call.pass, &call.delta.tensor, call.noise_key, epilogue)
        })])
    }
}
