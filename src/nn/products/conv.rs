//! The three products of a convolution, a deconvolution or a linear layer.

use anyhow::Result;

use super::{Factor, Multiplication, Multiplier, OrdinaryKernel, Prepared};
use crate::engine::{CastForm, Contraction, Epilogue, Op, Output, QTensor, Window};
use crate::nn::division::GradientShare;
use crate::nn::pass::Pass;
use crate::nn::store::Kernel;
use crate::quant::{LayerKind, OperandKind, ProductKind, ProductPlan};

/// The engines' kernels of a convolution from an `input` to an `output`.
#[derive(Clone, Copy, PartialEq)]
enum ConvKernel {
    /// The input by the filter.
    Output,
    /// The output's delta by the filter.
    InputGradient,
    /// The input by the output's delta.
    FilterGradient,
}

/// One call of such a kernel, without its operands.
#[derive(Clone, Copy)]
struct ConvCall {
    kernel: ConvKernel,
    window: Window,
    input_shape: [usize; 4],
    outputs: usize,
    is_linear: bool,
}

/// A linear layer's features are ordered by channel, row and column, as PyTorch flattens them. `axes` are where a
/// tensor's four go for that, and they are then merged into `shape`.
fn flatten(pass: &Pass, x: &QTensor, axes: [usize; 4], shape: [usize; 4]) -> Result<QTensor> {
    pass.engine.run_exact(Op::Permute { x, axes })?.tensor()?.reshaped(shape)
}

/// The inverse of [`flatten`]: `x` is split into `shape`, whose axes then go to `axes`.
fn unflatten(pass: &Pass, x: &QTensor, shape: [usize; 4], axes: [usize; 4]) -> Result<QTensor> {
    pass.engine.run_exact(Op::Permute { x: &x.reshaped(shape)?, axes })?.tensor()
}

/// A weight is a filter of this `rank`.
fn factors_of(operands: &[(OperandKind, QTensor); 2], rank: usize) -> [Factor<'_>; 2] {
    operands.each_ref().map(|(kind, tensor)| Factor {
        kind: *kind,
        tensor,
        filter_rank: (*kind == OperandKind::Weight).then_some(rank),
    })
}

impl ConvCall {
    fn is_over_images(self) -> bool {
        self.is_linear && self.window.taps() > 1
    }

    /// The same for a linear layer whose images have been flattened.
    fn flat(self) -> Self {
        let [images, height, width, channels] = self.input_shape;
        Self { window: Window::POINT, input_shape: [images, 1, 1, height * width * channels], ..self }
    }

    /// Tells the dump of a plain product.
    fn dump(self, multiplier: Multiplier, product: ProductKind, factors: [Factor; 2]) -> Result<()> {
        let call = if self.is_over_images() { self.flat() } else { self };
        let shapes = factors.map(|factor| match factor.kind {
            OperandKind::Input if self.is_over_images() => call.input_shape,
            OperandKind::Weight if self.is_over_images() => [1, 1, call.input_shape[3], self.outputs],
            _ => factor.tensor.shape(),
        });
        multiplier.dump(&multiplier.plan(product), call.contraction()?.factors, factors, shapes)
    }

    fn run(self, pass: &Pass, left: &QTensor, right: &QTensor, epilogue: &Epilogue) -> Result<Output> {
        let engine = pass.engine;
        let [_, height, width, _] = self.input_shape;
        match self.kernel {
            ConvKernel::Output => {
                engine.run(Op::Conv { x: left, filter: right, window: self.window }, epilogue)
            }
            ConvKernel::InputGradient => engine.run(
                Op::ConvInputGradient {
                    delta: left,
                    filter: right,
                    window: self.window,
                    size: [height, width],
                },
                epilogue,
            ),
            ConvKernel::FilterGradient => match pass.gradient_share(left, right, self.window)? {
                Some(share) => engine.copy(&pass.add_up_gradients(vec![share])?[0], epilogue),
                None => engine.run(
                    Op::ConvFilterGradient {
                        x: &pass.whole(left)?,
                        delta: &pass.whole(right)?,
                        window: self.window,
                    },
                    epilogue,
                ),
            },
        }
    }

    fn contraction(self) -> Result<Contraction> {
        let Self { window, input_shape, outputs, .. } = self;
        let [images, height, width, inputs] = input_shape;
        match self.kernel {
            ConvKernel::Output => Contraction::conv(input_shape, outputs, window),
            ConvKernel::InputGradient => Contraction::conv_input_gradient(input_shape, outputs, window),
            // A linear layer sums over all the batch's tokens in their order, as if each were an image.
            ConvKernel::FilterGradient if self.is_linear => {
                Contraction::conv_filter_gradient([images * height * width, 1, 1, inputs], outputs, window)
            }
            ConvKernel::FilterGradient => Contraction::conv_filter_gradient(input_shape, outputs, window),
        }
    }

    /// The sums of a product that is not plain.
    fn multiply(
        self,
        multiplier: Multiplier,
        product: ProductKind,
        factors: [Factor; 2],
        start: Option<&QTensor>,
    ) -> Result<QTensor> {
        if self.is_over_images() {
            return self.multiply_flattened(multiplier, product, factors);
        }
        let ordinary: OrdinaryKernel =
            &|left, right, epilogue| self.run(multiplier.pass, left, right, epilogue);
        multiplier.multiply(Multiplication {
            start,
            ..self.multiplication(multiplier.plan(product), factors, ordinary)?
        })
    }

    /// As [`Self::multiply`], but leaves to the caller what [`Self::run`] can sum.
    fn prepare(self, multiplier: Multiplier, product: ProductKind, factors: [Factor; 2]) -> Result<Prepared> {
        if self.is_over_images() {
            return self.multiply_flattened(multiplier, product, factors).map(Prepared::Sums);
        }
        let ordinary: OrdinaryKernel =
            &|left, right, epilogue| self.run(multiplier.pass, left, right, epilogue);
        multiplier.prepare(self.multiplication(multiplier.plan(product), factors, ordinary)?)
    }

    fn multiplication<'a>(
        self,
        plan: ProductPlan,
        factors: [Factor<'a>; 2],
        ordinary: OrdinaryKernel<'a>,
    ) -> Result<Multiplication<'a>> {
        Ok(Multiplication {
            plan,
            factors,
            contraction: self.contraction()?,
            ordinary: Some(ordinary),
            start: None,
        })
    }

    /// As [`Self::multiply`], for a linear layer over whole images.
    fn multiply_flattened(
        self,
        multiplier: Multiplier,
        product: ProductKind,
        factors: [Factor; 2],
    ) -> Result<QTensor> {
        let [images, height, width, channels] = self.input_shape;
        let features = height * width * channels;
        let flat = |factor: Factor| match factor.kind {
            OperandKind::Input => {
                flatten(multiplier.pass, factor.tensor, [0, 3, 1, 2], [images, 1, 1, features])
            }
            OperandKind::Weight => {
                flatten(multiplier.pass, factor.tensor, [2, 0, 1, 3], [1, 1, features, self.outputs])
            }
            OperandKind::Delta => Ok(factor.tensor.clone()),
        };
        let [left, right] = factors;
        let flat_factors =
            [Factor { tensor: &flat(left)?, ..left }, Factor { tensor: &flat(right)?, ..right }];
        let sums = self.flat().multiply(multiplier, product, flat_factors, None)?;
        match self.kernel {
            ConvKernel::Output => Ok(sums),
            ConvKernel::InputGradient => {
                unflatten(multiplier.pass, &sums, [images, channels, height, width], [0, 2, 3, 1])
            }
            ConvKernel::FilterGradient => {
                unflatten(multiplier.pass, &sums, [channels, height, width, self.outputs], [1, 2, 0, 3])
            }
        }
    }
}

/// How a layer with weights multiplies.
#[derive(Clone, Copy)]
pub struct ConvMultiplier {
    pub window: Window,
    /// A deconvolution is the input gradient of a convolution with the same filter, and the reverse.
    pub is_transposed: bool,
    /// Whether its weights are a matrix. That decides how its sums are ordered and cut into blocks.
    pub is_linear: bool,
}

impl ConvMultiplier {
    /// The call that takes one of the layer's products, when its input and its filter have these shapes.
    fn call(self, product: ProductKind, [x, filter]: [[usize; 4]; 2]) -> ConvCall {
        let kernel = match (product, self.is_transposed) {
            (ProductKind::Forward, false) | (ProductKind::InputGradient, true) => ConvKernel::Output,
            (ProductKind::Forward, true) | (ProductKind::InputGradient, false) => ConvKernel::InputGradient,
            (ProductKind::WeightGradient, _) => ConvKernel::FilterGradient,
        };
        let [.., filter_inputs, outputs] = filter;
        let mut input_shape @ [images, height, width, _] = x;
        if self.is_transposed {
            let [height, width] = self.window.input([height, width]);
            input_shape = [images, height, width, filter_inputs * self.window.groups];
        }
        ConvCall { kernel, window: self.window, input_shape, outputs, is_linear: self.is_linear }
    }

    /// Whether the kernel takes the product's operands in the reverse of their usual order.
    fn is_reversed(self, product: ProductKind) -> bool {
        self.is_transposed && product == ProductKind::WeightGradient
    }

    /// One of a product's operands, as the multiplier gets it. `shapes` are those of the layer's input and filter.
    pub fn operand(
        self,
        multiplier: Multiplier,
        product: ProductKind,
        shapes: [[usize; 4]; 2],
        factor: Factor,
    ) -> Result<QTensor> {
        let side = usize::from((product.operands()[1] == factor.kind) != self.is_reversed(product));
        let axis = self.call(product, shapes).contraction()?.sides[side].axis;
        Ok(multiplier.operand(&multiplier.plan(product), factor, axis, CastForm::Values)?.values)
    }

    /// A product's sums, in float32. The `operands` are in their usual order.
    pub fn sums(
        self,
        multiplier: Multiplier,
        product: ProductKind,
        shapes: [[usize; 4]; 2],
        operands: [&QTensor; 2],
    ) -> Result<QTensor> {
        let mut factors = [0, 1].map(|side| Factor::batch(product.operands()[side], operands[side]));
        if self.is_reversed(product) {
            factors.reverse();
        }
        self.call(product, shapes).multiply(multiplier, product, factors, None)
    }

    /// `operands` are the left and the right one of `call`. Holding a tensor shares its codes.
    fn kernel<'a>(
        self,
        multiplier: Multiplier<'a>,
        product: ProductKind,
        call: ConvCall,
        operands: [(OperandKind, &QTensor); 2],
    ) -> Kernel<'a> {
        let operands = operands.map(|(kind, tensor)| (kind, tensor.clone()));
        let rank = if self.is_linear { 2 } else { 4 };
        if !multiplier.is_plain(product) {
            return multiplier.fused_kernel(
                move || call.prepare(multiplier, product, factors_of(&operands, rank)),
                move |left, right, epilogue| call.run(multiplier.pass, left, right, epilogue),
            );
        }
        Box::new(move |epilogue| {
            let factors @ [left, right] = factors_of(&operands, rank);
            if multiplier.pass.dump.is_some() {
                call.dump(multiplier, product, factors)?;
                multiplier.pass.dump_epilogue(epilogue)?;
            }
            call.run(multiplier.pass, left.tensor, right.tensor, epilogue)
        })
    }

    /// The layer's output.
    pub fn forward<'a>(
        self,
        multiplier: Multiplier<'a>,
        x: &QTensor,
        filter: &QTensor,
    ) -> Result<Kernel<'a>> {
        let product = ProductKind::Forward;
        let operands = [(OperandKind::Input, x), (OperandKind::Weight, filter)];
        Ok(self.kernel(multiplier, product, self.call(product, [x.shape(), filter.shape()]), operands))
    }

    /// The delta of the input `x`, of which only the shape is read.
    pub fn input_gradient<'a>(
        self,
        multiplier: Multiplier<'a>,
        x: &QTensor,
        filter: &QTensor,
        delta: &QTensor,
    ) -> Result<Kernel<'a>> {
        let product = ProductKind::InputGradient;
        let operands = [(OperandKind::Delta, delta), (OperandKind::Weight, filter)];
        Ok(self.kernel(multiplier, product, self.call(product, [x.shape(), filter.shape()]), operands))
    }

    /// This rank's part of the filter's gradient, if the ranks can add that up later with others.
    pub(in crate::nn) fn weight_gradient_share(
        self,
        multiplier: Multiplier,
        x: &QTensor,
        delta: &QTensor,
    ) -> Result<Option<GradientShare>> {
        if multiplier.pass.ranks.is_alone()
            || multiplier.pass.dump.is_some()
            || !multiplier.is_plain(ProductKind::WeightGradient)
        {
            return Ok(None);
        }
        let (x, delta) = if self.is_transposed { (delta, x) } else { (x, delta) };
        multiplier.pass.gradient_share(x, delta, self.window)
    }

    /// The gradient of the `filter`, of which only the shape is read, summed over the batch.
    pub fn weight_gradient<'a>(
        self,
        multiplier: Multiplier<'a>,
        x: &QTensor,
        filter: &QTensor,
        delta: &QTensor,
    ) -> Result<Kernel<'a>> {
        let product = ProductKind::WeightGradient;
        let mut operands = [(OperandKind::Input, x), (OperandKind::Delta, delta)];
        if self.is_reversed(product) {
            operands.reverse();
        }
        Ok(self.kernel(multiplier, product, self.call(product, [x.shape(), filter.shape()]), operands))
    }
}

/// `start` + A · B, as the forward product of a linear layer of this name. A is `[rows, 1, 1, terms]`, B is
/// `[1, 1, terms, columns]`, and the result `[rows, 1, 1, columns]`.
pub fn matrix_product(
    pass: &Pass,
    layer: &str,
    a: &QTensor,
    b: &QTensor,
    start: Option<&QTensor>,
) -> Result<QTensor> {
    let linear = ConvMultiplier { window: Window::POINT, is_transposed: false, is_linear: true };
    let multiplier = Multiplier { pass, layer, layer_kind: LayerKind::Inner };
    let factors = [Factor::batch(OperandKind::Input, a), Factor::batch(OperandKind::Weight, b)];
    linear.call(ProductKind::Forward, [a.shape(), b.shape()]).multiply(
        multiplier,
        ProductKind::Forward,
        factors,
        start,
    )
}
