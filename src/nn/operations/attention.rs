//! Causal self-attention, as three operations that each store a tensor.
//!
//! ```text
//! qkv ──scores──▶ S = Q·Kᵀ / √d ──softmax──▶ P ──values──▶ P·V
//!  └───────────────────────────────────────────────┘
//! ```
//!
//! `qkv` has each token's queries, then its keys, then its values, and each of the three is cut into heads of d
//! channels. S and P are heads × queries × keys, and hold zero where the key comes after the query.

use anyhow::{Context, Result, ensure};

use crate::engine::{Attention, Heads, QTensor, WeightedSum};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::shape::Shape;

/// The places of the three parts of `qkv`.
const QUERIES: usize = 0;
const KEYS: usize = 1;
const VALUES: usize = 2;
const PARTS: usize = 3;

/// How channels are cut into heads.
#[derive(Clone, Copy)]
struct HeadLayout {
    count: usize,
    width: usize,
}

impl HeadLayout {
    fn of(qkv: Shape, heads: usize) -> Result<Self> {
        ensure!(
            qkv.height == 1 && heads > 0 && qkv.channels.is_multiple_of(PARTS * heads),
            "a tensor of {qkv} cannot be cut into queries, keys and values for {heads} heads"
        );
        Ok(Self { count: heads, width: qkv.channels / PARTS / heads })
    }

    /// Of one part.
    fn channels(self) -> usize {
        self.count * self.width
    }

    fn part(self, tensor: &QTensor, part: usize) -> Heads<'_> {
        Heads { tensor, first_channel: part * self.channels(), count: self.count, width: self.width }
    }

    /// All of a tensor that has only one part.
    fn whole(self, tensor: &QTensor) -> Heads<'_> {
        self.part(tensor, 0)
    }
}

struct Scores(HeadLayout);
struct CausalSoftmax;
struct WeighValues(HeadLayout);

impl GraphBuilder {
    pub fn attention_scores(&mut self, name: &str, qkv: ValueId, heads: usize) -> Result<ValueId> {
        self.node(name, Scores(HeadLayout::of(self.shape(qkv), heads)?), &[qkv])
    }

    pub fn causal_softmax(&mut self, name: &str, scores: ValueId) -> Result<ValueId> {
        self.node(name, CausalSoftmax, &[scores])
    }

    /// Each token's sum of the values in `qkv`, weighted by its probabilities.
    pub fn weigh_values(&mut self, name: &str, probabilities: ValueId, qkv: ValueId) -> Result<ValueId> {
        let layout = HeadLayout::of(self.shape(qkv), self.shape(probabilities).height)?;
        self.node(name, WeighValues(layout), &[probabilities, qkv])
    }
}

impl Scores {
    /// 1 / √d.
    fn factor(&self) -> f32 {
        (self.0.width as f64).sqrt().recip() as f32
    }
}

impl Operation for Scores {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        let tokens = inputs[0].width;
        Ok(Shape::new([self.0.count, tokens], tokens))
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let qkv = call.input(0);
        let scores = Attention::Scores {
            queries: self.0.part(qkv, QUERIES),
            keys: self.0.part(qkv, KEYS),
            factor: self.factor(),
        };
        Ok(Forward::by(move |epilogue| call.engine.attention(scores, epilogue)))
    }

    /// dQ = dS·K / √d, and dK = dSᵀ·Q / √d.
    fn backward<'a>(&'a self, call: BackwardCall<'a>, _: &mut ParameterStore) -> Result<Vec<InputDelta<'a>>> {
        let layout = self.0;
        let qkv = call.inputs[0];
        let delta_of = |part: usize, other_factor: usize| WeightedSum {
            weights: &call.delta.tensor,
            is_transposed: part == KEYS,
            values: layout.part(qkv, other_factor),
            factor: self.factor(),
            first_output_channel: part * layout.channels(),
        };
        let sums = [delta_of(QUERIES, KEYS), delta_of(KEYS, QUERIES)];
        let channels = PARTS * layout.channels();
        Ok(vec![InputDelta::by(move |epilogue| {
            call.pass.engine.attention(Attention::WeightedSums { sums: &sums, channels }, epilogue)
        })])
    }
}

impl Operation for CausalSoftmax {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        let scores = inputs[0];
        ensure!(scores.width == scores.channels, "a tensor of {scores} has not one key for each query");
        Ok(scores)
    }

    fn needs_output(&self) -> bool {
        true
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let softmax = Attention::Softmax { scores: call.input(0) };
        Ok(Forward::by(move |epilogue| call.engine.attention(softmax, epilogue)))
    }

    fn backward<'a>(&'a self, call: BackwardCall<'a>, _: &mut ParameterStore) -> Result<Vec<InputDelta<'a>>> {
        let probabilities = call.output.context("the forward pass kept no probabilities")?;
        let gradient = Attention::SoftmaxBackward { probabilities, delta: &call.delta.tensor };
        Ok(vec![InputDelta::by(move |epilogue| call.pass.engine.attention(gradient, epilogue))])
    }
}

impl Operation for WeighValues {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        let probabilities = inputs[0];
        let tokens = inputs[1].width;
        ensure!(
            probabilities == Shape::new([self.0.count, tokens], tokens),
            "probabilities of {probabilities} do not fit {tokens} tokens"
        );
        Ok(Shape::tokens(tokens, self.0.channels()))
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let values = self.0.part(call.input(1), VALUES);
        let sums = [WeightedSum {
            weights: call.input(0),
            is_transposed: false,
            values,
            factor: 1.0,
            first_output_channel: 0,
        }];
        let channels = self.0.channels();
        Ok(Forward::by(move |epilogue| {
            call.engine.attention(Attention::WeightedSums { sums: &sums, channels }, epilogue)
        }))
    }

    /// With δ the output's delta, dP = δ·Vᵀ and dV = Pᵀ·δ.
    fn backward<'a>(&'a self, call: BackwardCall<'a>, _: &mut ParameterStore) -> Result<Vec<InputDelta<'a>>> {
        let layout = self.0;
        let engine = call.pass.engine;
        let delta = layout.whole(&call.delta.tensor);
        let of_probabilities =
            Attention::Scores { queries: delta, keys: layout.part(call.inputs[1], VALUES), factor: 1.0 };
        let of_values = [WeightedSum {
            weights: call.inputs[0],
            is_transposed: true,
            values: delta,
            factor: 1.0,
            first_output_channel: VALUES * layout.channels(),
        }];
        let channels = PARTS * layout.channels();
        Ok(vec![
            InputDelta::by(move |epilogue| engine.attention(of_probabilities, epilogue)),
            InputDelta::by(move |epilogue| {
                engine.attention(Attention::WeightedSums { sums: &of_values, channels }, epilogue)
            }),
        ])
    }
}
