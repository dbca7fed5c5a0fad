//! Batch normalization: y = γ · (x − mean) / √(variance + ε) + β for each channel.

use anyhow::{Context, Result, ensure};

use crate::engine::{self, ChannelVector, Epilogue, Moments, Op, QTensor, Reduction};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Normalization, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::parameter_spec::{BufferId, Init, ParameterId, ParameterSpec};
use crate::nn::pass::Pass;
use crate::nn::shape::Shape;
use crate::nn::statistics::reduce;
use crate::quant::Role;

/// The first values of statistics that follow the training batches, as PyTorch's do.
pub struct RunningStatistics {
    pub mean: Vec<f32>,
    pub variance: Vec<f32>,
    /// Each batch's share of the new value.
    pub momentum: f32,
}

pub struct BatchNormSpec {
    pub epsilon: f32,
    pub gamma: Init,
    pub beta: Init,
    /// False if γ and β are to keep their first values.
    pub is_trained: bool,
    /// Without these, statistics are estimated from training images before each evaluation.
    pub running: Option<RunningStatistics>,
}

struct RunningBuffers {
    mean: BufferId,
    variance: BufferId,
    momentum: f32,
}

struct BatchNorm {
    epsilon: f32,
    gamma: ParameterId,
    beta: ParameterId,
    is_trained: bool,
    running: Option<RunningBuffers>,
}

impl GraphBuilder {
    /// With γ = 1, β = 0 and no running statistics.
    pub fn batch_norm(&mut self, name: &str, x: ValueId, epsilon: f32) -> Result<ValueId> {
        let gamma = Init::Constant(1.0);
        let beta = Init::Constant(0.0);
        self.batch_norm_with(name, x, BatchNormSpec { epsilon, gamma, beta, is_trained: true, running: None })
    }

    pub fn batch_norm_with(&mut self, name: &str, x: ValueId, spec: BatchNormSpec) -> Result<ValueId> {
        let channels = self.shape(x).channels;
        let BatchNormSpec { epsilon, gamma, beta, is_trained, running } = spec;
        ensure!(
            running
                .iter()
                .all(|running| running.mean.len() == channels && running.variance.len() == channels),
            "the running statistics of {name} do not have one value for each of its {channels} channels"
        );
        let gamma = self.parameter(ParameterSpec::vector(name, "gamma", Role::Norm, channels, gamma));
        let beta = self.parameter(ParameterSpec::vector(name, "beta", Role::Norm, channels, beta));
        let running = running.map(|running| RunningBuffers {
            mean: self.buffer(format!("{name}.running_mean"), running.mean),
            variance: self.buffer(format!("{name}.running_var"), running.variance),
            momentum: running.momentum,
        });
        self.node(name, BatchNorm { epsilon, gamma, beta, is_trained, running }, &[x])
    }
}

impl RunningBuffers {
    fn update(&self, pass: &Pass, batch: &Moments, store: &mut ParameterStore) -> Result<()> {
        let momentum = self.momentum;
        let mean = [ChannelVector::RunningMean {
            running: store[self.mean].clone(),
            batch: batch.clone(),
            momentum,
        }];
        let variance = [ChannelVector::RunningVariance {
            running: store[self.variance].clone(),
            batch: batch.clone(),
            momentum,
        }];
        let outputs = pass
            .engine
            .launch(&[&mean, &variance].map(|vector| (Op::PerChannel(vector), Epilogue::default())))?;
        for (buffer, output) in [self.mean, self.variance].into_iter().zip(outputs) {
            store[buffer] = output.tensor()?;
        }
        Ok(())
    }
}

impl BatchNorm {
    fn moments(&self, call: &ForwardCall) -> Result<Moments> {
        let x = call.input(0);
        match (call.normalization, &self.running) {
            (Normalization::Batch, _) => {
                let sums = match &call.inputs[0].sums {
                    Some(sums) => sums.clone(),
                    None => reduce(call.pass, x, Reduction::Squares)?,
                };
                Ok(Moments::OfBatch { sums, count: call.pass.whole_count(x.len() / x.shape()[3]) })
            }
            (Normalization::Repeat(moments), _) => Ok(moments.clone()),
            (Normalization::Fixed(_), Some(running)) => Ok(Moments::Given {
                mean: call.store[running.mean].clone(),
                variance: call.store[running.variance].clone(),
            }),
            (Normalization::Fixed(calibrated), None) => {
                calibrated.cloned().context("batch norm is not calibrated")
            }
        }
    }
}

impl Operation for BatchNorm {
    fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        Ok(inputs[0])
    }

    fn has_parameters(&self) -> bool {
        true
    }

    fn reduces_input(&self) -> bool {
        true
    }

    fn needs_calibration(&self) -> bool {
        self.running.is_none()
    }

    fn delta_reduction<'a>(&self, x: Option<&'a QTensor>) -> Option<Reduction<'a>> {
        Some(Reduction::Products { x: x? })
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let moments = self.moments(&call)?;
        let statistics = Some(moments.clone());
        let [gamma, beta] = [self.gamma, self.beta].map(|id| &call.store[id].value);
        let forward = Forward::by(move |epilogue| {
            let norm =
                engine::BatchNorm { x: call.input(0), moments: &moments, gamma, beta, epsilon: self.epsilon };
            call.pass.engine.run(Op::BatchNorm(norm), epilogue)
        });
        Ok(Forward { statistics, ..forward })
    }

    fn backward<'a>(
        &'a self,
        call: BackwardCall<'a>,
        store: &mut ParameterStore,
    ) -> Result<Vec<InputDelta<'a>>> {
        let x = call.inputs[0];
        let epsilon = self.epsilon;
        let moments = call.statistics.context("the forward pass kept no statistics")?;
        let sums = call.delta_sums(Reduction::Products { x })?;
        if call.learns && self.is_trained {
            let of_gamma =
                ChannelVector::NormalizedProducts { sums: sums.clone(), moments: moments.clone(), epsilon };
            store[self.gamma].add_vector_gradient(of_gamma);
            store[self.beta].add_vector_gradient(ChannelVector::Values(sums.clone()));
        }
        if let Some(running) = self.running.as_ref().filter(|_| call.learns) {
            running.update(call.pass, moments, store)?;
        }
        let [gamma, beta] = [self.gamma, self.beta].map(|id| store[id].value.clone());
        Ok(vec![InputDelta::by(move |epilogue| {
            let norm = engine::BatchNorm { x, moments, gamma: &gamma, beta: &beta, epsilon };
            call.pass
                .engine
                .run(Op::BatchNormGradient { norm, delta: &call.delta.tensor, sums: &sums }, epilogue)
        })])
    }
}
