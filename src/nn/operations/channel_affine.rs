//! A gain and an offset for each channel, each fixed or trained: y = gain · x + offset.

use anyhow::{Result, ensure};

use crate::engine::{Affine, ChannelVector, Elementwise, HostTensor, Op, QTensor, Reduction};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::parameter_spec::ParameterId;
use crate::nn::pass::Pass;
use crate::nn::shape::Shape;

/// One number for each channel.
pub enum Coefficient {
    Fixed(Vec<f32>),
    Trained(ParameterId),
}

impl Coefficient {
    fn tensor(&self, pass: &Pass, store: &ParameterStore) -> Result<QTensor> {
        match self {
            Self::Fixed(values) => pass.engine.upload(HostTensor::vector(values.clone())),
            Self::Trained(parameter) => Ok(store[*parameter].value.clone()),
        }
    }
}

struct ChannelAffine {
    gain: Coefficient,
    offset: Coefficient,
    /// One for each channel, as the centre that the engine's affine maps take.
    zeros: Coefficient,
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
        self.node(name, ChannelAffine { gain, offset, zeros: Coefficient::Fixed(vec![0.0; channels]) }, &[x])
    }
}

impl Operation for ChannelAffine {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        Ok(inputs[0])
    }

    fn has_parameters(&self) -> bool {
        [&self.gain, &self.offset].iter().any(|coefficient| matches!(coefficient, Coefficient::Trained(_)))
    }

    fn delta_reduction<'a>(&self, x: Option<&'a QTensor>) -> Option<Reduction<'a>> {
        self.has_parameters().then_some(Reduction::Products { x: x? })
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let tensor = |coefficient: &Coefficient| coefficient.tensor(call.pass, call.store);
        let affine =
            Affine { centre: tensor(&self.zeros)?, gain: tensor(&self.gain)?, offset: tensor(&self.offset)? };
        Ok(Forward::by(move |epilogue| {
            call.pass
                .engine
                .run(Op::Elementwise(Elementwise::Normalize { x: call.input(0), affine: &affine }), epilogue)
        }))
    }

    fn backward<'a>(
        &'a self,
        call: BackwardCall<'a>,
        store: &mut ParameterStore,
    ) -> Result<Vec<InputDelta<'a>>> {
        if let Some(reduction) = self.delta_reduction(Some(call.inputs[0])).filter(|_| call.learns) {
            let sums = call.delta_sums(reduction)?;
            if let Coefficient::Trained(gain) = self.gain {
                store[gain].add_vector_gradient(ChannelVector::Products(sums.clone()));
            }
            if let Coefficient::Trained(offset) = self.offset {
                store[offset].add_vector_gradient(ChannelVector::Values(sums));
            }
        }
        let zeros = self.zeros.tensor(call.pass, store)?;
        let affine =
            Affine { centre: zeros.clone(), gain: self.gain.tensor(call.pass, store)?, offset: zeros };
        Ok(vec![InputDelta::by(move |epilogue| {
            call.pass.engine.run(
                Op::Elementwise(Elementwise::Normalize { x: &call.delta.tensor, affine: &affine }),
                epilogue,
            )
        })])
    }
}
