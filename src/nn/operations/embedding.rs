//! The sum of each token's embedding and its position's.
//!
//! A table holds one embedding for each of its outputs, which is the layout of the linear layer that turns
//! channels back into tokens. So a network's head can share the table of tokens.

use anyhow::{Result, ensure};

use crate::engine::Op;
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Multiplies, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::parameter_spec::ParameterId;
use crate::nn::shape::Shape;
use crate::nn::store::Source;

struct Embedding {
    tokens: ParameterId,
    positions: ParameterId,
    channels: usize,
}

impl GraphBuilder {
    /// `ids` has one channel, which holds each token's number.
    pub fn embedding(
        &mut self,
        name: &str,
        ids: ValueId,
        tokens: ParameterId,
        positions: ParameterId,
    ) -> Result<ValueId> {
        let [.., channels, _] = self.spec(tokens).shape;
        let [.., position_channels, known_positions] = self.spec(positions).shape;
        let length = self.shape(ids).width;
        ensure!(channels == position_channels, "the two tables of {name} differ in width");
        ensure!(
            length <= known_positions,
            "{name} knows {known_positions} positions, and windows have {length}"
        );
        self.node(name, Embedding { tokens, positions, channels }, &[ids])
    }
}

impl Operation for Embedding {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        let ids = inputs[0];
        ensure!(ids == Shape::tokens(ids.width, 1), "a tensor of {ids} is not a row of tokens");
        Ok(Shape::tokens(ids.width, self.channels))
    }

    fn multiplies(&self) -> Multiplies {
        Multiplies::Table
    }

    fn has_parameters(&self) -> bool {
        true
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let [tokens, positions] = [self.tokens, self.positions].map(|id| &call.store[id].value);
        let engine = call.pass.engine;
        let positions = match call.past {
            Some(past) => {
                engine.run_exact(Op::Slice { x: positions, first: past.tokens(), count: 1 })?.tensor()?
            }
            None => positions.clone(),
        };
        let ids = call.input(0);
        Ok(Forward::by(move |epilogue| {
            engine.run(Op::Embedding { ids, tokens, positions: &positions }, epilogue)
        }))
    }

    /// Tokens have no delta, so there is no answer for the input.
    fn backward<'a>(
        &'a self,
        call: BackwardCall<'a>,
        store: &mut ParameterStore,
    ) -> Result<Vec<InputDelta<'a>>> {
        if call.learns {
            let delta = &call.pass.whole(&call.delta.tensor)?;
            let ids = &call.pass.whole(call.inputs[0])?;
            for (table, ids) in [(self.tokens, Some(ids)), (self.positions, None)] {
                let [.., entries] = store[table].spec.shape;
                store.add_gradient(
                    call.pass,
                    table,
                    Source::Op(Op::EmbeddingGradient { ids, delta, entries }),
                )?;
            }
        }
        Ok(Vec::new())
    }
}
