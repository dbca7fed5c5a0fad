//! Where a layer's products meet the rules for them. Every product reaches the engine through here.
//!
//! A *plain* product hands its stored tensors to an ordinary kernel, with the epilogue fused. Any other product
//! transforms and casts each operand, sums them to a float32 tensor, and takes that through the epilogue afterwards.

mod attention;
mod conv;
mod operand;

use std::cell::OnceCell;

use anyhow::{Context, Result};

pub use self::conv::{ConvMultiplier, matrix_product};
use super::dump::{DumpedOperand, DumpedProduct};
use super::pass::Pass;
use super::sites::Observation;
use super::store::Kernel;
use crate::engine::{Contraction, Epilogue, Factors, MatMul, Op, Operand, Output, QTensor};
use crate::format::{Accumulator, Adder};
use crate::quant::{LayerKind, OperandKind, ProductKind, ProductPlan, Role};
use crate::support::error::usage;

/// One of the two stored tensors of a product.
#[derive(Clone, Copy)]
pub struct Factor<'a> {
    pub kind: OperandKind,
    pub tensor: &'a QTensor,
    /// If it is a filter, how many dimensions PyTorch gives it.
    pub filter_rank: Option<usize>,
}

impl<'a> Factor<'a> {
    /// An activation or a delta.
    pub fn batch(kind: OperandKind, tensor: &'a QTensor) -> Self {
        Self { kind, tensor, filter_rank: None }
    }
}

/// The kernel that takes a product under the accumulator `auto`, given its left and right operand.
pub type OrdinaryKernel<'a> = &'a dyn Fn(&QTensor, &QTensor, &Epilogue) -> Result<Output>;

/// A product that is not plain.
pub struct Multiplication<'a> {
    pub plan: ProductPlan,
    /// In the order of the contraction's sides.
    pub factors: [Factor<'a>; 2],
    pub contraction: Contraction,
    /// Without one, `auto` sums term by term in float32.
    pub ordinary: Option<OrdinaryKernel<'a>>,
    /// What the sums start from.
    pub start: Option<&'a QTensor>,
}

/// Takes one layer's products in one pass.
#[derive(Clone, Copy)]
pub struct Multiplier<'a> {
    pub pass: &'a Pass<'a>,
    pub layer: &'a str,
    pub layer_kind: LayerKind,
}

impl<'a> Multiplier<'a> {
    pub fn plan(&self, product: ProductKind) -> ProductPlan {
        self.pass.sites.rules().plan_product(self.layer, self.layer_kind, product)
    }

    pub fn is_plain(&self, product: ProductKind) -> bool {
        let sites = self.pass.sites;
        // A dump needs attention's operands as tensors of their own. The other way gives the same bits.
        let is_taken_apart = self.pass.dump.is_some() && self.layer_kind == LayerKind::Attention;
        !is_taken_apart
            && !sites.measures_accumulator_bits()
            && (!sites.rules().has_product_rules() || self.plan(product).is_plain())
    }

    /// Tells the dump of a product, whose `operands` have been cast and are taken in these `shapes`.
    fn dump(
        &self,
        plan: &ProductPlan,
        factors: Factors,
        operands: [Factor; 2],
        shapes: [[usize; 4]; 2],
    ) -> Result<()> {
        let formats = plan.formats(operands.map(|operand| (operand.kind, operand.tensor.format)));
        let operand = |side: usize| {
            let Factor { kind, tensor, filter_rank } = operands[side];
            DumpedOperand {
                kind,
                format: formats[side],
                tensor: tensor.clone(),
                shape: shapes[side],
                filter_rank,
                write: None,
            }
        };
        let product = DumpedProduct {
            layer: self.layer.to_owned(),
            product: plan.product,
            usage: self.pass.usage.to_owned(),
            factors,
            operands: [0, 1].map(operand),
            accumulator: plan.accumulator(formats).unwrap_or_default(),
            factor: 1.0,
            afterwards: Default::default(),
            result: None,
        };
        self.pass.dump_product(product, operands.map(|operand| plan.cast(operand.kind).is_some()))
    }

    /// The product's sums, in float32.
    pub fn multiply(&self, multiplication: Multiplication) -> Result<QTensor> {
        let Multiplication { plan, factors, contraction, ordinary, start } = multiplication;
        let formats = plan.formats(factors.map(|factor| (factor.kind, factor.tensor.format)));
        let name = self.pass.site(self.layer, plan.product.name(), Role::Operand).text();
        let accumulator = plan.accumulator(formats).map_err(usage).with_context(|| format!("in {name}"))?;
        let is_auto = accumulator == Accumulator::AUTO;
        let is_measured =
            self.pass.sites.measures_accumulator_bits() && Accumulator::INT64.summation(formats).is_ok();

        let keeps_blocks = !is_auto || is_measured || self.pass.dump.is_some();
        let left = self.operand(&plan, factors[0], contraction.sides[0].axis, keeps_blocks)?;
        let right = self.operand(&plan, factors[1], contraction.sides[1].axis, keeps_blocks)?;
        if self.pass.dump.is_some() {
            let tensors = [&left.values, &right.values];
            let cast = [0, 1].map(|side| Factor { tensor: tensors[side], ..factors[side] });
            self.dump(&plan, contraction.factors, cast, tensors.map(QTensor::shape))?;
        }
        let sum_in = |model: Accumulator, operands: [&Operand; 2]| {
            let matmul = MatMul { contraction: &contraction, operands, accumulator: model, start };
            let mut output = self.pass.engine.run_exact(Op::MatMul(matmul))?;
            if let Some(statistics) = output.measured.take() {
                self.pass
                    .observe(Observation::IntegerSums { product: name.clone(), accumulator }, statistics);
            }
            output.tensor()
        };
        // An integer accumulator finds the bits that its sums need as it goes.
        if is_measured && !matches!(accumulator.adder, Adder::Integer { .. }) {
            sum_in(Accumulator { adder: Accumulator::INT64.adder, ..accumulator }, [&left, &right])?;
        }
        if !is_auto {
            return sum_in(accumulator, [&left, &right]);
        }
        match ordinary {
            Some(kernel) => {
                kernel(&left.values, &right.values, &Epilogue { add: start, ..Epilogue::default() })?.tensor()
            }
            None => {
                let is_exact = left.values.format.has_exact_sums() && right.values.format.has_exact_sums();
                let model = if is_exact { Accumulator::INT64 } else { Accumulator::FLOAT32 };
                let operands = [&left.values.into(), &right.values.into()];
                let matmul = MatMul { contraction: &contraction, operands, accumulator: model, start };
                self.pass.engine.run_exact(Op::MatMul(matmul))?.tensor()
            }
        }
    }

    /// A kernel that takes the result of `compute` through its epilogue. However often the kernel runs, `compute`
    /// runs once, so each operand's site is written once.
    pub fn kernel(self, compute: impl Fn() -> Result<QTensor> + 'a) -> Kernel<'a> {
        let computed = OnceCell::new();
        Box::new(move |epilogue| {
            let sums = match computed.get() {
                Some(sums) => sums,
                None => compute().map(|sums| computed.get_or_init(|| sums))?,
            };
            self.pass.dump_epilogue(epilogue)?;
            self.pass.engine.copy(sums, epilogue)
        })
    }
}
