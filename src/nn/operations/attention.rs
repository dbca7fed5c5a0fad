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

use crate::engine::{Attention, Heads, Op, QTensor, WeightedSum};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Multiplies, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::products::Multiplier;
use crate::nn::shape::Shape;
use crate::nn::store::Kernel;
use crate::quant::{OperandKind, ProductKind};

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

/// The kernel of one product of queries and keys, or of another with their shapes.
fn scores_kernel<'a>(
    multiplier: Multiplier<'a>,
    product: ProductKind,
    queries: Heads<'a>,
    keys: Heads<'a>,
    factor: f32,
) -> Kernel<'a> {
    if multiplier.is_plain(product) {
        let scores = Attention::Scores { queries, keys, factor };
        return Box::new(move |epilogue| multiplier.pass.engine.run(Op::Attention(scores), epilogue));
    }
    multiplier.kernel(move || multiplier.attention_scores(product, queries, keys, factor))
}

/// A weighted sum, with the product that it is and the operands that its weights and its values are.
type SumProduct<'a> = (ProductKind, [OperandKind; 2], WeightedSum<'a>);

/// The kernel of weighted sums that each fill one part of the output. That has `parts` parts: one, or those of `qkv`.
fn sums_kernel<'a>(
    multiplier: Multiplier<'a>,
    layout: HeadLayout,
    parts: usize,
    products: Vec<SumProduct<'a>>,
) -> Kernel<'a> {
    if products.iter().all(|&(product, ..)| multiplier.is_plain(product)) {
        let sums = Vec::from_iter(products.iter().map(|&(.., sum)| sum));
        let channels = parts * layout.channels();
        return Box::new(move |epilogue| {
            multiplier
                .pass
                .engine
                .run(Op::Attention(Attention::WeightedSums { sums: &sums, channels }), epilogue)
        });
    }
    multiplier.kernel(move || {
        let mut filled = vec![None; parts];
        for &(product, kinds, sum) in &products {
            filled[sum.first_output_channel / layout.channels()] =
                Some(multiplier.attention_sum(product, kinds, sum)?);
        }
        multiplier.join_parts(&filled)
    })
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

    fn multiplies(&self) -> Multiplies {
        Multiplies::Inputs
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let queries = self.0.part(call.input(0), QUERIES);
        let keys = self.0.part(call.input(0), KEYS);
        Ok(Forward::by(scores_kernel(call.multiplier, ProductKind::Forward, queries, keys, self.factor())))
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
        let products = vec![
            (ProductKind::InputGradient, [OperandKind::Delta, OperandKind::Weight], delta_of(QUERIES, KEYS)),
            (ProductKind::WeightGradient, [OperandKind::Delta, OperandKind::Input], delta_of(KEYS, QUERIES)),
        ];
        Ok(vec![InputDelta::Computed(sums_kernel(call.multiplier, layout, PARTS, products))])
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
        Ok(Forward::by(move |epilogue| call.pass.engine.run(Op::Attention(softmax), epilogue)))
    }

    fn backward<'a>(&'a self, call: BackwardCall<'a>, _: &mut ParameterStore) -> Result<Vec<InputDelta<'a>>> {
        let probabilities = call.output.context("the forward pass kept no probabilities")?;
        let gradient = Attention::SoftmaxBackward { probabilities, delta: &call.delta.tensor };
        Ok(vec![InputDelta::by(move |epilogue| call.pass.engine.run(Op::Attention(gradient), epilogue))])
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

    fn multiplies(&self) -> Multiplies {
        Multiplies::Inputs
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let sum = WeightedSum {
            weights: call.input(0),
            is_transposed: false,
            values: self.0.part(call.input(1), VALUES),
            factor: 1.0,
            first_output_channel: 0,
        };
        let products = vec![(ProductKind::Forward, [OperandKind::Input, OperandKind::Weight], sum)];
        Ok(Forward::by(sums_kernel(call.multiplier, self.0, 1, products)))
    }

    /// With δ the output's delta, dP = δ·Vᵀ and dV = Pᵀ·δ.
    fn backward<'a>(&'a self, call: BackwardCall<'a>, _: &mut ParameterStore) -> Result<Vec<InputDelta<'a>>> {
        let layout = self.0;
        let delta = layout.whole(&call.delta.tensor);
        let values = layout.part(call.inputs[1], VALUES);
        let of_probabilities = scores_kernel(call.multiplier, ProductKind::InputGradient, delta, values, 1.0);
        let sum = WeightedSum {
            weights: call.inputs[0],
            is_transposed: true,
            values: delta,
            factor: 1.0,
            first_output_channel: VALUES * layout.channels(),
        };
        let products = vec![(ProductKind::WeightGradient, [OperandKind::Input, OperandKind::Delta], sum)];
        let of_values = sums_kernel(call.multiplier, layout, PARTS, products);
        Ok(vec![InputDelta::Computed(of_probabilities), InputDelta::Computed(of_values)])
    }
}
