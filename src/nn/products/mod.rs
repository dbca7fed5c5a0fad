//! Where a layer's products meet the rules for them. Every product reaches the engine through here.
//!
//! A *plain* product hands its stored tensors to an ordinary kernel, with the epilogue fused. Any other product
//! transforms and casts each operand, and gives those to the same kernel, or to a model of an accumulator.

mod attention;
mod conv;
mod operand;

use std::cell::OnceCell;

use anyhow::{Context, Result, bail};

pub use self::conv::{ConvMultiplier, matrix_product};
use super::dump::{DumpedOperand, DumpedProduct};
use super::pass::Pass;
use super::sites::Observation;
use super::store::Kernel;
use crate::engine::{CastForm, Contraction, Epilogue, Factors, MatMul, Op, Operand, Output, QTensor};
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

/// A product as far as it can be taken before its epilogue is known.
pub enum Prepared {
    /// In float32.
    Sums(QTensor),
    /// For its ordinary kernel.
    Operands([QTensor; 2]),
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
        let Multiplication { ordinary, start, .. } = multiplication;
        match self.prepare(multiplication)? {
            Prepared::Sums(sums) => Ok(sums),
            Prepared::Operands([left, right]) => {
                let kernel = ordinary.context("a product has no kernel")?;
                kernel(&left, &right, &Epilogue { add: start, ..Epilogue::default() })?.tensor()
            }
        }
    }

    /// Casts the operands, and sums them unless the ordinary kernel can.
    fn prepare(&self, multiplication: Multiplication) -> Result<Prepared> {
        let Multiplication { plan, factors, contraction, ordinary, start } = multiplication;
        let formats = plan.formats(factors.map(|factor| (factor.kind, factor.tensor.format)));
        let name = self.pass.site(self.layer, plan.product.name(), Role::Operand).text();
        let accumulator = plan.accumulator(formats).map_err(usage).with_context(|| format!("in {name}"))?;
        let is_auto = accumulator == Accumulator::AUTO;
        let is_measured =
            self.pass.sites.measures_accumulator_bits() && Accumulator::INT64.summation(formats).is_ok();

        let form = match self.pass.ranks.is_alone() {
            _ if !is_auto || is_measured || self.pass.dump.is_some() => CastForm::WithBlocks,
            true => CastForm::Narrowest,
            // Ranks exchange operands as bytes, so all must have one format.
            false => CastForm::Values,
        };
        let left = self.operand(&plan, factors[0], contraction.sides[0].axis, form)?;
        let right = self.operand(&plan, factors[1], contraction.sides[1].axis, form)?;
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
            return sum_in(accumulator, [&left, &right]).map(Prepared::Sums);
        }
        if ordinary.is_some() {
            return Ok(Prepared::Operands([left.values, right.values]));
        }
        let is_exact = left.values.format.has_exact_sums() && right.values.format.has_exact_sums();
        let model = if is_exact { Accumulator::INT64 } else { Accumulator::FLOAT32 };
        let operands = [&left.values.into(), &right.values.into()];
        let matmul = MatMul { contraction: &contraction, operands, accumulator: model, start };
        self.pass.engine.run_exact(Op::MatMul(matmul))?.tensor().map(Prepared::Sums)
    }

    /// A kernel that takes the result of `compute` through its epilogue. However often the kernel runs, `compute`
    /// runs once, so each operand's site is written once.
    pub fn kernel(self, compute: impl Fn() -> Result<QTensor> + 'a) -> Kernel<'a> {
        self.fused_kernel(move || compute().map(Prepared::Sums), |_, _, _| bail!("a product has no kernel"))
    }

    /// As [`Self::kernel`], where operands that `prepare` leaves unsummed go to the `ordinary` kernel with the epilogue.
    fn fused_kernel(
        self,
        prepare: impl Fn() -> Result<Prepared> + 'a,
        ordinary: impl Fn(&QTensor, &QTensor, &Epilogue) -> Result<Output> + 'a,
    ) -> Kernel<'a> {
        let kept = OnceCell::new();
        Box::new(move |epilogue| {
            let prepared = match kept.get() {
                Some(prepared) => prepared,
                None => prepare().map(|prepared| kept.get_or_init(|| prepared))?,
            };
            self.pass.dump_epilogue(epilogue)?;
            match prepared {
                Prepared::Sums(sums) => self.pass.engine.copy(sums, epilogue),
                Prepared::Operands([left, right]) => ordinary(left, right, epilogue),
            }
        })
    }
}
