//! Batch normalization: y = γ · (x − mean) / √(variance + ε) + β for each channel.

use anyhow::{Context, Result, ensure};

use crate::engine::{Affine, Elementwise, QTensor, Reduction};
use crate::nn::graph::{GraphBuilder, ValueId};
use crate::nn::operation::{BackwardCall, Forward, ForwardCall, InputDelta, Normalization, Operation};
use crate::nn::parameter::ParameterStore;
use crate::nn::parameter_spec::{BufferId, Init, ParameterId, ParameterSpec};
use crate::nn::shape::Shape;
use crate::nn::statistics::{BatchStatistics, reduce, values_per_channel};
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

fn times(a: &[f32], b: &[f32]) -> Vec<f32> {
    a.iter().zip(b).map(|(a, b)| a * b).collect()
}

impl RunningBuffers {
    /// Takes in a batch with `count` values for each channel. The running variance is the unbiased one.
    fn update(&self, batch: &BatchStatistics, count: usize, store: &mut ParameterStore) {
        let unbiasing = count as f64 / (count.max(2) - 1) as f64;
        let momentum = f64::from(self.momentum);
        for (buffer, values, factor) in
            [(self.mean, &batch.mean, 1.0), (self.variance, &batch.variance, unbiasing)]
        {
            for (running, &value) in store[buffer].iter_mut().zip(values) {
                *running =
                    ((1.0 - momentum) * f64::from(*running) + momentum * factor * f64::from(value)) as f32;
            }
        }
    }
}

impl BatchNorm {
    /// γ / √(variance + ε) for each channel.
    fn gain(&self, statistics: &BatchStatistics, store: &ParameterStore) -> Result<Vec<f32>> {
        Ok(times(&store[self.gamma].value.to_vec()?, &statistics.inverse_deviations(self.epsilon)))
    }

    fn statistics(&self, call: &ForwardCall) -> Result<BatchStatistics> {
        let x = call.input(0);
        match (call.normalization, &self.running) {
            (Normalization::Batch, _) => {
                let sums = match &call.inputs[0].sums {
                    Some(sums) => sums,
                    None => &reduce(call.pass, x, Reduction::Squares)?,
                };
                BatchStatistics::of(call.pass, x, sums, self.epsilon)
            }
            (Normalization::Repeat(statistics), _) => Ok(statistics.clone()),
            (Normalization::Fixed(_), Some(running)) => Ok(BatchStatistics::given(
                call.store[running.mean].clone(),
                call.store[running.variance].clone(),
            )),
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

    fn delta_reduction<'a>(
        &'a self,
        x: Option<&'a QTensor>,
        statistics: Option<&'a BatchStatistics>,
    ) -> Option<Reduction<'a>> {
        Some(Reduction::Products { x: x?, centre: &statistics?.mean })
    }

    fn forward<'a>(&'a self, call: ForwardCall<'a>) -> Result<Forward<'a>> {
        let statistics = self.statistics(&call)?;
        let affine = Affine {
            centre: statistics.mean.clone(),
            gain: self.gain(&statistics, call.store)?,
            offset: call.store[self.beta].value.to_vec()?,
        };
        let forward = Forward::by(move |epilogue| {
            call.pass
                .engine
                .elementwise(Elementwise::Normalize { x: call.input(0), affine: &affine }, epilogue)
        });
        Ok(Forward { statistics: Some(statistics), ..forward })
    }

    /// With x̂ the normalized input, dx = gain · (δ − mean(δ) − x̂ · mean(δ · x̂)). All but the first term is an
    /// affine function of x.
    fn backward<'a>(
        &'a self,
        call: BackwardCall<'a>,
        store: &mut ParameterStore,
    ) -> Result<Vec<InputDelta<'a>>> {
        let x = call.inputs[0];
        let count = values_per_channel(call.pass, x)?;
        let statistics = call.statistics.context("the forward pass kept no statistics")?;
        let inverse_deviations = statistics.inverse_deviations(self.epsilon);
        let gain = self.gain(statistics, store)?;

        let sums = call.delta_sums(Reduction::Products { x, centre: &statistics.mean })?;
        let beta_gradient = sums.values();
        let gamma_gradient = times(&statistics.centred_products(&sums, count)?, &inverse_deviations);
        let mean_term = |sums: &[f32]| {
            Vec::from_iter(gain.iter().zip(sums).map(|(gain, sum)| -gain * sum / count as f32))
        };
        let correction = Affine {
            centre: statistics.mean.clone(),
            gain: times(&mean_term(&gamma_gradient), &inverse_deviations),
            offset: mean_term(&beta_gradient),
        };

        if call.learns && self.is_trained {
            store[self.gamma].add_vector_gradient(gamma_gradient);
            store[self.beta].add_vector_gradient(beta_gradient);
        }
        if let Some(running) = self.running.as_ref().filter(|_| call.learns) {
            running.update(statistics, count, store);
        }
        Ok(vec![InputDelta::by(move |epilogue| {
            let gradient = Elementwise::NormalizeBackward {
                delta: &call.delta.tensor,
                gain: &gain,
                x,
                affine: &correction,
            };
            call.pass.engine.elementwise(gradient, epilogue)
        })])
    }
}
