//! Causal self-attention, as three operations that each store a tensor.
//!
//! ```text
//! qkv ──scores──▶ S = Q·Kᵀ / √d ──softmax──▶ P ──values──▶ P·V
//!  └───────────────────────────────────────────────┘
//! ```
//!
//! `qkv` has each token's queries, then its keys, then its values, and each of the three is cut into heads of d
//! channels. S and P are heads × queries × keys, and hold zero where the key comes after the query.
//!
//! A token that continues a text has one row of S and of P in each head. Its products are linear layers whose weights are the
//! keys and the values of its [`Past`].

use anyhow::{Context, Result, ensure};

use crate::engine::{Attention, Elementwise, Heads, Op, QTensor, WeightedSum, Window};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Multiplies, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::pass::Pass;
use crate::nn::past::Past;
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

    /// One part of a lone token's `qkv`, in float32.
    fn take(self, pass: &Pass, qkv: &QTensor, part: usize) -> Result<QTensor> {
        pass.engine
            .run_exact(Op::Slice { x: qkv, first: part * self.channels(), count: self.channels() })?
            .tensor()
    }

    /// `rows` has a row for each head. This leaves each only its own head's channels, times `factor`.
    fn own_channels(self, pass: &Pass, rows: &QTensor, factor: f32) -> Result<QTensor> {
        let mut mask = vec![0.0; self.count * self.channels()];
        for (head, row) in mask.chunks_exact_mut(self.channels()).enumerate() {
            row[head * self.width..][..self.width].fill(factor);
        }
        let mask = &pass.engine.upload_values(mask, rows.shape())?;
        pass.engine.run_exact(Op::Elementwise(Elementwise::Product { a: rows, b: mask }))?.tensor()
    }

    /// The scores of a lone token, as `[1, heads, 1, keys]`.
    fn next_scores<'a>(self, pass: &'a Pass, past: &Past, qkv: &QTensor, factor: f32) -> Result<Kernel<'a>> {
        let keys = past.push(pass, &self.take(pass, qkv, KEYS)?)?;
        let size = [self.count, 1];
        let repeated =
            pass.engine.run_exact(Op::Repeat { x: &self.take(pass, qkv, QUERIES)?, size })?.tensor()?;
        let queries = self.own_channels(pass, &repeated, factor)?;
        Ok(Box::new(move |epilogue| {
            pass.engine.run(
                Op::ConvInputGradient { delta: &queries, filter: &keys, window: Window::POINT, size },
                epilogue,
            )
        }))
    }

    /// The weighted values of a lone token. Each head's probabilities weigh all channels, and it keeps its own.
    fn next_values<'a>(
        self,
        pass: &'a Pass,
        past: &Past,
        probabilities: &QTensor,
        qkv: &QTensor,
    ) -> Result<Kernel<'a>> {
        let values = &past.push(pass, &self.take(pass, qkv, VALUES)?)?;
        let window = Window::POINT;
        let weighted =
            pass.engine.run_exact(Op::Conv { x: probabilities, filter: values, window })?.tensor()?;
        let own = self.own_channels(pass, &weighted, 1.0)?.reshaped([1, 1, self.count, self.channels()])?;
        let ones = pass.engine.upload_values(vec![1.0; self.count], [1, 1, 1, self.count])?;
        Ok(Box::new(move |epilogue| pass.engine.run(Op::Conv { x: &ones, filter: &own, window }, epilogue)))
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
        if let Some(past) = call.past {
            return Ok(Forward::by(self.0.next_scores(call.pass, past, call.input(0), self.factor())?));
        }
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
        if let Some(past) = call.past {
            return Ok(Forward::by(self.0.next_values(call.pass, past, call.input(0), call.input(1))?));
        }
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
