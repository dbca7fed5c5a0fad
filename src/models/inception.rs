//! Inception-v3 as FID uses it: float32 inference, up to one of four feature maps.
//!
//! It is torchvision's network, except that average pools leave padding out of the divisor and the last
//! block pools by maximum.

use anyhow::{Result, ensure};

use crate::engine::{Activation, Engine, Pooling, Window};
use crate::nn::{Float32Network, GraphBuilder, Init, Shape, ValueId};

/// The height and width of the input, whose values lie in −1..1.
pub const SIDE: usize = 299;
/// The channels at the end of each stage.
pub const FEATURE_SIZES: [usize; 4] = [64, 192, 768, 2048];

const NORM_EPSILON: f64 = 1e-3;
/// Roughly halves the height and width.
const REDUCE: Window = Window::square(3, 2, 0);
const UNPADDED: Window = Window::square(3, 1, 0);

/// A window that keeps the height and width.
const fn same(height: usize, width: usize) -> Window {
    Window::new([height, width], 1, [height / 2, width / 2])
}

/// Gives the tensor with a key and a shape of PyTorch's, or `None` if there is no such key.
pub type Parameters<'a> = dyn FnMut(&str, &[usize]) -> Result<Option<Vec<f32>>> + 'a;

/// The first key that a set of weights lacks.
#[derive(Debug, thiserror::Error)]
#[error("it has no tensor `{0}`")]
pub struct Missing(String);

/// Loads whole stages up to `dims` features. If the weights stop short of that, but have the first stage, the
/// network ends early and the key that ended it comes with it.
pub fn load(
    dims: usize,
    parameters: &mut Parameters,
    engine: &dyn Engine,
) -> Result<(Float32Network, Option<Missing>)> {
    let mut builder = Builder { graph: GraphBuilder::new(Shape::image(SIDE)), parameters };
    let mut features = GraphBuilder::INPUT;
    let mut missing = None;
    for stage in 0..FEATURE_SIZES.iter().filter(|&&size| size <= dims).count() {
        let whole_stages = builder.graph.clone();
        match builder.stage(stage, features) {
            Ok(output) => features = output,
            Err(error) if stage == 0 => return Err(error),
            Err(error) => {
                missing = Some(error.downcast()?);
                builder.graph = whole_stages;
                break;
            }
        }
    }
    Ok((Float32Network::new(builder.graph.finish(features)?, engine)?, missing))
}

/// A convolution's name, its output channels and its window.
type Conv = (&'static str, usize, Window);

/// Reads each layer's weights as it adds the layer. Their digest follows that order, so it must stay.
struct Builder<'a, 'b> {
    graph: GraphBuilder,
    parameters: &'a mut Parameters<'b>,
}

impl Builder<'_, '_> {
    fn stage(&mut self, stage: usize, x: ValueId) -> Result<ValueId> {
        match stage {
            0 => {
                let stem = [
                    ("Conv2d_1a_3x3", 32, REDUCE),
                    ("Conv2d_2a_3x3", 32, UNPADDED),
                    ("Conv2d_2b_3x3", 64, same(3, 3)),
                ];
                let x = self.chain("", x, &stem)?;
                self.graph.pool("maxpool1", x, Pooling::Max, REDUCE)
            }
            1 => {
                let x = self.chain(
                    "",
                    x,
                    &[("Conv2d_3b_1x1", 80, same(1, 1)), ("Conv2d_4a_3x3", 192, UNPADDED)],
                )?;
                self.graph.pool("maxpool2", x, Pooling::Max, REDUCE)
            }
            2 => {
                let x = self.block_at_35("Mixed_5b.", x, 32)?;
                let x = self.block_at_35("Mixed_5c.", x, 64)?;
                let x = self.block_at_35("Mixed_5d.", x, 64)?;
                let x = self.reduction_to_17("Mixed_6a.", x)?;
                let x = self.block_at_17("Mixed_6b.", x, 128)?;
                let x = self.block_at_17("Mixed_6c.", x, 160)?;
                let x = self.block_at_17("Mixed_6d.", x, 160)?;
                self.block_at_17("Mixed_6e.", x, 192)
            }
            _ => {
                let x = self.reduction_to_8("Mixed_7a.", x)?;
                let x = self.block_at_8("Mixed_7b.", x, Pooling::Average)?;
                self.block_at_8("Mixed_7c.", x, Pooling::Max)
            }
        }
    }

    fn block_at_35(&mut self, block: &str, x: ValueId, pooled_outputs: usize) -> Result<ValueId> {
        let double_3x3 = [
            ("branch3x3dbl_1", 64, same(1, 1)),
            ("branch3x3dbl_2", 96, same(3, 3)),
            ("branch3x3dbl_3", 96, same(3, 3)),
        ];
        let branches = [
            self.chain(block, x, &[("branch1x1", 64, same(1, 1))])?,
            self.chain(block, x, &[("branch5x5_1", 48, same(1, 1)), ("branch5x5_2", 64, same(5, 5))])?,
            self.chain(block, x, &double_3x3)?,
            self.pooled_branch(block, x, Pooling::Average, pooled_outputs)?,
        ];
        self.graph.concat(&format!("{block}concat"), &branches)
    }

    fn reduction_to_17(&mut self, block: &str, x: ValueId) -> Result<ValueId> {
        let double_3x3 = [
            ("branch3x3dbl_1", 64, same(1, 1)),
            ("branch3x3dbl_2", 96, same(3, 3)),
            ("branch3x3dbl_3", 96, REDUCE),
        ];
        let branches = [
            self.chain(block, x, &[("branch3x3", 384, REDUCE)])?,
            self.chain(block, x, &double_3x3)?,
            self.graph.pool(&format!("{block}pool"), x, Pooling::Max, REDUCE)?,
        ];
        self.graph.concat(&format!("{block}concat"), &branches)
    }

    fn block_at_17(&mut self, block: &str, x: ValueId, inner: usize) -> Result<ValueId> {
        let single_7x7 = [
            ("branch7x7_1", inner, same(1, 1)),
            ("branch7x7_2", inner, same(1, 7)),
            ("branch7x7_3", 192, same(7, 1)),
        ];
        let double_7x7 = [
            ("branch7x7dbl_1", inner, same(1, 1)),
            ("branch7x7dbl_2", inner, same(7, 1)),
            ("branch7x7dbl_3", inner, same(1, 7)),
            ("branch7x7dbl_4", inner, same(7, 1)),
            ("branch7x7dbl_5", 192, same(1, 7)),
        ];
        let branches = [
            self.chain(block, x, &[("branch1x1", 192, same(1, 1))])?,
            self.chain(block, x, &single_7x7)?,
            self.chain(block, x, &double_7x7)?,
            self.pooled_branch(block, x, Pooling::Average, 192)?,
        ];
        self.graph.concat(&format!("{block}concat"), &branches)
    }

    fn reduction_to_8(&mut self, block: &str, x: ValueId) -> Result<ValueId> {
        let deep = [
            ("branch7x7x3_1", 192, same(1, 1)),
            ("branch7x7x3_2", 192, same(1, 7)),
            ("branch7x7x3_3", 192, same(7, 1)),
            ("branch7x7x3_4", 192, REDUCE),
        ];
        let branches = [
            self.chain(block, x, &[("branch3x3_1", 192, same(1, 1)), ("branch3x3_2", 320, REDUCE)])?,
            self.chain(block, x, &deep)?,
            self.graph.pool(&format!("{block}pool"), x, Pooling::Max, REDUCE)?,
        ];
        self.graph.concat(&format!("{block}concat"), &branches)
    }

    fn block_at_8(&mut self, block: &str, x: ValueId, pooling: Pooling) -> Result<ValueId> {
        let point = self.chain(block, x, &[("branch1x1", 320, same(1, 1))])?;
        let single = self.chain(block, x, &[("branch3x3_1", 384, same(1, 1))])?;
        let single_across = self.chain(block, single, &[("branch3x3_2a", 384, same(1, 3))])?;
        let single_down = self.chain(block, single, &[("branch3x3_2b", 384, same(3, 1))])?;
        let double = self.chain(
            block,
            x,
            &[("branch3x3dbl_1", 448, same(1, 1)), ("branch3x3dbl_2", 384, same(3, 3))],
        )?;
        let double_across = self.chain(block, double, &[("branch3x3dbl_3a", 384, same(1, 3))])?;
        let double_down = self.chain(block, double, &[("branch3x3dbl_3b", 384, same(3, 1))])?;
        let pooled = self.pooled_branch(block, x, pooling, 192)?;
        let branches = [point, single_across, single_down, double_across, double_down, pooled];
        self.graph.concat(&format!("{block}concat"), &branches)
    }

    fn pooled_branch(
        &mut self,
        block: &str,
        x: ValueId,
        pooling: Pooling,
        outputs: usize,
    ) -> Result<ValueId> {
        let pooled = self.graph.pool(&format!("{block}pool"), x, pooling, same(3, 3))?;
        self.chain(block, pooled, &[("branch_pool", outputs, same(1, 1))])
    }

    /// One convolution after another, each named after `prefix`.
    fn chain(&mut self, prefix: &str, mut x: ValueId, convolutions: &[Conv]) -> Result<ValueId> {
        for &(name, outputs, window) in convolutions {
            x = self.conv(&format!("{prefix}{name}"), x, outputs, window)?;
        }
        Ok(x)
    }

    /// A convolution, batch norm and ReLU. Batch norm is folded into the filter and a bias.
    fn conv(&mut self, name: &str, x: ValueId, outputs: usize, window: Window) -> Result<ValueId> {
        let inputs = self.graph.shape(x).channels;
        let [height, width] = window.size;
        let mut read = |part: &str, shape: &[usize]| -> Result<Vec<f32>> {
            let key = format!("{name}.{part}");
            Ok((self.parameters)(&key, shape)?.ok_or(Missing(key))?)
        };
        let mut filter = read("conv.weight", &[outputs, inputs, height, width])?;
        let gamma = read("bn.weight", &[outputs])?;
        let beta = read("bn.bias", &[outputs])?;
        let mean = read("bn.running_mean", &[outputs])?;
        let variance = read("bn.running_var", &[outputs])?;

        let mut bias = Vec::with_capacity(outputs);
        for (output, weights) in filter.chunks_mut(inputs * window.taps()).enumerate() {
            let gain = f64::from(gamma[output]) / (f64::from(variance[output]) + NORM_EPSILON).sqrt();
            weights.iter_mut().for_each(|weight| *weight = (f64::from(*weight) * gain) as f32);
            bias.push((f64::from(beta[output]) - gain * f64::from(mean[output])) as f32);
        }
        ensure!(
            filter.iter().chain(&bias).all(|value| value.is_finite()),
            "`{name}` holds NaN, infinity or a negative variance"
        );
        let filter = self.graph.filter(name, x, window, outputs, &Init::values(filter));
        let bias = self.graph.bias(name, outputs, &Init::values(bias));
        let x = self.graph.conv_with(name, x, window, filter, Some(bias))?;
        self.graph.activate(x, Activation::Relu)
    }
}
