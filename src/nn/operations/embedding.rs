//! The sum of each token's embedding and its position's.
//!
//! A table holds one embedding for each of its outputs, which is the layout of the linear layer that turns
//! channels back into tokens. So a network's head can share the table of tokens.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use candle_core::Tensor;

use crate::engine::{Elementwise, QTensor};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Multiplies, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::parameter_spec::ParameterId;
use crate::nn::shape::Shape;
use crate::support::parallel;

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

/// For every place in a batch, its entry in the table of tokens and in the table of positions.
fn entries(ids: &QTensor) -> Result<[Vec<u32>; 2]> {
    let [windows, _, length, _] = ids.shape()?;
    let tokens = ids.to_vec()?.into_iter().map(|id| id as u32).collect();
    let positions = (0..windows).flat_map(|_| 0..length as u32).collect();
    Ok([tokens, positions])
}

/// The table's entries as a tensor of `shape`. No code changes.
fn look_up(table: &QTensor, entries: &[u32], shape: [usize; 4]) -> Result<QTensor> {
    let [.., size] = table.shape()?;
    let indices = Tensor::new(entries, table.codes.device())?;
    // Moving values one at a time is the slow part, so it is done to the table or the result, whichever is smaller.
    let rows = match size < entries.len() {
        true => table.codes.transpose(2, 3)?.contiguous()?.index_select(&indices, 2)?,
        false => table.codes.index_select(&indices, 3)?.transpose(2, 3)?.contiguous()?,
    };
    let codes = rows.reshape(&shape)?;
    Ok(QTensor { codes, ..table.clone() })
}

/// The gradient of a table of this shape: each row of `deltas` is added to its entry. The sums are in float64,
/// which is exact for flex.
fn sum_by_entry(shape: [usize; 4], entries: &[u32], deltas: &[f32]) -> Vec<f32> {
    let [.., channels, size] = shape;
    let mut sums: BTreeMap<u32, Vec<f64>> = BTreeMap::new();
    for (&entry, delta) in entries.iter().zip(deltas.chunks(channels)) {
        let sum = sums.entry(entry).or_insert_with(|| vec![0.0; channels]);
        sum.iter_mut().zip(delta).for_each(|(sum, &delta)| *sum += f64::from(delta));
    }
    let mut gradient = vec![0.0; channels * size];
    for (entry, sum) in sums {
        for (channel, sum) in sum.into_iter().enumerate() {
            gradient[channel * size + entry as usize] = sum as f32;
        }
    }
    gradient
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
        let [windows, _, length, _] = call.input(0).shape()?;
        let shape = Shape::tokens(length, self.channels).batch_of(windows);
        let [tokens, positions] = entries(call.input(0))?;
        let tokens = look_up(&call.store[self.tokens].value, &tokens, shape)?;
        let positions = look_up(&call.store[self.positions].value, &positions, shape)?;
        Ok(Forward::by(move |epilogue| {
            call.pass.engine.elementwise(Elementwise::Sum(&[(1.0, &tokens), (1.0, &positions)]), epilogue)
        }))
    }

    /// Tokens have no delta, so there is no answer for the input.
    fn backward<'a>(
        &'a self,
        call: BackwardCall<'a>,
        store: &mut ParameterStore,
    ) -> Result<Vec<InputDelta<'a>>> {
        if call.learns {
            let deltas = call.pass.whole(&call.delta.tensor)?.to_vec()?;
            let [tokens, positions] = entries(&call.pass.whole(call.inputs[0])?)?;
            let tables = [(self.tokens, tokens), (self.positions, positions)];
            let shapes = tables.each_ref().map(|(table, _)| store[*table].spec.shape);
            let gradients = parallel::collect(tables.len(), &|index| {
                sum_by_entry(shapes[index], &tables[index].1, &deltas)
            });
            for (((table, _), shape), gradient) in tables.into_iter().zip(shapes).zip(gradients) {
                let gradient = QTensor::from_values(gradient, shape, call.pass.engine.device())?;
                store[table]
                    .add_gradient(call.pass, |epilogue| call.pass.engine.copy(&gradient, epilogue))?;
            }
        }
        Ok(Vec::new())
    }
}
