//! From a stored tensor to an operand, by way of the operand's site.

use anyhow::Result;

use super::{Factor, Multiplier};
use crate::engine::{BlockCast, CastOutput, Epilogue, Operand, QTensor, SummedAxis};
use crate::format::Format;
use crate::nn::pass::Pass;
use crate::quant::{OperandId, ProductPlan, Role, StoreRequest};

impl Multiplier<'_> {
    /// Transforms and casts `factor` as the plan says. `axis` is the one that the product sums over.
    pub(super) fn operand(
        &self,
        plan: &ProductPlan,
        factor: Factor,
        axis: SummedAxis,
        keeps_blocks: bool,
    ) -> Result<Operand> {
        let engine = self.pass.engine;
        let x = match plan.hadamard {
            true => engine
                .hadamard(factor.tensor, axis, &Epilogue::only(StoreRequest::nearest(Format::BFLOAT16, 0)))?
                .tensor()?,
            false => factor.tensor.clone(),
        };
        let Some(choice) = plan.cast(factor.kind) else { return Ok(x.into()) };

        let id = OperandId { layer_kind: self.layer_kind, product: plan.product, operand: factor.kind };
        let tensor_name = id.tensor_name();
        let name = self.pass.site(self.layer, &tensor_name, Role::Operand);
        let site = self.pass.quantizer.operand_site(name, id);
        let operand = match choice.block {
            None => {
                let undumped = Pass { dump: None, ..*self.pass };
                undumped.store(name, Epilogue::default(), |epilogue| engine.copy(&x, epilogue))?.tensor.into()
            }
            Some(format) => {
                let feeds_histogram = site.with(|site| site.feeds_histogram());
                let samples_noise = site.with(|site| site.samples_noise());
                let request @ StoreRequest { rounding, noise_key, .. } =
                    site.with(|site| site.next_request());
                let CastOutput { operand, report } =
                    engine.cast(BlockCast { x: &x, axis, format, rounding, noise_key, keeps_blocks })?;
                self.pass.quantizer.check_write(&site, &request, &report.as_store());
                site.with(|site| site.record_cast(&request, &report))?;
                if samples_noise {
                    self.pass.measure_noise(name, &x, &operand.values)?;
                }
                if feeds_histogram {
                    self.pass.add_to_histogram(name, &operand.values)?;
                }
                operand
            }
        };
        if let Some(dump) = self.pass.dump {
            dump.keep_operand(name, QTensor::exact(operand.values.values()?)?, factor.filter_rank);
        }
        Ok(operand)
    }
}
