//! The products of another program's layers. The engine takes them whole, or only casts their operands.

use anyhow::{Result, anyhow};

use super::{Simulation, Turn, prepare};
use crate::engine::{CudaMemory, Epilogue, Foreign, QTensor, Window};
use crate::format::{Accumulator, Format};
use crate::nn::{ConvMultiplier, Factor, Multiplier, Pass};
use crate::quant::{
    LayerKind, OperandId, OperandKind, PastWrite, ProductKind, Role, SharedSite, SiteName, StoreRequest,
};

/// How a layer multiplies. Tensors are in the engines' layouts, and the input has its padding already.
#[derive(Clone, Copy)]
pub struct Geometry {
    pub input: [usize; 4],
    pub filter: [usize; 4],
    pub stride: [usize; 2],
    pub dilation: [usize; 2],
    pub groups: usize,
    /// A matrix of outputs by inputs is the filter of a transposed convolution.
    pub is_transposed: bool,
    pub is_linear: bool,
}

#[derive(Clone, Copy)]
pub struct ProductCall<'a> {
    pub layer: &'a str,
    pub usage: &'a str,
    pub layer_kind: LayerKind,
    pub product: ProductKind,
    pub geometry: Geometry,
}

pub struct ProductOperand {
    pub kind: OperandKind,
    pub values: Foreign,
    pub shape: [usize; 4],
    pub turn: Turn,
    /// The format and the shift that its values were stored in.
    pub stored: (Format, i32),
}

/// What a product needs of flextrain.
pub struct Treatment {
    /// For each of its operands, what it is cast to, if it is cast or transformed.
    pub casts: [Option<String>; 2],
    /// Present if only the engine can take its sums.
    pub accumulator: Option<Accumulator>,
}

impl ProductCall<'_> {
    fn multiplier(&self) -> ConvMultiplier {
        let Geometry {
            filter: [height, width, ..], stride, dilation, groups, is_transposed, is_linear, ..
        } = self.geometry;
        let window = Window { size: [height, width], stride, dilation, groups, ..Window::POINT };
        ConvMultiplier { window, is_transposed, is_linear }
    }

    fn shapes(&self) -> [[usize; 4]; 2] {
        [self.geometry.input, self.geometry.filter]
    }

    /// Readies the site of an operand, if it has one.
    fn site(&self, pass: &Pass, operand: &ProductOperand, steps: u64) -> Result<Option<SharedSite>> {
        let id = OperandId { layer_kind: self.layer_kind, product: self.product, operand: operand.kind };
        if pass.sites.rules().choose_operand(self.layer, id).is_none() {
            return Ok(None);
        }
        let tensor = &id.tensor_name();
        let name = SiteName { layer: self.layer, tensor, part: "", usage: self.usage, role: Role::Operand };
        let site = pass.sites.operand_site(name, id);
        prepare(pass, &site, operand.turn, steps)?;
        Ok(Some(site))
    }
}

impl ProductOperand {
    /// With the codes that it was stored with, which the sums need unless it `is_cast`.
    fn as_stored(&self, pass: &Pass, is_cast: bool) -> Result<QTensor> {
        let x = pass.engine.borrow_values(&self.values, self.shape)?;
        match self.stored {
            _ if is_cast => Ok(x),
            (Format::FLOAT32, _) => Ok(x),
            (format, shift) => {
                pass.engine.copy(&x, &Epilogue::only(StoreRequest::nearest(format, shift)))?.tensor()
            }
        }
    }
}

fn last_write(site: Option<SharedSite>) -> PastWrite {
    site.map(|site| site.with(|site| site.last_write)).unwrap_or_default()
}

impl Simulation {
    pub fn treatment(&self, layer: &str, layer_kind: LayerKind, product: ProductKind) -> Result<Treatment> {
        let plan = self.training.rules().plan_product(layer, layer_kind, product);
        let roles = [Role::Activation, Role::Weight, Role::Delta];
        let formats = plan
            .formats(product.operands().map(|kind| (kind, self.choice(layer, roles[kind as usize]).format)));
        let accumulator = plan.accumulator(formats).map_err(|reason| anyhow!(reason))?;
        let is_measured = self.config.log.accumulator_bits && Accumulator::INT64.summation(formats).is_ok();
        let cast = |side: usize| {
            (plan.hadamard || plan.cast(product.operands()[side]).is_some())
                .then(|| formats[side].to_string())
        };
        Ok(Treatment {
            casts: [0, 1].map(cast),
            accumulator: Some(accumulator)
                .filter(|&accumulator| accumulator != Accumulator::AUTO || is_measured),
        })
    }

    /// One operand as the multiplier gets it. Its values are returned, or put in the `room`.
    pub fn cast(
        &mut self,
        call: ProductCall,
        operand: &ProductOperand,
        room: Option<CudaMemory>,
    ) -> Result<(Vec<f32>, PastWrite)> {
        self.in_turn(operand.turn, operand.values.stream(), |this, pass| {
            let pass = &pass.with_usage(call.usage);
            let site = call.site(pass, operand, this.steps)?;
            let multiplier = Multiplier { pass, layer: call.layer, layer_kind: call.layer_kind };
            let x = pass.engine.borrow_values(&operand.values, operand.shape)?;
            let cast = call.multiplier().operand(
                multiplier,
                call.product,
                call.shapes(),
                Factor::batch(operand.kind, &x),
            )?;
            Ok((pass.engine.hand_over(cast, room)?, last_write(site)))
        })
    }

    /// Casts both `operands`, whose turns are of one kind, and sums their products in the accumulator.
    pub fn multiply(
        &mut self,
        call: ProductCall,
        operands: &[ProductOperand; 2],
        room: Option<CudaMemory>,
    ) -> Result<(Vec<f32>, [PastWrite; 2])> {
        let [left, right] = operands;
        self.in_turn(left.turn, left.values.stream(), |this, pass| {
            let pass = &pass.with_usage(call.usage);
            let sites = [call.site(pass, left, this.steps)?, call.site(pass, right, this.steps)?];
            let multiplier = Multiplier { pass, layer: call.layer, layer_kind: call.layer_kind };
            let stored =
                [&left.as_stored(pass, sites[0].is_some())?, &right.as_stored(pass, sites[1].is_some())?];
            let sums = call.multiplier().sums(multiplier, call.product, call.shapes(), stored)?;
            Ok((pass.engine.hand_over(sums, room)?, sites.map(last_write)))
        })
    }
}
