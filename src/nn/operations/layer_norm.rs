//! Layer normalization: y = γ · (x − mean) / √(variance + ε) + β, with each token's own mean and variance.

use anyhow::Result;

use crate::engine::{ChannelVector, LayerNorm, Op, QTensor};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::parameter_spec::{Init, ParameterId, ParameterSpec};
use crate::nn::shape::Shape;
use crate::quant::Role;

struct NormalizeTokens {
    epsilon: f32,
    gamma: ParameterId,
    beta: Option<ParameterId>,
}

impl GraphBuilder {
    pub fn layer_norm(
        &mut self,
        name: &str,
        x: ValueId,
        epsilon: f32,
        gamma: Init,
        beta: Option<Init>,
    ) -> Result<ValueId> {
        let channels = self.shape(x).channels;
        let gamma = self.parameter(ParameterSpec::vector(name, "gamma", Role::Norm, channels, gamma));
        let beta =
            beta.map(|beta| self.parameter(ParameterSpec::vector(name, "beta", Role::Norm, channels, beta)));
        self.node(name, NormalizeTokens { epsilon, gamma, beta }, &[x])
    }
}

impl NormalizeTokens {
    fn kernel<'a>(&self, x: &'a QTensor, gain: &'a QTensor, offset: Option<&'a QTensor>) -> LayerNorm<'a> {
        LayerNorm { x, gain, offset, epsilon: self.epsilon }
    }
}

impl Operation for NormalizeTokens {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        Ok(inputs[0])
    }

    fn has_parameters(&self) -> bool {
        true
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let gain = &call.store[self.gamma].value;
        let norm = self.kernel(call.input(0), gain, self.beta.map(|beta| &call.store[beta].value));
        Ok(Forward::by(move |epilogue| call.pass.engine.run(Op::LayerNorm(norm), epilogue)))
    }

    fn backward<'a>(
        &'a self,
        call: BackwardCall<'a>,
        store: &mut ParameterStore,
    ) -> Result<Vec<InputDelta<'a>>> {
        let engine = call.pass.engine;
        let x = call.inputs[0];
        let delta = &call.delta.tensor;
        let gain = store[self.gamma].value.clone();
        if call.learns {
            // These are float sums in any format, so only the whole batch has their order.
            let whole_x = call.pass.whole(x)?;
            let whole_delta = call.pass.whole(delta)?;
            let norm = self.kernel(&whole_x, &gain, None);
            let gradients =
                engine.run_exact(Op::LayerNormParameterGradients { norm, delta: &whole_delta })?.tensors;
            for (id, gradient) in [self.gamma].into_iter().chain(self.beta).zip(gradients) {
                store[id].add_vector_gradient(ChannelVector::Given(gradient));
            }
        }
        Ok(vec![InputDelta::by(move |epilogue| {
            engine.run(Op::LayerNormGradient { norm: self.kernel(x, &gain, None), delta }, epilogue)
        })])
    }
}
