//! A gain and an offset for each channel, each fixed or trained: y = gain · x + offset.

use anyhow::{Result, ensure};

use crate::engine::{Affine, ChannelSums, Elementwise, QTensor, Reduction, scale_sum};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::parameter_spec::ParameterId;
use crate::nn::shape::Shape;
use crate::nn::statistics::BatchStatistics;

/// One number for each channel.
pub enum Coefficient {
    Fixed(Vec<f32>),
    Trained(ParameterId),
}

impl Coefficient {
    fn values(&self, store: &ParameterStore) -> Result<Vec<f32>> {
        match self {
            Self::Fixed(values) => Ok(values.clone()),
            Self::Trained(parameter) => store[*parameter].value.to_vec(),
        }
    }
}

struct ChannelAffine {
    gain: Coefficient,
    offset: Coefficient,
    /// One for each channel, as the centre that the engine's affine maps and reductions take.
    zeros: Vec<f32>,
}

impl GraphBuilder {
    pub fn channel_affine(
        &mut self,
        name: &str,
        x: ValueId,
        gain: Coefficient,
        offset: Coefficient,
    ) -> Result<ValueId> {
        let channels = self.shape(x).channels;
        for coefficient in [&gain, &offset] {
            let count = match coefficient {
                Coefficient::Fixed(values) => values.len() as u64,
                Coefficient::Trained(parameter) => self.spec(*parameter).count(),
            };
            ensure!(count == channels as u64, "{name} has {count} coefficients for {channels} channels");
        }
        self.node(name, ChannelAffine { gain, offset, zeros: vec![0.0; channels] }, &[x])
    }
}

/// Σ δ · x for each channel.
fn product_sums(sums: &ChannelSums) -> Vec<f32> {
    match sums {
        ChannelSums::Exact(sums) => {
            sums.products.iter().map(|&sum| scale_sum(sum as f32, sums.product_scale)).collect()
        }
        ChannelSums::Float(sums) => sums.products.iter().map(|&sum| sum as f32).collect(),
    }
}

impl Operation for ChannelAffine {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        Ok(inputs[0])
    }

    fn has_parameters(&self) -> bool {
        [&self.gain, &self.offset].iter().any(|coefficient| matches!(coefficient, Coefficient::Trained(_)))
    }

    fn delta_reduction<'a>(
        &'a self,
        x: Option<&'a QTensor>,
        _: Option<&'a BatchStatistics>,
    ) -> Option<Reduction<'a>> {
        self.has_parameters().then_some(Reduction::Products { x: x?, centre: &self.zeros })
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let gain = self.gain.values(call.store)?;
        let affine = Affine { centre: self.zeros.clone(), gain, offset: self.offset.values(call.store)? };
        Ok(Forward::by(move |epilogue| {
            call.pass
                .engine
                .elementwise(Elementwise::Normalize { x: call.input(0), affine: &affine }, epilogue)
        }))
    }

    fn backward<'a>(
        &'a self,
        call: BackwardCall<'a>,
        store: &mut ParameterStore,
    ) -> Result<Vec<InputDelta<'a>>> {
        if let Some(reduction) = self.delta_reduction(Some(call.inputs[0]), None).filter(|_| call.learns) {
            let sums = call.delta_sums(reduction)?;
            if let Coefficient::Trained(gain) = self.gain {
                store[gain].add_vector_gradient(product_sums(&sums));
            }
            if let Coefficient::Trained(offset) = self.offset {
                store[offset].add_vector_gradient(sums.values());
            }
        }
        let affine =
            Affine { centre: self.zeros.clone(), gain: self.gain.values(store)?, offset: self.zeros.clone() };
        Ok(vec![InputDelta::by(move |epilogue| {
            call.pass
                .engine
                .elementwise(Elementwise::Normalize { x: &call.delta.tensor, affine: &affine }, epilogue)
        })])
    }
}
