//! From a stored tensor to an operand, by way of the operand's site.

use anyhow::Result;

use super::{Factor, Multiplier};
use crate::engine::{BlockCast, CastForm, Epilogue, Op, Operand, QTensor, SummedAxis};
use crate::format::{Format, noise_key_from};
use crate::nn::pass::Pass;
use crate::nn::sites::Observation;
use crate::quant::{OperandId, ProductPlan, Role, SharedSite, Site, SiteName, StoreRequest};

/// The largest magnitude in all ranks' shares of `x`. It is NaN if any value is.
fn whole_maximum(pass: &Pass, x: &QTensor) -> Result<f32> {
    let measured = pass.engine.copy(x, &Epilogue::only(StoreRequest::MEASURE))?.take_measured()?;
    Ok(pass.read_joined(measured)?.store_report()?.max_mantissa as f32)
}

impl Pass<'_> {
    /// The Hadamard transform of `x` along the `axis`, in bfloat16.
    pub fn hadamard(&self, x: &QTensor, axis: SummedAxis) -> Result<QTensor> {
        let epilogue = Epilogue::only(StoreRequest::nearest(Format::BFLOAT16, 0));
        self.engine.run(Op::Hadamard { x, axis }, &epilogue)?.tensor()
    }

    /// Casts `x` at the `site` of an operand, which has this `name`. Any blocks run along the `axis`.
    pub fn cast(
        &self,
        (name, site): (SiteName, &SharedSite),
        x: QTensor,
        axis: SummedAxis,
        form: CastForm,
    ) -> Result<Operand> {
        let Some(format) = site.with(|site| site.choice.block) else {
            return Ok(self.with_dump(None).store_op(name, Op::Copy(&x))?.into());
        };
        self.settle(site)?;
        let (request @ StoreRequest { rounding, noise_key, .. }, sampling) = site.with(Site::begin_write);
        let noise_key = noise_key_from(noise_key, self.ranks.index() * x.len());
        let needs_all_ranks = format.needs_tensor_maximum() && !self.ranks.is_alone();
        let whole_maximum = needs_all_ranks.then(|| whole_maximum(self, &x)).transpose()?;
        let cast = BlockCast { x: &x, axis, format, rounding, noise_key, form, whole_maximum };
        let mut output = self.engine.run_exact(Op::Cast(cast))?;
        self.observe(Observation::Cast { site: site.clone(), request }, output.take_measured()?);
        let operand = output.operand(format)?;
        self.sample_statistics(site, sampling, &operand.values, || Ok(x))?;
        Ok(operand)
    }
}

impl Multiplier<'_> {
    /// Transforms and casts `factor` as the plan says. `axis` is the one that the product sums over.
    pub(super) fn operand(
        &self,
        plan: &ProductPlan,
        factor: Factor,
        axis: SummedAxis,
        form: CastForm,
    ) -> Result<Operand> {
        let pass = if factor.filter_rank.is_some() { self.pass.undivided() } else { *self.pass };
        let x = if plan.hadamard { pass.hadamard(factor.tensor, axis)? } else { factor.tensor.clone() };
        if plan.cast(factor.kind).is_none() {
            return Ok(x.into());
        }

        let id = OperandId { layer_kind: self.layer_kind, product: plan.product, operand: factor.kind };
        let tensor_name = id.tensor_name();
        let name = pass.site(self.layer, &tensor_name, Role::Operand);
        let site = pass.sites.operand_site(name, id);
        let operand = pass.cast((name, &site), x.clone(), axis, form)?;
        pass.dump_cast(name, &operand, (&x, axis), factor.filter_rank)?;
        Ok(operand)
    }
}
