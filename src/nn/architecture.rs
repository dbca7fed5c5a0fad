//! A network as a list of layers, before it has any tensors.

use anyhow::Result;

use crate::engine::{Activation, Pooling, Window};
use crate::quant::Role;

#[derive(Clone, Copy, Debug)]
pub enum Init {
    Constant(f32),
    /// With this standard deviation.
    Normal(f32),
    /// Normal(0, √(2 / fan-in)).
    Kaiming,
    /// In ± this.
    Uniform(f32),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ConvKind {
    Plain,
    Transposed,
    /// A window over the whole input.
    Linear,
}

#[derive(Clone, Copy, Debug)]
pub enum Operation {
    Conv {
        kind: ConvKind,
        window: Window,
        init: Init,
        bias: Option<f32>,
    },
    BatchNorm {
        epsilon: f32,
    },
    Pool {
        pooling: Pooling,
        window: Window,
    },
    /// Not inverted: evaluation multiplies by `keep` instead.
    Dropout {
        keep: f32,
    },
}

/// A tensor of the forward pass: 0 is the input, and i + 1 the output of layer i.
pub type Value = usize;

#[derive(Clone, Debug)]
pub struct Layer {
    pub name: String,
    pub operation: Operation,
    pub input: Value,
    /// Added to the result. It must have no activation, and no later layer may read it.
    pub shortcut: Option<Value>,
    pub activation: Activation,
}

/// A parameter before it has values.
pub struct Blueprint {
    pub tensor: &'static str,
    pub role: Role,
    pub shape: [usize; 4],
    pub init: Init,
}

/// Each method that adds a layer feeds it the previous one's output, unless [`Self::from`] says otherwise.
#[derive(Clone, Debug)]
pub struct Architecture {
    pub layers: Vec<Layer>,
    /// Height, width and channels of each [`Value`].
    pub shapes: Vec<[usize; 3]>,
    next_input: Value,
}

impl Architecture {
    pub fn new(input: [usize; 3]) -> Self {
        Self { layers: Vec::new(), shapes: vec![input], next_input: 0 }
    }

    /// What the next layer will read.
    pub fn current(&self) -> Value {
        self.next_input
    }

    pub fn from(&mut self, value: Value) -> &mut Self {
        self.next_input = value;
        self
    }

    fn size(&self) -> [usize; 2] {
        let [height, width, _] = self.shapes[self.next_input];
        [height, width]
    }

    fn channels(&self) -> usize {
        self.shapes[self.next_input][2]
    }

    fn push(
        &mut self,
        name: &str,
        operation: Operation,
        [height, width]: [usize; 2],
        channels: usize,
    ) -> &mut Self {
        let (name, input) = (name.to_owned(), self.next_input);
        self.layers.push(Layer { name, operation, input, shortcut: None, activation: Activation::Identity });
        self.shapes.push([height, width, channels]);
        self.from(self.layers.len())
    }

    pub fn conv(&mut self, name: &str, window: Window, outputs: usize, init: Init) -> Result<&mut Self> {
        let operation = Operation::Conv { kind: ConvKind::Plain, window, init, bias: None };
        Ok(self.push(name, operation, window.output(self.size())?, outputs))
    }

    pub fn deconv(&mut self, name: &str, window: Window, outputs: usize, init: Init) -> &mut Self {
        let operation = Operation::Conv { kind: ConvKind::Transposed, window, init, bias: None };
        self.push(name, operation, window.input(self.size()), outputs)
    }

    fn whole_window(&self) -> Window {
        Window { size: self.size(), ..Window::POINT }
    }

    pub fn linear(&mut self, name: &str, outputs: usize, init: Init) -> &mut Self {
        let operation =
            Operation::Conv { kind: ConvKind::Linear, window: self.whole_window(), init, bias: None };
        self.push(name, operation, [1, 1], outputs)
    }

    pub fn batch_norm(&mut self, name: &str, epsilon: f32) -> &mut Self {
        self.push(name, Operation::BatchNorm { epsilon }, self.size(), self.channels())
    }

    pub fn pool(&mut self, name: &str, pooling: Pooling, window: Window) -> Result<&mut Self> {
        Ok(self.push(name, Operation::Pool { pooling, window }, window.output(self.size())?, self.channels()))
    }

    pub fn global_average(&mut self, name: &str) -> Result<&mut Self> {
        self.pool(name, Pooling::Average, self.whole_window())
    }

    pub fn dropout(&mut self, name: &str, keep: f32) -> &mut Self {
        self.push(name, Operation::Dropout { keep }, self.size(), self.channels())
    }

    fn amend(&mut self, change: impl FnOnce(&mut Layer)) -> &mut Self {
        self.layers.last_mut().map(change);
        self
    }

    /// Gives the last layer, a convolution, a bias that starts at `start`.
    pub fn bias(&mut self, start: f32) -> &mut Self {
        self.amend(|layer| {
            if let Operation::Conv { bias, .. } = &mut layer.operation {
                *bias = Some(start);
            }
        })
    }

    pub fn activation(&mut self, activation: Activation) -> &mut Self {
        self.amend(|layer| layer.activation = activation)
    }

    pub fn plus(&mut self, shortcut: Value) -> &mut Self {
        self.amend(|layer| layer.shortcut = Some(shortcut))
    }

    /// The parameters of layer `index`.
    pub fn blueprints(&self, index: usize) -> Vec<Blueprint> {
        let layer = &self.layers[index];
        let (inputs, outputs) = (self.shapes[layer.input][2], self.shapes[index + 1][2]);
        let vector = |tensor, role, start| Blueprint {
            tensor,
            role,
            shape: [1, 1, 1, outputs],
            init: Init::Constant(start),
        };
        match layer.operation {
            Operation::Conv { kind, window: Window { size: [height, width], .. }, init, bias } => {
                // A deconvolution holds the filter of the convolution whose gradient it is.
                let (inputs, outputs) =
                    if kind == ConvKind::Transposed { (outputs, inputs) } else { (inputs, outputs) };
                let weight = Blueprint {
                    tensor: "weight",
                    role: Role::Weight,
                    shape: [height, width, inputs, outputs],
                    init,
                };
                std::iter::once(weight).chain(bias.map(|start| vector("bias", Role::Weight, start))).collect()
            }
            Operation::BatchNorm { .. } => {
                vec![vector("gamma", Role::Norm, 1.0), vector("beta", Role::Norm, 0.0)]
            }
            Operation::Pool { .. } | Operation::Dropout { .. } => Vec::new(),
        }
    }

    pub fn parameter_count(&self) -> u64 {
        let blueprints = (0..self.layers.len()).flat_map(|index| self.blueprints(index));
        blueprints.map(|blueprint| blueprint.shape.iter().product::<usize>() as u64).sum()
    }

    /// Stored values for each image.
    pub fn activation_count(&self) -> u64 {
        self.shapes.iter().map(|shape| shape.iter().product::<usize>() as u64).sum()
    }

    /// Each layer with each role that its tensors have.
    pub fn roles(&self) -> impl Iterator<Item = (&str, Role)> {
        self.layers.iter().flat_map(|layer| {
            let own: &[Role] = match layer.operation {
                Operation::Conv { .. } => &[Role::Weight, Role::Gradient, Role::State],
                Operation::BatchNorm { .. } => &[Role::Norm],
                _ => &[],
            };
            [Role::Activation, Role::Delta].iter().chain(own).map(|&role| (layer.name.as_str(), role))
        })
    }
}
