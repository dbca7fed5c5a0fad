//! Inception-v3 as FID uses it: float32 inference, up to one of four feature maps.
//!
//! It is torchvision's network, except that average pools leave padding out of the divisor and the last
//! block pools by maximum.

use anyhow::{Result, ensure};
use candle_core::{Device, Tensor};

use crate::engine::{Activation, Engine, Epilogue, Pooling, QTensor, Window};

/// The height and width of the input, whose values lie in −1..1.
pub const SIDE: usize = 299;
/// The channels at the end of each stage.
pub const FEATURE_SIZES: [usize; 4] = [64, 192, 768, 2048];

const NORM_EPSILON: f64 = 1e-3;
const REDUCE: Window = Window::square(3, 2, 0);
const MAX_REDUCE: Layer = Layer::Pool(Pooling::Max, REDUCE);
const AVERAGE: Layer = Layer::Pool(Pooling::Average, same(3, 3));

enum Layer {
    /// Convolution to so many channels, batch norm and ReLU.
    Conv(&'static str, usize, Window),
    Pool(Pooling, Window),
    /// Branches from one input, whose outputs are joined along the channels. The name prefixes theirs.
    Mixed(&'static str, Vec<Vec<Layer>>),
}

use Layer::{Conv, Mixed};

/// A window that keeps the height and width.
const fn same(height: usize, width: usize) -> Window {
    Window::new([height, width], 1, [height / 2, width / 2])
}

fn stages() -> [Vec<Layer>; 4] {
    let shrink = Window::square(3, 1, 0);
    [
        vec![
            Conv("Conv2d_1a_3x3", 32, REDUCE),
            Conv("Conv2d_2a_3x3", 32, shrink),
            Conv("Conv2d_2b_3x3", 64, same(3, 3)),
            MAX_REDUCE,
        ],
        vec![Conv("Conv2d_3b_1x1", 80, same(1, 1)), Conv("Conv2d_4a_3x3", 192, shrink), MAX_REDUCE],
        vec![
            at_35("Mixed_5b.", 32),
            at_35("Mixed_5c.", 64),
            at_35("Mixed_5d.", 64),
            down_to_17("Mixed_6a."),
            at_17("Mixed_6b.", 128),
            at_17("Mixed_6c.", 160),
            at_17("Mixed_6d.", 160),
            at_17("Mixed_6e.", 192),
        ],
        vec![down_to_8("Mixed_7a."), at_8("Mixed_7b.", Pooling::Average), at_8("Mixed_7c.", Pooling::Max)],
    ]
}

fn at_35(name: &'static str, pooled: usize) -> Layer {
    let branches = vec![
        vec![Conv("branch1x1", 64, same(1, 1))],
        vec![Conv("branch5x5_1", 48, same(1, 1)), Conv("branch5x5_2", 64, same(5, 5))],
        vec![
            Conv("branch3x3dbl_1", 64, same(1, 1)),
            Conv("branch3x3dbl_2", 96, same(3, 3)),
            Conv("branch3x3dbl_3", 96, same(3, 3)),
        ],
        vec![AVERAGE, Conv("branch_pool", pooled, same(1, 1))],
    ];
    Mixed(name, branches)
}

fn down_to_17(name: &'static str) -> Layer {
    let branches = vec![
        vec![Conv("branch3x3", 384, REDUCE)],
        vec![
            Conv("branch3x3dbl_1", 64, same(1, 1)),
            Conv("branch3x3dbl_2", 96, same(3, 3)),
            Conv("branch3x3dbl_3", 96, REDUCE),
        ],
        vec![MAX_REDUCE],
    ];
    Mixed(name, branches)
}

fn at_17(name: &'static str, inner: usize) -> Layer {
    let branches = vec![
        vec![Conv("branch1x1", 192, same(1, 1))],
        vec![
            Conv("branch7x7_1", inner, same(1, 1)),
            Conv("branch7x7_2", inner, same(1, 7)),
            Conv("branch7x7_3", 192, same(7, 1)),
        ],
        vec![
            Conv("branch7x7dbl_1", inner, same(1, 1)),
            Conv("branch7x7dbl_2", inner, same(7, 1)),
            Conv("branch7x7dbl_3", inner, same(1, 7)),
            Conv("branch7x7dbl_4", inner, same(7, 1)),
            Conv("branch7x7dbl_5", 192, same(1, 7)),
        ],
        vec![AVERAGE, Conv("branch_pool", 192, same(1, 1))],
    ];
    Mixed(name, branches)
}

fn down_to_8(name: &'static str) -> Layer {
    let branches = vec![
        vec![Conv("branch3x3_1", 192, same(1, 1)), Conv("branch3x3_2", 320, REDUCE)],
        vec![
            Conv("branch7x7x3_1", 192, same(1, 1)),
            Conv("branch7x7x3_2", 192, same(1, 7)),
            Conv("branch7x7x3_3", 192, same(7, 1)),
            Conv("branch7x7x3_4", 192, REDUCE),
        ],
        vec![MAX_REDUCE],
    ];
    Mixed(name, branches)
}

fn at_8(name: &'static str, pooling: Pooling) -> Layer {
    let fork = |a, b| Mixed("", vec![vec![Conv(a, 384, same(1, 3))], vec![Conv(b, 384, same(3, 1))]]);
    let branches = vec![
        vec![Conv("branch1x1", 320, same(1, 1))],
        vec![Conv("branch3x3_1", 384, same(1, 1)), fork("branch3x3_2a", "branch3x3_2b")],
        vec![
            Conv("branch3x3dbl_1", 448, same(1, 1)),
            Conv("branch3x3dbl_2", 384, same(3, 3)),
            fork("branch3x3dbl_3a", "branch3x3dbl_3b"),
        ],
        vec![Layer::Pool(pooling, same(3, 3)), Conv("branch_pool", 192, same(1, 1))],
    ];
    Mixed(name, branches)
}

/// Gives the tensor with a key and a shape of PyTorch's, or `None` if there is no such key.
pub type Parameters<'a> = dyn FnMut(&str, &[usize]) -> Result<Option<Vec<f32>>> + 'a;

/// The first key that a set of weights lacks.
#[derive(Debug, thiserror::Error)]
#[error("it has no tensor `{0}`")]
pub struct Missing(String);

/// A layer with its weights.
enum Step {
    /// Batch norm is folded into the filter and the bias.
    Conv {
        filter: QTensor,
        bias: Vec<f32>,
        window: Window,
    },
    Pool(Pooling, Window),
    Mixed(Vec<Vec<Step>>),
}

pub struct Inception {
    steps: Vec<Step>,
    dims: usize,
}

impl Inception {
    /// Loads whole stages up to `dims` features. If the weights stop short of that, but have the first
    /// stage, the network ends early and the key that ended it comes with it.
    pub fn load(
        dims: usize,
        parameters: &mut Parameters,
        device: &Device,
    ) -> Result<(Self, Option<Missing>)> {
        let mut network = Self { steps: Vec::new(), dims: 0 };
        let mut loader = Loader { parameters, device, channels: 3 };
        for (stage, size) in stages().iter().zip(FEATURE_SIZES).filter(|&(_, size)| size <= dims) {
            match loader.chain("", stage) {
                Ok(steps) => network.steps.extend(steps),
                Err(error) if network.dims > 0 => return Ok((network, Some(error.downcast()?))),
                Err(error) => return Err(error),
            }
            network.dims = size;
        }
        Ok((network, None))
    }

    /// The channels of the last feature map.
    pub fn dims(&self) -> usize {
        self.dims
    }

    /// The last feature map.
    pub fn forward(&self, engine: &dyn Engine, images: &QTensor) -> Result<QTensor> {
        run(engine, &self.steps, images)
    }
}

fn run(engine: &dyn Engine, steps: &[Step], input: &QTensor) -> Result<QTensor> {
    steps.iter().try_fold(input.clone(), |x, step| match step {
        Step::Conv { filter, bias, window } => {
            let epilogue = Epilogue { bias: Some(bias), activation: Activation::Relu, ..Epilogue::default() };
            engine.conv(&x, filter, *window, &epilogue)?.tensor()
        }
        Step::Pool(pooling, window) => engine.pool(&x, *pooling, *window, &Epilogue::default())?.tensor(),
        Step::Mixed(branches) => {
            let outputs = branches.iter().map(|branch| Ok(run(engine, branch, &x)?.codes));
            QTensor::exact(Tensor::cat(&outputs.collect::<Result<Vec<_>>>()?, 3)?)
        }
    })
}

struct Loader<'a, 'b> {
    parameters: &'a mut Parameters<'b>,
    device: &'a Device,
    /// Of the next layer's input.
    channels: usize,
}

impl Loader<'_, '_> {
    fn chain(&mut self, prefix: &str, layers: &[Layer]) -> Result<Vec<Step>> {
        let step = |layer: &Layer| match *layer {
            Conv(name, outputs, window) => self.conv(&format!("{prefix}{name}"), outputs, window),
            Layer::Pool(pooling, window) => Ok(Step::Pool(pooling, window)),
            Mixed(name, ref branches) => self.mixed(&format!("{prefix}{name}"), branches),
        };
        layers.iter().map(step).collect()
    }

    fn mixed(&mut self, prefix: &str, branches: &[Vec<Layer>]) -> Result<Step> {
        let (inputs, mut outputs, mut loaded) = (self.channels, 0, Vec::new());
        for branch in branches {
            self.channels = inputs;
            loaded.push(self.chain(prefix, branch)?);
            outputs += self.channels;
        }
        self.channels = outputs;
        Ok(Step::Mixed(loaded))
    }

    fn conv(&mut self, name: &str, outputs: usize, window: Window) -> Result<Step> {
        let (inputs, [height, width]) = (std::mem::replace(&mut self.channels, outputs), window.size);
        let mut get = |part: &str, shape: &[usize]| -> Result<Vec<f32>> {
            let key = format!("{name}.{part}");
            Ok((self.parameters)(&key, shape)?.ok_or(Missing(key))?)
        };
        let weight = get("conv.weight", &[outputs, inputs, height, width])?;
        let (gamma, beta) = (get("bn.weight", &[outputs])?, get("bn.bias", &[outputs])?);
        let (mean, variance) = (get("bn.running_mean", &[outputs])?, get("bn.running_var", &[outputs])?);

        let gain: Vec<f64> = (0..outputs)
            .map(|o| f64::from(gamma[o]) / (f64::from(variance[o]) + NORM_EPSILON).sqrt())
            .collect();
        let bias: Vec<f32> =
            (0..outputs).map(|o| (f64::from(beta[o]) - gain[o] * f64::from(mean[o])) as f32).collect();
        let mut filter = Vec::with_capacity(weight.len());
        for tap in 0..window.taps() {
            for input in 0..inputs {
                let row = weight[input * window.taps() + tap..].iter().step_by(inputs * window.taps());
                filter.extend(row.zip(&gain).map(|(&weight, gain)| (f64::from(weight) * gain) as f32));
            }
        }
        ensure!(
            filter.iter().chain(&bias).all(|value| value.is_finite()),
            "`{name}` holds NaN, infinity or a negative variance"
        );
        let filter = QTensor::from_values(filter, [height, width, inputs, outputs], self.device)?;
        Ok(Step::Conv { filter, bias, window })
    }
}
