//! Parameters and buffers as a graph declares them, before any engine holds their values.

use std::sync::Arc;

use anyhow::{Result, ensure};
use rayon::prelude::*;

use crate::quant::Role;
use crate::support::seed;

/// A parameter's place in its graph. Operations that hold the same one have tied weights.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ParameterId(pub(super) usize);

/// A buffer's place in its graph.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BufferId(pub(super) usize);

/// Where a parameter's first values come from.
#[derive(Clone)]
pub enum Init {
    Constant(f32),
    /// With this standard deviation.
    Normal(f32),
    /// Normal, with a standard deviation of √(2 / fan-in).
    Kaiming,
    /// In ± this.
    Uniform(f32),
    /// From this function, in PyTorch's order: outputs, inputs, height, width. It is called only when a
    /// network is made, so that describing a large one costs no memory.
    Given(Arc<dyn Fn() -> Result<Vec<f32>> + Send + Sync>),
}

impl Init {
    /// As [`Self::Given`], for values that are at hand.
    pub fn values(values: Vec<f32>) -> Self {
        Self::Given(Arc::new(move || Ok(values.clone())))
    }
}

#[derive(Clone)]
pub struct ParameterSpec {
    /// The name of the first node that uses it.
    pub layer: String,
    /// Such as `weight`, `bias`, `gamma` or `beta`.
    pub tensor: &'static str,
    pub role: Role,
    /// Height, width, inputs, outputs. A vector has only outputs.
    pub shape: [usize; 4],
    /// How many dimensions PyTorch gives it: 4 for a filter, 2 for a linear layer, 1 for a vector.
    pub rank: usize,
    pub init: Init,
}

/// Drawing fewer random values than this is not worth a task.
const VALUES_PER_TASK: usize = 1 << 12;

impl ParameterSpec {
    /// A convolution's filter.
    pub fn filter(layer: &str, shape: [usize; 4], init: Init) -> Self {
        Self { layer: layer.into(), tensor: "weight", role: Role::Weight, shape, rank: 4, init }
    }

    /// The weights of a linear layer that treats each pixel or token alone. PyTorch has `[outputs, inputs]`.
    pub fn matrix(layer: &str, tensor: &'static str, inputs: usize, outputs: usize, init: Init) -> Self {
        Self {
            layer: layer.into(),
            tensor,
            role: Role::Weight,
            shape: [1, 1, inputs, outputs],
            rank: 2,
            init,
        }
    }

    /// One value for each channel.
    pub fn vector(layer: &str, tensor: &'static str, role: Role, channels: usize, init: Init) -> Self {
        Self { layer: layer.into(), tensor, role, shape: [1, 1, 1, channels], rank: 1, init }
    }

    pub fn name(&self) -> String {
        format!("{}.{}", self.layer, self.tensor)
    }

    /// The role of its gradient or its optimizer's state, which is usually `role`. A norm's have its own.
    pub fn role_of_part(&self, role: Role) -> Role {
        if self.role == Role::Norm { Role::Norm } else { role }
    }

    pub fn count(&self) -> u64 {
        self.shape.iter().fold(1, |count, &size| count.saturating_mul(size as u64))
    }

    /// In the engines' order. They depend on the seed and the parameter's name alone.
    pub(super) fn initial_values(&self, seed: u64) -> Result<Vec<f32>> {
        let key = seed::key(seed, &self.name(), 0);
        let [height, width, inputs, outputs] = self.shape;
        let taps = height * width;
        let fan_in = taps * inputs;
        let count = fan_in * outputs;
        let each = |value: &(dyn Fn(usize) -> f32 + Sync)| {
            (0..count).into_par_iter().with_min_len(VALUES_PER_TASK).map(value).collect()
        };
        let normal = |deviation: f32| each(&|position| deviation * seed::normal(key, position));
        Ok(match &self.init {
            Init::Constant(value) => vec![*value; count],
            Init::Normal(deviation) => normal(*deviation),
            Init::Kaiming => normal((2.0 / fan_in as f32).sqrt()),
            Init::Uniform(limit) => each(&|position| limit * (2.0 * seed::uniforms(key, position)[0] - 1.0)),
            Init::Given(read) => {
                let given = read()?;
                ensure!(given.len() == count, "{} has {} values, not {count}", self.name(), given.len());
                each(&|position| {
                    let output = position % outputs;
                    let input = position / outputs % inputs;
                    let tap = position / outputs / inputs;
                    given[(output * inputs + input) * taps + tap]
                })
            }
        })
    }
}

/// One float32 for each channel, which a network keeps but no optimizer trains, such as a running mean.
#[derive(Clone)]
pub struct Buffer {
    pub name: String,
    pub values: Vec<f32>,
}
