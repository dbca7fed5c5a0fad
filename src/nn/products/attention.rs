//! Attention's products, where they are not plain.
//!
//! Their operands are tensors of their own here: queries, keys and values are first taken out of `qkv`.

use anyhow::{Context, Result};

use super::{Factor, Multiplication, Multiplier, OrdinaryKernel};
use crate::engine::{Attention, Contraction, Elementwise, Epilogue, Heads, Op, QTensor, WeightedSum};
use crate::quant::{OperandKind, ProductKind, StoreRequest};

impl Multiplier<'_> {
    /// The heads as a tensor with no other channels. No code changes.
    fn take_heads(&self, heads: Heads) -> Result<QTensor> {
        let Heads { tensor, first_channel, count, width } = heads;
        let unchanged = Epilogue::only(StoreRequest::nearest(tensor.format, tensor.shift));
        self.pass
            .engine
            .run(Op::Slice { x: tensor, first: first_channel, count: count * width }, &unchanged)?
            .tensor()
    }

    fn times(&self, sums: QTensor, factor: f32) -> Result<QTensor> {
        self.pass.dump_factor(factor);
        if factor == 1.0 {
            return Ok(sums);
        }
        self.pass
            .engine
            .run(Op::Elementwise(Elementwise::Sum(&[(factor, &sums)])), &Epilogue::default())?
            .tensor()
    }

    /// As [`Attention::Scores`]. The product's two operands are the queries and the keys, in that order.
    pub fn attention_scores(
        &self,
        product: ProductKind,
        queries: Heads,
        keys: Heads,
        factor: f32,
    ) -> Result<QTensor> {
        let [query_kind, key_kind] = product.operands();
        let query_tensor = self.take_heads(queries)?;
        let key_tensor = self.take_heads(keys)?;
        let sums = self.multiply(Multiplication {
            plan: self.plan(product),
            factors: [Factor::batch(query_kind, &query_tensor), Factor::batch(key_kind, &key_tensor)],
            contraction: Contraction::attention_scores(query_tensor.shape(), queries.count),
            ordinary: Some(&|left, right, epilogue| {
                let queries = Heads { tensor: left, first_channel: 0, ..queries };
                let keys = Heads { tensor: right, ..queries };
                self.pass
                    .engine
                    .run(Op::Attention(Attention::Scores { queries, keys, factor: 1.0 }), epilogue)
            }),
            start: None,
        })?;
        self.times(sums, factor)
    }

    /// One weighted sum, with no channels but its own. `kinds` are those of its weights and its values.
    pub fn attention_sum(
        &self,
        product: ProductKind,
        kinds: [OperandKind; 2],
        sum: WeightedSum,
    ) -> Result<QTensor> {
        let [weight_kind, value_kind] = kinds;
        let value_tensor = self.take_heads(sum.values)?;
        let shape @ [.., channels] = value_tensor.shape();
        let ordinary: OrdinaryKernel = &|weights, tensor, epilogue| {
            let values = Heads { tensor, first_channel: 0, ..sum.values };
            let sums = [WeightedSum { weights, values, factor: 1.0, first_output_channel: 0, ..sum }];
            self.pass.engine.run(Op::Attention(Attention::WeightedSums { sums: &sums, channels }), epilogue)
        };
        let plan = self.plan(product);
        let sums = self.multiply(Multiplication {
            plan,
            factors: [Factor::batch(weight_kind, sum.weights), Factor::batch(value_kind, &value_tensor)],
            contraction: Contraction::attention_sum(shape, sum.values.count, sum.is_transposed),
            // The Hadamard transform spreads the weights into masked places, which the ordinary kernel skips.
            ordinary: (!plan.hadamard).then_some(ordinary),
            start: None,
        })?;
        self.times(sums, sum.factor)
    }

    /// Joins parts of one shape along their channels. An absent one is zero.
    pub fn join_parts(&self, parts: &[Option<QTensor>]) -> Result<QTensor> {
        let first = parts.iter().flatten().next().context("attention needs at least one weighted sum")?;
        if parts.len() == 1 {
            return Ok(first.clone());
        }
        let zeros = self.pass.engine.upload_values(vec![0.0; first.len()], first.shape())?;
        let parts = Vec::from_iter(parts.iter().map(|part| part.as_ref().unwrap_or(&zeros)));
        self.pass.engine.run(Op::Concat(&parts), &Epilogue::default())?.tensor()
    }
}
